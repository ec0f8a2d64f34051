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
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.rig_check import Finding, Severity

# An offset of the clocks is named from this many seconds.
_NAMED_OFFSET = 0.015


class InertialOdometry:
    """An IMU's pose is in the left optical frame here. `add_imu` may be called from another thread."""

    def __init__(self, imu: Imu) -> None:
        self._imu, self._starter = imu, Starter(imu)
        self._odometry: MonocularOdometry | DepthInertialOdometry = MonocularOdometry(self._starter)
        self._last: Estimate | None = None
        self._features: FeatureFrame | None = None
        self._time, self._starts, self._is_frozen = 0.0, 0, False

    def place_imu(self, pose: np.ndarray) -> None:
        """State where the IMU is, for a caller that finds that out late. The filter starts again."""
        self._imu = dataclasses.replace(self._imu, pose=pose)
        self._starter.state(self._imu)

    def add_imu(self, stamp_ns: int, gyro: Any, accel: Any) -> None:
        self._starter.samples.add(stamp_ns, gyro, accel)

    def update(self, features: FeatureFrame) -> Estimate:
        time = self._starter.samples.reach(features.stamp_ns)
        if self._last and not 0 <= time - self._time <= LONGEST_GAP_SECONDS:
            self._odometry.fusion.interrupt()
        self._choose_odometry(features)
        estimate = self._odometry.advance(self._unless_frozen(features, time), time)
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

    def _unless_frozen(self, features: FeatureFrame, time: float) -> FeatureFrame:
        """A frame whose tracks have not moved at all shows nothing, if the IMU has."""
        last, self._features, filter = self._features, features, self._odometry.fusion.filter
        if last is None or not _is_repeat(last, features):
            self._is_frozen = False
        elif filter and not self._is_frozen:
            now, before = filter.predict(time), filter.predict(self._time)
            metres, radians = lengths(inverse(now.pose) @ before.pose)
            self._is_frozen = (radians + metres / tuning.SCENE_DEPTH[0]) * features.focal > tuning.REST_PIXELS / 3
        if not self._is_frozen:
            return features
        text = "the camera repeats one frame while the IMU moves. Restart its driver"
        self._starter.samples.note("camera_frozen", Severity.FAULT, text, 1)
        return features.first(0)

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

    @property
    def findings(self) -> list[Finding]:
        samples, offset = self._starter.samples, self._starter.learnt.offset - self._imu.time_offset
        found = samples.findings
        if (
            self._last
            and self._time > tuning.SILENT_SECONDS
            and samples.newest < self._time + offset - tuning.SILENT_SECONDS
        ):
            found.append(Finding("imu_silent", Severity.FAULT, "no IMU samples come. Check the IMU's topic and driver"))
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


def _is_repeat(last: FeatureFrame, features: FeatureFrame) -> bool:
    """The oldest tracks come first, so a few rows tell."""
    rows = slice(0, min(len(last.ids), len(features.ids), 40))
    same = last.ids[rows] == features.ids[rows]
    moves = np.abs(last.columns[: FEATURE.xn, rows] - features.columns[: FEATURE.xn, rows]).sum(0)
    still = int(np.count_nonzero(same & (moves < tuning.REPEATED_PIXELS)))
    return bool(rows.stop >= MIN_INLIERS and still > rows.stop / 2)
