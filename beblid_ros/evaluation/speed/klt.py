"""The tracker that VINS and OpenVINS use, as a peer, and the count of tracks that such an estimator gets."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.geometry.camera import Camera

_OPENCV: Any = cv2
# VINS's own settings, and the observations after which it uses a track.
_MOST, _SPACING, _WINDOW, _MATURE = 150, 30, (21, 21), 4


class Tracks(NamedTuple):
    ids: np.ndarray
    pixels: np.ndarray


def _keep_apart(pixels: np.ndarray, free: np.ndarray) -> list[int]:
    """Return the rows that keep their distance from earlier ones, and clear their surroundings in `free`."""
    rows: list[int] = []
    for row, (x, y) in enumerate(np.rint(pixels).astype(int).tolist()):
        if len(rows) < _MOST and 0 <= x < free.shape[1] and 0 <= y < free.shape[0] and free[y, x]:
            cv2.circle(free, (x, y), _SPACING, 0, -1)
            rows.append(row)
    return rows


class KltTracker:
    """Shi-Tomasi corners, pyramidal Lucas-Kanade with a check on the way back, and RANSAC."""

    def __init__(self, camera: Camera) -> None:
        self._camera, self._next_id = camera, 0
        self._image: np.ndarray | None = None
        self._tracks = Tracks(np.empty(0, int), np.empty((0, 2), np.float32))

    def __call__(self, image: np.ndarray) -> Tracks:
        """Tracks stay in the order of their age."""
        ids, pixels = self._followed(image) if len(self._tracks.ids) else self._tracks
        free = np.full_like(image, 255)
        rows = _keep_apart(pixels, free)
        room = _MOST - len(rows)
        corners = _OPENCV.goodFeaturesToTrack(image, room, 0.01, _SPACING, mask=free) if room else None
        fresh = pixels[:0] if corners is None else corners.reshape(-1, 2)
        self._tracks = Tracks(np.r_[ids[rows], self._next_id + np.arange(len(fresh))], np.r_[pixels[rows], fresh])
        self._image, self._next_id = image, self._next_id + len(fresh)
        return self._tracks

    def _followed(self, image: np.ndarray) -> Tracks:
        ids, then = self._tracks
        now, forward, _ = _OPENCV.calcOpticalFlowPyrLK(self._image, image, then, None, winSize=_WINDOW, maxLevel=3)
        returned, backward, _ = _OPENCV.calcOpticalFlowPyrLK(
            image, self._image, now, then.copy(), winSize=_WINDOW, maxLevel=1, flags=cv2.OPTFLOW_USE_INITIAL_FLOW
        )
        rows = np.flatnonzero(forward.ravel() & backward.ravel() & (np.hypot(*(returned - then).T) <= 0.5))
        if len(rows) >= 8:
            ends = (np.nan_to_num(self._camera.normalize(p[rows])) * self._camera.fx for p in (then, now))
            inliers = _OPENCV.findFundamentalMat(*ends, cv2.FM_RANSAC, 1.0, 0.99)[1]
            rows = rows if inliers is None else rows[inliers.ravel() != 0]
        return Tracks(ids[rows], now[rows])


def mature_tracks(frames: Iterable[Tracks], shape: tuple[int, ...]) -> float:
    """Return how many tracks a frame gives VINS that it has seen often enough, when it keeps the oldest apart."""
    observations: dict[int, int] = {}
    counts = []
    for ids, pixels in frames:
        seen = np.array([observations.get(number, 0) for number in ids.tolist()], int)
        order = np.argsort(-seen, kind="stable")
        rows = order[_keep_apart(pixels[order], np.full(shape, 255, np.uint8))]
        observations = dict(zip(ids[rows].tolist(), (seen[rows] + 1).tolist()))
        counts.append(sum(count >= _MATURE for count in observations.values()))
    return float(np.mean(counts[_MATURE:] or counts))
