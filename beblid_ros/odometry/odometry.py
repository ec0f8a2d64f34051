"""Odometry for stereo and RGB-D, from tracked features alone."""

from __future__ import annotations

import dataclasses
import math
from numbers import Integral

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from beblid_ros.kernels.odometry.layouts import NO_LINK
from beblid_ros.odometry.landmarks import MIN_INLIERS, PoseFit
from beblid_ros.odometry.lasting_map import Fix, LastingMap
from beblid_ros.odometry.observations import COLUMNS, Features, Observations, SensorModel
from beblid_ros.odometry.uncertainty import LOST_COVARIANCE, Uncertainty, step_covariance
from beblid_ros.odometry.window import Window
from beblid_ros.tracking.frame import Frame

# While lost, the last velocity carries the pose for this long. Then the pose holds and the keyframes are dropped.
_COAST_SECONDS = 0.5
_LONGEST_GAP_SECONDS = 2.0
# A stamp that repeats or goes back says nothing of the time that passed: assume a slow camera's period.
_USUAL_SECONDS = 0.1
# A correction reaches the pose by this share of the motion. At rest it does so by this many metres or radians
# a second, and a large one with this time constant.
_SLEW_SHARE, _SLEW_RATE, _SLEW_SECONDS = 0.2, 0.05, 3.0
# How much a keyframe's fit counts against the map's: the window's drift, in variances of a fit.
_DRIFT = 30.0
# The map is consulted after this many keyframes: on a frame that is none, and at the latest.
_LEAST_UNMAPPED, _MOST_UNMAPPED = 1, 3


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The camera's optical frame in that of the first frame.

    `velocity` and both covariances are in the current optical frame: translation, then rotation.
    `has_velocity` if this frame measured it, and `restarted` if the motion up to this frame is lost.
    """

    pose: np.ndarray
    covariance: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray
    tracking: bool
    inliers: int
    has_velocity: bool
    restarted: bool


class Odometry:
    """Follows one stereo or RGB-D camera. Corrections from the map reach the pose gradually, also after a loss."""

    def __init__(self) -> None:
        self._stamp_ns: int | None = None
        self._descriptor_kind: tuple[int, int] | None = None
        self._window: Window | None = None
        self._map: LastingMap | None = None
        self._model, self._uncertainty = SensorModel(), Uncertainty()
        # The best guess of the newest keyframe's pose, the last frame's pose in that, and the pose that was reported.
        self._key_pose, self._in_key, self._pose = np.eye(4), np.eye(4), np.eye(4)
        # The reported pose as a motion from the best guess.
        self._lag = np.zeros(6)
        self._velocity, self._lost_seconds, self._unmapped_keyframes = np.zeros(6), 0.0, 0

    def update(self, frame: Frame | np.ndarray, stamp_ns: int | None = None) -> Estimate:
        """Take the next `Frame`, or the records of a `features` message with its stamp. Bad input changes nothing."""
        features = Features.of(frame)
        stamp_ns = frame.stamp_ns if stamp_ns is None and isinstance(frame, Frame) else stamp_ns
        if not isinstance(stamp_ns, Integral):
            raise InputError(f"stamp_ns must be a whole number of nanoseconds, not {stamp_ns!r}")
        seconds = 0.0 if self._stamp_ns is None else (int(stamp_ns) - self._stamp_ns) / 1e9
        seen, first = self._model.observe(features, seconds), self._stamp_ns is None
        self._stamp_ns = int(stamp_ns)
        self._forget_stale(features, seen, seconds)

        fit = self._locate(seen, seconds)
        if fit:
            return self._track(seen, fit, seconds)
        if not first:
            self._coast(seconds)
        started = self._start(seen)
        return self._estimate(first and started, restarted=started)

    def _estimate(
        self, tracking: bool, inliers: int = 0, velocity_covariance: np.ndarray | None = None, restarted: bool = False
    ) -> Estimate:
        return Estimate(
            pose=self._pose.copy(),
            covariance=self._uncertainty.covariance(self._pose, self._lost_seconds, self._lag),
            velocity=self._velocity.copy(),
            velocity_covariance=LOST_COVARIANCE.copy() if velocity_covariance is None else velocity_covariance,
            tracking=tracking,
            inliers=inliers,
            has_velocity=velocity_covariance is not None,
            restarted=restarted,
        )

    def _forget_stale(self, features: Features, seen: Observations, seconds: float) -> None:
        kind = (features.model, seen.descriptors.shape[1]) if len(seen.records) else self._descriptor_kind
        if kind != self._descriptor_kind or seconds < 0:
            self._descriptor_kind, self._window, self._map = kind, None, None
        if seconds > _LONGEST_GAP_SECONDS or self._lost_seconds > _COAST_SECONDS:
            self._window = None

    def _locate(self, seen: Observations, seconds: float) -> PoseFit | None:
        if self._window is None or len(seen.records) < MIN_INLIERS:
            return None
        standing = inverse(self._in_key)
        guesses = from_motion(-self._velocity * seconds) @ standing, standing
        return self._window.locate(seen, guesses, seconds or _USUAL_SECONDS)

    def _track(self, seen: Observations, fit: PoseFit, seconds: float) -> Estimate:
        assert self._window is not None
        back = fit.pose @ self._in_key
        step, motion = inverse(back), -to_motion(back)
        readout_share = abs(self._model.shutter.readout) / (seconds or _USUAL_SECONDS)
        covariance, velocity_covariance = step_covariance(fit.covariance, motion, readout_share), None
        if seconds > 0 and not self._lost_seconds:
            self._velocity, velocity_covariance = motion / seconds, covariance / seconds**2
        self._uncertainty.add(back, covariance)
        self._in_key, self._lost_seconds = inverse(fit.pose), 0.0
        # A frame gets a keyframe's work or the map's. It gets both only where nearly all frames are keyframes.
        is_keyframe, links = self._window.needs_keyframe(seen, fit), np.where(fit.inliers, fit.links, NO_LINK)
        if is_keyframe:
            self._key_pose = self._key_pose @ self._in_key @ self._window.add_keyframe(seen, fit)
            self._in_key, links = np.eye(4), np.arange(len(links))
            self._unmapped_keyframes += 1
        if self._unmapped_keyframes >= (_MOST_UNMAPPED if is_keyframe else _LEAST_UNMAPPED):
            self._consult_map(seen, links, fit.covariance)
        self._follow(step, motion, seconds or _USUAL_SECONDS)
        return self._estimate(True, int(np.count_nonzero(fit.inliers)), velocity_covariance)

    def _consult_map(self, seen: Observations, links: np.ndarray, fit_covariance: np.ndarray) -> None:
        """Correct the pose by the lasting map, and add to the map the window's landmarks that `links` lead to."""
        assert self._window is not None
        if self._map is None:
            self._map = LastingMap(seen.descriptors.shape[1])
        pose = self._key_pose @ self._in_key
        fix = self._map.locate(seen, pose, self._uncertainty.drift, self._model.sensor(seen))
        if fix:
            pose = self._corrected(pose, fix, _DRIFT * self._unmapped_keyframes * fit_covariance)
        # Through the motion, so that rounding never adds up to a matrix that is no rotation.
        self._key_pose, self._unmapped_keyframes = from_motion(to_motion(pose @ inverse(self._in_key))), 0
        self._map.extend(
            seen, self._window.landmarks, self._window.settled(links), self._key_pose, self._uncertainty.drift
        )

    def _corrected(self, pose: np.ndarray, fix: Fix, drift: np.ndarray) -> np.ndarray:
        gain = np.eye(6) if fix.rejoined else drift @ cv2.invert(drift + fix.covariance, flags=cv2.DECOMP_LU)[1]
        self._uncertainty.return_to(fix.drift, min(max(float(gain.trace()) / 6, 0), 1))
        return pose @ from_motion(gain @ to_motion(inverse(pose) @ fix.pose))

    def _follow(self, step: np.ndarray, motion: np.ndarray, seconds: float) -> None:
        """Move the reported pose by the frame's step, and as far towards the best guess as continuity allows."""
        best, moved = self._key_pose @ self._in_key, self._pose @ step
        lag, share = to_motion(inverse(best) @ moved), 1.0
        for part in (slice(0, 3), slice(3, 6)):
            length = math.hypot(*lag[part].tolist())
            allowed = max(
                _SLEW_SHARE * math.hypot(*motion[part].tolist()), (_SLEW_RATE + length / _SLEW_SECONDS) * seconds
            )
            share = min(share, allowed / max(length, 1e-300))
        self._lag = lag * (1 - share)
        self._pose = best if share == 1 else best @ from_motion(self._lag)

    def _coast(self, seconds: float) -> None:
        self._lost_seconds += seconds if seconds > 0 else _USUAL_SECONDS
        self._velocity = self._velocity * (self._lost_seconds <= _COAST_SECONDS and seconds > 0)
        back = from_motion(-self._velocity * seconds)
        self._uncertainty.add(back, 0.0)
        self._in_key, self._pose = self._in_key @ inverse(back), self._pose @ inverse(back)

    def _start(self, seen: Observations) -> bool:
        """Start new keyframes from this frame, if it has the depths for that."""
        if len(seen.inverse_depths()) < 2 * MIN_INLIERS:
            return False
        self._uncertainty.add(np.eye(4), LOST_COVARIANCE * self._lost_seconds**2)
        self._window, self._key_pose, self._lost_seconds = Window(seen, self._model), self._key_pose @ self._in_key, 0.0
        if self._map is not None:
            self._map.note_loss()
        self._in_key = np.eye(4)
        self._consult_map(seen, np.arange(len(seen.records)), np.zeros((6, 6)))
        self._lag = to_motion(inverse(self._key_pose) @ self._pose)
        return True


def warm_up_odometry() -> None:
    """Run every kernel once on made-up features, so that none compiles on a live frame."""
    rng, odometry = np.random.default_rng(0), Odometry()
    features = np.zeros(100, [(name, "f4") for name in (*COLUMNS, "id", "model")] + [("descriptor", "u1", 64)])
    features["xn"], features["yn"], features["z"] = rng.uniform((-0.5, -0.5, 2), (0.5, 0.5, 5), (100, 3)).T
    features["u"], features["v"], features["size"] = 400 * features["xn"], 400 * features["yn"], 31
    features["descriptor"] = rng.integers(0, 256, (100, 64))
    # New ids make it search by projection, and the gap by descriptors alone.
    for stamp_ns in (1, 10**8, 10**10):
        features["id"] += 100 if stamp_ns > 1 else np.arange(100)
        odometry.update(features, stamp_ns)
