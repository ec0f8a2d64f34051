"""The best guess of a stereo or RGB-D camera's pose: the window measures its motion, and the map corrects the drift."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.geometry.poses import from_motion, inverse, lengths, orthonormal, to_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import NO_LINK
from beblid_ros.kernels.odometry.reporting import measure_step
from beblid_ros.odometry.calibration import DepthOffset
from beblid_ros.odometry.camera_judge import CameraJudge
from beblid_ros.odometry.estimate import ANYWHERE, Interval, Reach, Step
from beblid_ros.odometry.lasting_map import Fix, LastingMap
from beblid_ros.odometry.observations import Observations, SensorModel
from beblid_ros.odometry.pose_fit import PoseFit
from beblid_ros.odometry.propagator import ConstantVelocity
from beblid_ros.odometry.uncertainty import EXACT, Uncertainty
from beblid_ros.odometry.window import Window
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Finding, Severity

_NO_DEPTHS = Finding(
    "no_depths", Severity.FAULT, "no depths come, so the scale drifts. Check the right or depth images"
)


class VisualEstimator:
    """Its world is the first frame. `pose` may jump. `rejoins` counts the losses that the map has made up."""

    def __init__(self) -> None:
        self.model, self.uncertainty, self.judge = SensorModel(), Uncertainty(), CameraJudge()
        self._features: FeatureFrame
        self.rejoins = 0
        self._descriptor_kind: tuple[int, int] | None = None
        self._window: Window | None = None
        self._map: LastingMap | None = None
        # By a rival part of the view, the last frame's pose is this much further.
        self._rival: np.ndarray | None = None
        # The newest keyframe's pose, and the last frame's pose in that.
        self._key_pose, self._in_key, self._unmapped_keyframes = np.eye(4), np.eye(4), 0

    @property
    def pose(self) -> np.ndarray:
        return self._key_pose @ self._in_key

    @property
    def may_rejoin(self) -> bool:
        return self._map is not None and self._map.may_rejoin

    @property
    def findings(self) -> list[Finding]:
        return self.judge.findings + [_NO_DEPTHS] * (self.uncertainty.scale_sigma > 2 * tuning.SCALE_DRIFT)

    def forget(self) -> None:
        """Drop all landmarks. The pose stays."""
        self._window = self._map = None

    def observe(self, features: FeatureFrame, interval: Interval) -> Observations:
        """Return a frame's measurements, and forget what they cannot be compared with."""
        self._features, seen = features, self.model.observe(self.judge.mended(features), interval.seconds)
        kind = (features.model, seen.descriptors.shape[1]) if len(seen.records) else self._descriptor_kind
        if kind != self._descriptor_kind:
            self._descriptor_kind = kind
            self.forget()
        return seen

    def track(self, seen: Observations, propagator: ConstantVelocity, interval: Interval) -> Step | None:
        """Measure the motion into a frame, if the window's landmarks are found in it, and within reach."""
        prediction, window, standing = propagator.predict(interval), self._window, inverse(self._in_key)
        if window is None or len(seen.records) < tuning.MIN_INLIERS:
            return None
        if self.uncertainty.scale_sigma > tuning.MOST_SCALE_SIGMA:
            return None
        if not (fit := window.locate(seen, (prediction @ standing, standing))):
            return None
        fit, doubt = self._against_rival(window, seen, fit, propagator, interval)
        back, readout_share = fit.pose @ self._in_key, abs(self.model.shutter.readout) / interval.elapsed
        if propagator.unseen_seconds and not propagator.reach.allows((prediction @ inverse(back))[:3, 3]):
            return None
        window.review(seen, fit, 0.0 if interval.is_jump else interval.elapsed)
        motion, covariance = measure_step(back, fit.covariance, len(seen.records), readout_share)
        if share := max(self.judge.doubt, self.uncertainty.scale_sigma):
            doubt = np.maximum(0.0 if doubt is None else doubt, share * np.abs(motion))
        self.uncertainty.add(back, covariance, doubt)
        self._in_key = inverse(fit.pose)
        # A frame gets a keyframe's work or the map's. It gets both only where nearly all frames are keyframes.
        if is_keyframe := window.needs_keyframe(seen, fit):
            self._key_pose = self.pose @ window.add_keyframe(seen, fit)
            self._in_key, self._rival = np.eye(4), None
            self._unmapped_keyframes += 1
            has_depths = seen.depths >= tuning.MIN_INLIERS
            self.uncertainty.scale_sigma = 0.0 if has_depths else self.uncertainty.scale_sigma + tuning.SCALE_DRIFT
        if self._unmapped_keyframes >= (tuning.MOST_UNMAPPED if is_keyframe else 1):
            links = np.arange(len(fit.links)) if is_keyframe else np.where(fit.inliers, fit.links, NO_LINK)
            self._consult_map(window, seen, links, fit.covariance)
        if verdict := self.judge.watch(seen, fit, self.pose, self.model.sensor(seen)):
            self.uncertainty.add(np.eye(4), EXACT, np.repeat([verdict.doubt / 3**0.5, 0.0], 3))
            # The window has taken the same tracks' miss for an error of the depths.
            self.model.offset = DepthOffset()
            if verdict.pose is not None:
                self._start_anew(verdict.pose)
        covariance = covariance if doubt is None else covariance + np.diag(doubt * doubt)
        return Step(back, motion, covariance, fit.linked - fit.outliers)

    def _against_rival(
        self, window: Window, seen: Observations, fit: PoseFit, propagator: ConstantVelocity, interval: Interval
    ) -> tuple[PoseFit, np.ndarray | None]:
        """Where two large parts of the view disagree, return the fit to follow, and how wrong its step may be."""
        last, self._rival = self._rival, None
        if not (found := window.rival(seen, fit, fit.pose if last is None else last @ fit.pose)):
            return fit, None
        (rival, share), back = found, fit.pose @ self._in_key
        # The two poses part further with each frame since the keyframe.
        self._rival = rival.pose @ inverse(fit.pose)
        apart = self._rival if last is None else self._rival @ inverse(last)
        choice = propagator.choose(back, apart @ back, interval)
        if choice == 1:
            window.side_with(rival)
            self._in_key, self._rival = inverse(rival.pose) @ apart @ back, None
            return rival, None
        # What moves before a camera at rest is passing by. The front end has judged the reverse.
        metres, radians = lengths(back)
        is_at_rest = (
            metres * self.model.sensor(seen).usual_inverse_depth + radians
        ) * seen.focal < tuning.RESTING_PIXELS
        return fit, None if choice == 0 or is_at_rest else share * np.abs(to_motion(apart))

    def _start_anew(self, pose: np.ndarray) -> None:
        """All that was learnt from a wrong model or wrong depths goes."""
        self.forget()
        self.model, self._key_pose, self._in_key = SensorModel(), orthonormal(pose), np.eye(4)
        self.restart(self.model.observe(self.judge.mended(self._features), 0.0), EXACT, ANYWHERE)

    def coast(self, back: np.ndarray, keep_window: bool) -> None:
        """Assume a motion that was not measured."""
        self.uncertainty.add(back, EXACT)
        self._in_key, self._window = self._in_key @ inverse(back), self._window if keep_window else None

    def restart(self, seen: Observations, unseen_covariance: np.ndarray, reach: Reach) -> bool:
        """Start a new window from this frame, if it has the depths for that. What was assumed then stands."""
        if seen.depths < 2 * tuning.MIN_INLIERS:
            return False
        self.uncertainty.add(np.eye(4), unseen_covariance)
        self.uncertainty.scale_sigma = 0.0
        self._window, self._key_pose, self._in_key = Window(seen, self.model), self.pose, np.eye(4)
        if self._map is not None:
            self._map.note_loss(self.pose, reach)
        self._consult_map(self._window, seen, np.arange(len(seen.records)), EXACT)
        self.judge.start(seen, self.pose)
        return True

    def _consult_map(self, window: Window, seen: Observations, links: np.ndarray, fit_covariance: np.ndarray) -> None:
        """Correct the pose by the lasting map, and add to the map the window's landmarks that `links` lead to."""
        if self._map is None:
            self._map = LastingMap(seen.descriptors.shape[1])
        pose = self.pose
        if fix := self._map.locate(seen, pose, self.model.sensor(seen)):
            self.rejoins += fix.rejoined
            pose = self._corrected(pose, fix, tuning.DRIFT * self._unmapped_keyframes * fit_covariance)
        self._key_pose, self._unmapped_keyframes = orthonormal(pose @ inverse(self._in_key)), 0
        self._map.extend(seen, window.landmarks, window.settled(links), self._key_pose, self.uncertainty.drift)

    def _corrected(self, pose: np.ndarray, fix: Fix, drift: np.ndarray) -> np.ndarray:
        gain = np.eye(6) if fix.rejoined else drift @ cv2.invert(drift + fix.covariance, flags=cv2.DECOMP_LU)[1]
        self.uncertainty.return_to(fix.drift, min(max(float(gain.trace()) / 6, 0), 1))
        return pose @ from_motion(gain @ to_motion(inverse(pose) @ fix.pose))
