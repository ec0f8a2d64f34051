"""The best guess of a stereo or RGB-D camera's pose: the window measures its motion, and the map corrects the drift."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.geometry.poses import from_motion, inverse, orthonormal, to_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import NO_LINK
from beblid_ros.odometry.estimate import Interval, Step
from beblid_ros.odometry.lasting_map import Fix, LastingMap
from beblid_ros.odometry.observations import Observations, SensorModel
from beblid_ros.odometry.uncertainty import Uncertainty, step_covariance
from beblid_ros.odometry.window import Window
from beblid_ros.tracking.feature_frame import FeatureFrame


class VisualEstimator:
    """Its world is the first frame. `pose` may jump."""

    def __init__(self) -> None:
        self.model, self.uncertainty = SensorModel(), Uncertainty()
        self._descriptor_kind: tuple[int, int] | None = None
        self._window: Window | None = None
        self._map: LastingMap | None = None
        # The newest keyframe's pose, and the last frame's pose in that.
        self._key_pose, self._in_key, self._unmapped_keyframes = np.eye(4), np.eye(4), 0

    @property
    def pose(self) -> np.ndarray:
        return self._key_pose @ self._in_key

    def observe(self, features: FeatureFrame, interval: Interval) -> Observations:
        """Return a frame's measurements, and forget what they cannot be compared with."""
        seen = self.model.observe(features, interval.seconds)
        kind = (features.model, seen.descriptors.shape[1]) if len(seen.records) else self._descriptor_kind
        if kind != self._descriptor_kind or interval.seconds < 0:
            self._descriptor_kind, self._window, self._map = kind, None, None
        if interval.seconds > tuning.LONGEST_GAP_SECONDS:
            self._window = None
        return seen

    def track(self, seen: Observations, prediction: np.ndarray, interval: Interval) -> Step | None:
        """Measure the motion into a frame, if the window's landmarks are found in it."""
        if self._window is None or len(seen.records) < tuning.MIN_INLIERS:
            return None
        window, standing = self._window, inverse(self._in_key)
        if not (fit := window.locate(seen, (prediction @ standing, standing), interval.elapsed)):
            return None
        back, readout_share = fit.pose @ self._in_key, abs(self.model.shutter.readout) / interval.elapsed
        covariance = step_covariance(fit.covariance, to_motion(back), readout_share)
        self.uncertainty.add(back, covariance)
        self._in_key = inverse(fit.pose)
        # A frame gets a keyframe's work or the map's. It gets both only where nearly all frames are keyframes.
        is_keyframe, links = window.needs_keyframe(seen, fit), np.where(fit.inliers, fit.links, NO_LINK)
        if is_keyframe:
            self._key_pose = self.pose @ window.add_keyframe(seen, fit)
            self._in_key, links = np.eye(4), np.arange(len(links))
            self._unmapped_keyframes += 1
        if self._unmapped_keyframes >= (tuning.MOST_UNMAPPED if is_keyframe else 1):
            self._consult_map(window, seen, links, fit.covariance)
        return Step(back, covariance, int(np.count_nonzero(fit.inliers)))

    def coast(self, back: np.ndarray, keep_window: bool) -> None:
        """Assume a motion that was not measured."""
        self.uncertainty.add(back, 0.0)
        self._in_key, self._window = self._in_key @ inverse(back), self._window if keep_window else None

    def restart(self, seen: Observations, unseen_covariance: np.ndarray) -> bool:
        """Start a new window from this frame, if it has the depths for that. What was assumed then stands."""
        if len(seen.inverse_depths()) < 2 * tuning.MIN_INLIERS:
            return False
        self.uncertainty.add(np.eye(4), unseen_covariance)
        self._window, self._key_pose, self._in_key = Window(seen, self.model), self.pose, np.eye(4)
        if self._map is not None:
            self._map.note_loss()
        self._consult_map(self._window, seen, np.arange(len(seen.records)), np.zeros((6, 6)))
        return True

    def _consult_map(self, window: Window, seen: Observations, links: np.ndarray, fit_covariance: np.ndarray) -> None:
        """Correct the pose by the lasting map, and add to the map the window's landmarks that `links` lead to."""
        if self._map is None:
            self._map = LastingMap(seen.descriptors.shape[1])
        pose = self.pose
        if fix := self._map.locate(seen, pose, self.model.sensor(seen)):
            pose = self._corrected(pose, fix, tuning.DRIFT * self._unmapped_keyframes * fit_covariance)
        self._key_pose, self._unmapped_keyframes = orthonormal(pose @ inverse(self._in_key)), 0
        self._map.extend(seen, window.landmarks, window.settled(links), self._key_pose, self.uncertainty.drift)

    def _corrected(self, pose: np.ndarray, fix: Fix, drift: np.ndarray) -> np.ndarray:
        gain = np.eye(6) if fix.rejoined else drift @ cv2.invert(drift + fix.covariance, flags=cv2.DECOMP_LU)[1]
        self.uncertainty.return_to(fix.drift, min(max(float(gain.trace()) / 6, 0), 1))
        return pose @ from_motion(gain @ to_motion(inverse(pose) @ fix.pose))
