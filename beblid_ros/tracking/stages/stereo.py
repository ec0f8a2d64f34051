"""Depth from a calibrated pair, rectified or not. Only the keypoints are rectified."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.pyramid import Pyramid
from beblid_ros.geometry.camera import Camera, central_focal_length
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.kernels.tracking import disparity as kernels
from beblid_ros.kernels.tracking.motion import by_cell
from beblid_ros.kernels.tracking.triangulation import Rectification, triangulate
from beblid_ros.threads import run_ranges
from beblid_ros.tracking.track_table import TrackTable

# Above this share of the focal length, a point is too near to look for.
_MAX_DISPARITY = 0.5
# Epipolar curves are tabulated on a grid of this many left pixels, in this many straight pieces.
_GRID_PIXELS, _PIECES = 24, 8
_ROWS_PER_TASK = 128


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
            for disparity in np.linspace(0, _MAX_DISPARITY, _PIECES + 1)
        ]
        table = np.stack(pixels, 1).view(np.complex128).reshape(rows, columns, -1)
        self._curves = kernels.Curves(table, float(_GRID_PIXELS), _MAX_DISPARITY * central_focal_length(left) / _PIECES)

    def search(self, left: Pyramid, right: Pyramid, table: TrackTable) -> np.ndarray:
        """Return the right pixel of each live track, or NaN."""
        pair, pixels = (left.buffers, right.buffers), np.full((len(table.live), 2), np.nan)
        rows = by_cell(table.tracks, table.live, table.grid)
        run_ranges(
            lambda a, b: kernels.find_right(*pair, self._curves, table.tracks, table.live, rows[a:b], pixels),
            len(rows),
            _ROWS_PER_TASK,
        )
        return pixels

    def triangulate(self, normalized: np.ndarray, right_pixels: np.ndarray, table: TrackTable) -> StereoPoints:
        """Return the point and the right camera's ray of each live track. NaN without a match on its epipolar line."""
        rays = self._right.normalize(right_pixels)
        return StereoPoints(triangulate(self._rectification, normalized, rays, table.tracks, table.live), rays)
