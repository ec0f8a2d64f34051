"""Visual-inertial odometry for any rig: with depths if the frames have them, and otherwise for one camera."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import carried, inverse, lengths, orthonormal
from beblid_ros.inertial.monocular import MonocularOdometry
from beblid_ros.inertial.starter import Starter
from beblid_ros.inertial.with_depths import DepthInertialOdometry
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.layouts import ERROR
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.odometry.tuning import LONGEST_GAP_SECONDS, MIN_INLIERS
from beblid_ros.odometry.estimate import Estimate, Status
from beblid_ros.odometry.propagator import UNKNOWN_VELOCITY
from beblid_ros.odometry.repeats import Repeats
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Certainty, Finding, Severity

# An offset of the clocks is named from this many seconds.
_NAMED_OFFSET = 0.015
_ALIASED = Finding(
    "imu_aliased",
    Severity.FAULT,
    "vibration shows as slow acceleration, which spoils the vertical and one camera's scale. Raise the IMU's rate, "
    "low-pass filter it before samples are dropped, or damp its mount",
    Certainty.LIKELY,
)


class InertialOdometry:
    """An IMU's pose is in the left optical frame here. `add_imu` may be called from another thread."""

    def __init__(self, imu: Imu) -> None:
        self._imu, self._starter = imu, Starter(imu)
        self._odometry: MonocularOdometry | DepthInertialOdometry = MonocularOdometry(self._starter)
        self._last: Estimate | None = None
        self._time, self._starts, self._repeats = 0.0, 0, Repeats()

    def place_imu(self, pose: np.ndarray) -> None:
        """State where the IMU is, for a caller that finds that out late. The filter starts again."""
        self._imu = dataclasses.replace(self._imu, pose=pose)
        self._starter.state(self._imu)

    def add_imu(self, stamp_ns: int, gyro: Any, accel: Any) -> tuple[float, ...]:
        """Return the sample as it was checked: its stamp and six numbers."""
        return self._starter.samples.add(stamp_ns, gyro, accel)

    def update(self, features: FeatureFrame) -> Estimate:
        time = self._starter.samples.reach(features.stamp_ns)
        if self._last and not 0 <= time - self._time <= LONGEST_GAP_SECONDS:
            self._odometry.fusion.interrupt()
        self._choose_odometry(features)
        try:
            estimate = self._odometry.advance(self._repeats.live(features, self._has_moved(time, features.focal)), time)
        except BaseException:
            # Ctrl-C may have left the filter half corrected.
            self._odometry.fusion.interrupt()
            raise
        self._time, self._starts = time, self._starts + estimate.restarted
        # As without an IMU, a velocity says that the way from the last frame is known.
        twist: dict[str, Any] = {"has_velocity": False, "velocity_covariance": UNKNOWN_VELOCITY.copy()}
        is_joined = estimate.tracking and not estimate.restarted
        self._last = dataclasses.replace(estimate, resets=max(self._starts - 1, 0), **({} if is_joined else twist))
        return dataclasses.replace(self._last, pose=estimate.pose.copy(), covariance=estimate.covariance.copy())

    def _choose_odometry(self, features: FeatureFrame) -> None:
        if (
            isinstance(self._odometry, MonocularOdometry)
            and np.count_nonzero(features.columns[FEATURE.z] > 0) >= 2 * MIN_INLIERS
        ):
            self._starter.keyframes.clear()
            self._odometry = DepthInertialOdometry(
                self._starter, self._last.pose if self._last and self._starts else None
            )

    def _has_moved(self, time: float, focal: float) -> bool:
        """Say whether the IMU has moved by more than a repeated frame could hide."""
        if not (self._repeats.is_repeating and (filter := self._odometry.fusion.filter)):
            return False
        metres, radians = lengths(inverse(filter.predict(time).pose) @ filter.predict(self._time).pose)
        return (radians + metres / tuning.SCENE_DEPTH[0]) * focal > tuning.REST_PIXELS / 3

    def predict(self) -> Estimate | None:
        """Return the last frame's estimate, carried on to the newest sample. None while the IMU cannot do that."""
        samples, filter, last = self._starter.samples, self._odometry.fusion.filter, self._last
        samples.take_waiting()
        if not (filter and last and last.tracking) or self._odometry.fusion.is_outdated:
            return None
        time = max(samples.newest - filter.calibration.offset, self._time)
        if time - self._time > LONGEST_GAP_SECONDS or not (now := filter.predict(time)).is_sure:
            return None
        before = filter.predict(self._time)
        back = inverse(now.pose) @ before.pose
        values, vectors = np.linalg.eigh(now.unseen - carried(back, before.unseen))
        return dataclasses.replace(
            last,
            pose=last.pose @ inverse(back),
            covariance=carried(back, last.covariance) + vectors * np.abs(values) @ vectors.T,
            velocity=now.velocity,
            velocity_covariance=now.velocity_covariance,
            has_velocity=True,
            restarted=False,
            stamp_ns=samples.stamp_ns(time),
            status=last.status if time - self._time < 2 * tuning.WAIT_SECONDS else Status.INERTIAL,
        )

    def depths(self, tracks: np.ndarray) -> np.ndarray | None:
        """With one camera, return the depths of these tracks' landmarks in the last frame, or NaN."""
        return self._odometry.depths(tracks) if isinstance(self._odometry, MonocularOdometry) else None

    def _take_yaw(self) -> float:
        return self._odometry._take_yaw() if isinstance(self._odometry, DepthInertialOdometry) else 0.0

    @property
    def findings(self) -> list[Finding]:
        samples, offset = self._starter.samples, self._starter.learnt.offset - self._imu.time_offset
        found = [*samples.findings, *self._odometry.findings, *filter(None, [self._repeats.finding])]
        if (
            self._last
            and self._time > tuning.SILENT_SECONDS
            and samples.newest < self._time + offset - tuning.SILENT_SECONDS
        ):
            found.append(Finding("imu_silent", Severity.FAULT, "no IMU samples come. Check the IMU's topic and driver"))
        if self._starter.noise.lately_aliased > tuning.NAMED_ALIAS:
            found.append(_ALIASED)
        at = ERROR.offset - ERROR.gyro_bias
        if (
            abs(offset) > _NAMED_OFFSET + 4 * self._starter.learnt.covariance[at, at] ** 0.5
            and not samples.clock_offset
        ):
            # Rounded, so that the text stays the same.
            text = f"the IMU's clock is about {round(offset * 100) * 10:+d} ms from the camera's, which is allowed for"
            found.append(Finding("imu_offset", Severity.NOTE, text))
        return found

    @property
    def is_mounted(self) -> bool:
        return self._starter.stated.is_mounted

    @property
    def has_started(self) -> bool:
        return self._starts > 0

    @property
    def biases(self) -> np.ndarray:
        return self._starter.learnt.biases.copy()

    @property
    def imu(self) -> Imu:
        """The IMU as it has been learnt. Its noise is a floor for the next start, so that stays as it was stated."""
        learnt = self._starter.learnt
        pose = inverse(orthonormal(learnt.camera)) if learnt.is_mounted else None
        return dataclasses.replace(self._imu, pose=pose, time_offset=learnt.offset)
