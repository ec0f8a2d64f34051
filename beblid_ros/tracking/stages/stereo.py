"""Depth from a calibrated pair, rectified or not. Only the keypoints are rectified."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from beblid_ros.features.keypoints import filled
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.geometry.camera import Camera, central_focal_length
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.kernels.layouts import ANSWER
from beblid_ros.kernels.team import parts_for, start_shared
from beblid_ros.kernels.tracking.curves import NODES, Curves
from beblid_ros.kernels.tracking.disparity import QUERY_DTYPE, copy_answers, drop_repeats, find_right, list_queries
from beblid_ros.kernels.tracking.triangulation import Rectification, triangulate
from beblid_ros.tracking.track_table import Rows, TrackTable

# Above this share of the focal length, a point is too near to look for.
_MAX_DISPARITY = 0.5
# Epipolar curves are tabulated on a grid of this many left pixels.
_GRID_PIXELS = 24
_QUERIES_PER_PART = 24


class Search(NamedTuple):
    """After `finish`, `answers` has an `ANSWER` for each of the rows with these `slots`."""

    slots: np.ndarray
    queries: np.ndarray
    answers: np.ndarray
    finish: Callable[[], None]


def _finish_both(earlier: Search, sources: np.ndarray, later: Search) -> None:
    earlier.finish()
    later.finish()
    copy_answers(earlier.answers, sources, later.answers)


def undo_delay(search: Search, table: TrackTable, frames: float) -> None:
    """Move the answers back by the way that their tracks go in this many frames. A new track's way is not known."""
    tracks = table.tracks.take(table.live)
    for column, flow in ((ANSWER.x, "flow_x"), (ANSWER.y, "flow_y")):
        search.answers[:, column] -= np.where(tracks["age"] > 0, frames * tracks[flow], np.nan)


class StereoPoints(NamedTuple):
    points: np.ndarray
    right_normalized: np.ndarray


def _turned(points: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Move points on z = 1 to the same plane of a rotated camera."""
    rays = points @ rotation[:, :2].T + rotation[:, 2]
    return rays[:, :2] / np.where(rays[:, 2:] > 1e-3, rays[:, 2:], np.nan)


class StereoMatcher:
    """Matches for one pair of cameras and a left image of `shape`."""

    def __init__(self, left: Camera, right: Camera, shape: tuple[int, ...]) -> None:
        baseline, from_left, from_right = rectifying_rotations(left, right)
        self._right = right
        self._rectification = Rectification(
            from_left, from_right, from_right.T.copy(), central_focal_length(left), baseline
        )
        rows, columns = (side // _GRID_PIXELS + 2 for side in shape)
        nodes = np.dstack(np.meshgrid(np.arange(columns), np.arange(rows))).reshape(-1, 2) * _GRID_PIXELS
        rectified = _turned(left.normalize(nodes), from_left)
        pixels = [
            right.project(_turned(rectified - (disparity, 0), from_right.T))
            for disparity in np.linspace(0, _MAX_DISPARITY, NODES)
        ]
        table = np.stack(pixels, 2).clip(-1e9, 1e9).astype(np.float32).reshape(rows, columns, -1)
        self._curves = Curves(table, float(_GRID_PIXELS), _MAX_DISPARITY * central_focal_length(left) / (NODES - 1))

    def start(self, left: Pyramid, right: Pyramid, table: TrackTable, rows: Rows, earlier: Search | None) -> Search:
        """Let spare threads look for the rows in the right image. The table may move on meanwhile.

        What an `earlier` search of this frame asks already is not asked again, so that changes no result.
        """
        count = len(rows.slots)
        queries, answers = np.empty(count, QUERY_DTYPE), filled((count, len(ANSWER)), np.nan, np.float32)
        queries = queries[: list_queries(table.tracks, *rows, table.grid, queries)]
        if earlier:
            count, sources = drop_repeats(queries, rows.slots, earlier.queries, earlier.slots, len(table.tracks))
            queries = queries[:count]
        right.finish()
        parts = parts_for(len(queries), _QUERIES_PER_PART)
        finish = start_shared(find_right, parts, left.buffers, right.buffers, self._curves, queries, answers)
        search = Search(rows.slots, queries, answers, finish)
        return search._replace(finish=partial(_finish_both, earlier, sources, search)) if earlier else search

    def triangulate(self, normalized: np.ndarray, search: Search, table: TrackTable) -> StereoPoints:
        """Return the point and the right camera's ray of each live track. NaN without a match on its epipolar line."""
        rays = self._right.normalize(search.answers[:, : ANSWER.shear])
        points = triangulate(self._rectification, normalized, rays, search.answers, table.tracks, table.live)
        return StereoPoints(points, rays)


def warm_up_stereo() -> None:
    """Compile what only more than one thread runs."""
    queries, slots, answers = np.empty(0, QUERY_DTYPE), np.empty(0, np.int64), np.empty((0, len(ANSWER)), np.float32)
    copy_answers(answers, drop_repeats(queries, slots, queries, slots, 0)[1], answers)
