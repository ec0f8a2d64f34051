"""Keyframe odometry for stereo and RGB-D, from the `features` records alone."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.poses import adjoint, from_motion, inverse, to_motion
from beblid_ros.odometry.depth_offset import DepthOffset
from beblid_ros.odometry.landmarks import Landmarks, Observations
from beblid_ros.odometry.solver import MIN_INLIERS, Fit, polish, rough_pose

_FIELDS = ("z", "u", "v", "xn", "yn", "size", "id", "model", "descriptor")
# A new keyframe is due when this share of the landmarks first seen from the last one is left.
_KEYFRAME_SHARE = 0.8
# While lost, the last velocity carries the pose for this long. Then the pose holds and the keyframe is dropped.
_COAST_SECONDS = 0.5
# While lost, the camera may do this much per second: metres, then radians.
_LOST_SIGMAS = np.repeat([2.0, 1.0], 3)
# Errors are shared between a corner's levels and between frames, which a fit does not know.
# Set on rendered flights, so that the covariance covers the real error.
_INFLATION = 9.0
_CALIBRATION_ERROR = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The camera's optical frame in that of the first frame.

    `velocity` and both covariances are in the current optical frame: translation, then rotation.
    """

    pose: np.ndarray
    covariance: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray
    tracking: bool
    inliers: int


class Odometry:
    """The pose is continuous: after a loss it goes on from where it was held, with a larger covariance."""

    def __init__(self) -> None:
        self._last = Estimate(np.eye(4), np.zeros((6, 6)), np.zeros(6), np.diag(_LOST_SIGMAS**2), False, 0)
        self._stamp_ns: int | None = None
        self._lost_seconds = 0.0
        self._landmarks: Landmarks | None = None
        self._key, self._key_inliers, self._key_model = self._last, 0, (0, 0)
        self._fit_covariance, self._offset = np.zeros((6, 6)), DepthOffset()
        # Both are learnt from the residuals, since the message says nothing of the sensor.
        self._pixel_sigma, self._inverse_depth_sigma = 0.5, 0.0

    def update(self, features: np.ndarray, stamp_ns: int) -> Estimate:
        """Take one frame's records, as `read_features` or `feature_records` return them."""
        missing = [
            name for name in _FIELDS if name not in (getattr(getattr(features, "dtype", None), "names", None) or ())
        ]
        if missing:
            raise InputError(f"odometry needs feature records, and these lack {', '.join(missing)}")
        seconds = 0.0 if self._stamp_ns is None else (stamp_ns - self._stamp_ns) / 1e9
        seen = self._offset.corrected(Observations.of(features))
        model = (int(features["model"][0]), seen.words.shape[1]) if len(features) else self._key_model
        if seconds < 0 or seconds > 2 or model != self._key_model or self._lost_seconds > _COAST_SECONDS:
            self._landmarks = None
        fit = self._locate(seen)
        first = self._stamp_ns is None
        self._stamp_ns = stamp_ns
        if fit:
            self._last = self._tracked(fit, seconds)
            self._learn_noise(fit)
            self._key_inliers = self._key_inliers or fit.inliers
            if fit.inliers < _KEYFRAME_SHARE * self._key_inliers or fit.inliers < 0.3 * len(seen.ids):
                self._advance_keyframe(seen, fit)
        else:
            enough = int(seen.has_depth.sum()) >= 2 * MIN_INLIERS
            self._last = dataclasses.replace(self._last, tracking=enough) if first else self._coasted(seconds)
            if enough:
                self._start_keyframe(seen, model)
        return _with_calibration_error(self._last)

    def _variances(self, seen: Observations) -> np.ndarray:
        return seen.variances(self._pixel_sigma, self._inverse_depth_sigma)

    def _locate(self, seen: Observations) -> Fit | None:
        """Link by track ids, or else by descriptors. Then look for more landmarks where that pose puts them."""
        landmarks = self._landmarks
        if landmarks is None or len(seen.ids) < MIN_INLIERS:
            return None
        variances = self._variances(seen)
        for link in (landmarks.by_track, landmarks.by_descriptor):
            links = link(seen)
            pose = rough_pose(landmarks, seen, links)
            fit = None if pose is None else polish(landmarks, seen, variances, links, pose)
            if fit:
                links = landmarks.by_projection(seen, fit.links, fit.frame_from_key)
                return polish(landmarks, seen, variances, links, fit.frame_from_key)
        return None

    def _tracked(self, fit: Fit, seconds: float) -> Estimate:
        pose, carried = self._key.pose @ inverse(fit.frame_from_key), adjoint(fit.frame_from_key)
        own = _INFLATION * fit.covariance
        velocity, velocity_covariance = self._last.velocity, np.diag(_LOST_SIGMAS**2)
        if seconds > 0 and self._last.tracking:
            velocity = -to_motion(inverse(pose) @ self._last.pose) / seconds
            velocity_covariance = (own + self._fit_covariance) / seconds**2
        self._lost_seconds, self._fit_covariance = 0.0, own
        return Estimate(
            pose, carried @ self._key.covariance @ carried.T + own, velocity, velocity_covariance, True, fit.inliers
        )

    def _coasted(self, seconds: float) -> Estimate:
        # A stamp that repeats or goes back says nothing of the time that passed: assume a slow camera's period.
        before, self._lost_seconds = self._lost_seconds, self._lost_seconds + (seconds if seconds > 0 else 0.1)
        velocity = self._last.velocity * (self._lost_seconds <= _COAST_SECONDS and seconds > 0)
        step = from_motion(-velocity * seconds)
        growth = np.diag(_LOST_SIGMAS**2) * (self._lost_seconds**2 - before**2)
        covariance = adjoint(step) @ self._last.covariance @ adjoint(step).T + growth
        return Estimate(self._last.pose @ inverse(step), covariance, velocity, np.diag(_LOST_SIGMAS**2), False, 0)

    def _learn_noise(self, fit: Fit) -> None:
        """Nudge both sigmas until the median residual is a Gaussian's, and the landmarks' covariances with them."""
        assert self._landmarks is not None
        factors = np.ones(3)
        for axes, sigma, floor in (
            (slice(0, 2), self._pixel_sigma, 0.1),
            (slice(2, 3), self._inverse_depth_sigma, 5e-5),
        ):
            residuals = fit.innovations[:, axes]
            residuals = residuals[np.isfinite(residuals)]
            if len(residuals) >= MIN_INLIERS:
                factors[axes] = max(np.clip(np.median(residuals) / 0.6745, 0.25, 4) ** 0.5, floor / sigma)
        factors[:2] = min(factors[0], 3 / self._pixel_sigma)
        self._pixel_sigma *= factors[0]
        self._inverse_depth_sigma *= factors[2]
        covariances = self._landmarks.covariances
        covariances[covariances[:, 2, 2] < 1] *= np.outer(factors, factors)

    def _advance_keyframe(self, seen: Observations, fit: Fit) -> None:
        assert self._landmarks is not None
        self._landmarks = self._landmarks.advanced(fit.frame_from_key, seen, self._variances(seen), fit.links)
        self._offset.learn(seen, self._variances(seen), fit.frame_from_key, _INFLATION)
        self._key, self._key_inliers = self._last, 0

    def _start_keyframe(self, seen: Observations, model: tuple[int, int]) -> None:
        self._inverse_depth_sigma = max(
            self._inverse_depth_sigma, 0.01 * float(np.median(seen.values[seen.has_depth, 2])), 5e-5
        )
        self._landmarks = Landmarks.of(seen, self._variances(seen))
        self._offset.learn(seen, self._variances(seen), None, _INFLATION)
        self._key, self._key_inliers, self._key_model, self._lost_seconds = self._last, 0, model, 0.0


def _with_calibration_error(estimate: Estimate) -> Estimate:
    """No residual shows an error in the baseline or focal length. It grows with the motion, and never averages out."""

    def variances(motion: np.ndarray) -> np.ndarray:
        return np.diag(np.repeat((_CALIBRATION_ERROR * np.linalg.norm(motion.reshape(2, 3), axis=1)) ** 2, 3))

    return dataclasses.replace(
        estimate,
        covariance=estimate.covariance + variances(to_motion(estimate.pose)),
        velocity_covariance=estimate.velocity_covariance + variances(estimate.velocity),
    )


def warm_up_odometry() -> None:
    """Run every kernel once on made-up features, so that none compiles on a live frame."""
    rng, odometry = np.random.default_rng(0), Odometry()
    features = np.zeros(100, [(name, "f4") for name in _FIELDS[:-1]] + [("descriptor", "u1", 64)])
    features["xn"], features["yn"], features["z"] = rng.uniform((-0.5, -0.5, 2), (0.5, 0.5, 5), (100, 3)).T
    features["u"], features["v"], features["size"] = 400 * features["xn"], 400 * features["yn"], 31
    features["descriptor"] = rng.integers(0, 256, (100, 64))
    for stamp_ns in (1, 2):
        features["id"] = np.arange(100) + 100 * stamp_ns
        odometry.update(features, stamp_ns)
