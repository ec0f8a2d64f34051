"""Depth from a calibrated pair, rectified or not. Only the keypoints are rectified."""

from __future__ import annotations

import numpy as np

from beblid_ros.features.guided import Features, level_scales, match_windows, windows_around
from beblid_ros.features.keypoints import positions
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.kernels.layouts import LOCATION, WINDOW
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.tracking import disparity as kernels
from beblid_ros.settings.front_end import MatcherSettings
from beblid_ros.threads import run_ranges

# No cross-check: a corner that the left image has on two levels may use one right keypoint twice.
_MATCHING = MatcherSettings(ratio=0.8, cross_check=False)
_EPIPOLAR_PIXELS = 2.0
# Below this disparity in pixels a point is too far for a depth. Above this share of the focal length, too near.
_MIN_DISPARITY, _MAX_DISPARITY = 0.25, 0.5


def _turned(points: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Move points on z = 1 to the same plane of a rotated camera."""
    rays = points @ rotation[:, :2].T + rotation[:, 2]
    return rays[:, :2] / np.where(rays[:, 2:] > 1e-3, rays[:, 2:], np.nan)


class StereoRig:
    """Matches along epipolar lines, which are rows of the rectified frame."""

    def __init__(self, left: Camera, right: Camera) -> None:
        self._baseline, *self._rotations = rectifying_rotations(left, right)
        self._cameras, self._focal = (left, right), left.fx

    def _locations(self, side: int, features: Features, normalized: np.ndarray) -> np.ndarray:
        locations, rotation = features.locations.copy(), self._rotations[side]
        locations[:, :2] = _turned(normalized, rotation) * self._focal
        roll = np.degrees(np.arctan2(rotation[1, 0], rotation[0, 0]))
        locations[:, LOCATION.angle] = np.where(
            locations[:, LOCATION.angle] < 0, -1, (locations[:, LOCATION.angle] + roll) % 360
        )
        locations[:, LOCATION.octave] += np.log(self._focal / self._cameras[side].fx) / np.log(LEVEL_RATIO)
        return locations

    def _unrectified(self, side: int, rectified: np.ndarray) -> np.ndarray:
        return _turned(rectified / self._focal, self._rotations[side].T)

    def _tracks(self, side: int, rectified: np.ndarray) -> np.ndarray:
        """Return pixels, and the step along the epipolar line at each."""
        at, beside = (self._cameras[side].project(self._unrectified(side, p)) for p in (rectified, rectified + (1, 0)))
        return np.concatenate([at, beside - at], 1)

    def triangulate(
        self, left: Features, normalized: np.ndarray, right: Features, pyramids: tuple[Pyramid, Pyramid]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each left keypoint's depth, and its normalised point in the right camera. NaN without a match."""
        ours = self._locations(0, left, normalized)
        theirs = self._locations(1, right, self._cameras[1].normalize(positions(right.keypoints)))
        windows = windows_around(ours, _EPIPOLAR_PIXELS * level_scales(left.keypoints["octave"]))
        windows[:, WINDOW.left] -= _MAX_DISPARITY * self._focal
        matches = match_windows(left.words, windows, right.words, theirs, _MATCHING)
        rows = matches["query"]
        here = _turned(normalized[rows], self._rotations[0]) * self._focal
        there = np.stack([theirs[matches["train"], LOCATION.x], here[:, 1]], 1)
        tracks, octaves = (self._tracks(0, here), self._tracks(1, there)), left.keypoints["octave"][rows]
        for pyramid in pyramids:
            pyramid.fill(0)
        images, shifts = [(p.pixels, p.levels) for p in pyramids], np.empty(len(rows))
        run_ranges(
            lambda a, b: kernels.refine(*images, tracks[0][a:b], tracks[1][a:b], octaves[a:b], shifts[a:b]),
            len(rows),
            128,
        )
        there[:, 0] += shifts
        disparity = here[:, 0] - there[:, 0]
        # How much shorter a ray's z is in the left camera than in the rectified one.
        tilt = normalized[rows] @ self._rotations[0][2, :2] + self._rotations[0][2, 2]
        depth, seen_right = np.full(len(normalized), np.nan), np.full((len(normalized), 2), np.nan)
        depth[rows] = self._baseline * self._focal / np.where(disparity > _MIN_DISPARITY, disparity, np.nan) / tilt
        seen_right[rows] = self._unrectified(1, there)
        return depth, seen_right
