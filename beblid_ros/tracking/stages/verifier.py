"""The stage that undistorts a frame's keypoints, and checks its matches against one camera motion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.keypoints import filled, positions
from beblid_ros.geometry.camera import central_focal_length
from beblid_ros.geometry.verification import MotionCheck
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.tracking.camera_setup import CameraSetup


class Verified(NamedTuple):
    """Each keypoint's ray on z = 1, and a flag for each match."""

    normalized: np.ndarray
    inliers: np.ndarray


class _View(NamedTuple):
    setup: CameraSetup
    keypoints: np.ndarray
    normalized: np.ndarray

    def undistorted(self, rows: np.ndarray, focal_length: float) -> np.ndarray:
        return self.normalized.take(rows, 0) * focal_length if focal_length else positions(self.keypoints).take(rows, 0)


class Verifier:
    def __init__(self) -> None:
        self._check = MotionCheck()
        self._last: _View | None = None

    def restart(self) -> None:
        self._check.reset()
        self._last = None

    def verify(
        self, setup: CameraSetup, keypoints: np.ndarray, matches: np.ndarray, settings: FrontEndSettings
    ) -> Verified:
        now = _View(setup, keypoints, setup.normalize(keypoints))
        last, self._last = self._last, now
        if last is None or settings.verify == "never" or (settings.verify == "auto" and not setup.camera):
            return Verified(now.normalized, filled(matches.shape, True, np.bool_))
        if last.setup is not setup:
            last = _View(setup, last.keypoints, setup.normalize(last.keypoints))
        focal_length = central_focal_length(setup.camera) if setup.camera else 0.0
        ends = now.undistorted(matches["query"], focal_length), last.undistorted(matches["train"], focal_length)
        return Verified(now.normalized, self._check.inliers(*ends, settings.inlier_pixels, focal_length))
