"""Holds the IMU against what the camera alone has seen. That mends its units, axes and clock, and starts a filter."""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.imu import Imu, pose_of_imu
from beblid_ros.geometry.poses import inverse, lengths, levelling, orthonormal, rigid
from beblid_ros.inertial.alignment import Rates, Start, TurnFit, TurnFits, fit_translations
from beblid_ros.inertial.calibration import Calibration, Noise
from beblid_ros.inertial.filter import InertialFilter
from beblid_ros.inertial.samples import ACCEL, ImuSamples
from beblid_ros.kernels.inertial import tuning
from beblid_ros.kernels.inertial.layouts import ERROR, SAMPLE
from beblid_ros.tracking.findings import Severity

# The keyframes whose rotations are compared, and those whose translations are.
_TURNS, _TRANSLATIONS = 60, 30
# The offsets that are tried around the present one: usually, and when nothing fits.
_NEAR, _FAR = np.linspace(-0.12, 0.12, 49), np.linspace(-1, 1, 201)
# A correction must lower chi-squared by this much, and the residuals by this factor.
_SURE, _CLEARLY = 100.0, 3.0
_LIKELY = 4.0
# Rates agree if what differs is under this share of their own variance, plus this many rad/s.
_AGREE_SHARE, _AGREE_RATE = 0.15, 0.03
# No bias is this large, in rad/s, and no fit with this misfit is a start.
_MOST_BIAS, _MOST_MISFIT = 0.7, 10.0
# A stated rotation that is off by more radians is named.
_OTHER_AXES = math.radians(10)


class Keyframe(NamedTuple):
    """A camera's pose by vision alone. `joined` if it is in the same frame as the one before."""

    time: float
    pose: np.ndarray
    joined: bool


class Starter:
    """`stated` is what was said of the IMU, with the corrections. `learnt` is what a new filter starts from."""

    def __init__(self, imu: Imu) -> None:
        self.samples, self.noise, self.keyframes = ImuSamples(), Noise(imu), deque[Keyframe](maxlen=_TURNS)
        self._disagreements = self._reversals = 0
        self._gyro_bias, self._offset = np.zeros(3), 0.0
        self.state(imu)

    def state(self, imu: Imu) -> None:
        pose = pose_of_imu(imu)
        self.stated = Calibration.stated(None if pose is None else inverse(orthonormal(pose)), imu.time_offset)
        self._was_mounted, self.is_verified = self.stated.is_mounted, False
        self._change(imu.time_offset)

    def forget(self) -> None:
        """Drop what a filter has learnt, because it went wrong or its samples have changed."""
        self.learnt = self.stated.copy()
        self.noise.forget()

    def _covered(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the keyframes as arrays. A step that the samples do not cover is not joined."""
        times, poses, joined = (np.array(column) for column in zip(*self.keyframes))
        stamps = self.samples.rows[:, SAMPLE.time] - self.learnt.offset
        after = stamps.searchsorted(times).clip(1, len(stamps) - 1)
        is_near = np.minimum(np.abs(stamps[after] - times), np.abs(stamps[after - 1] - times)) < 0.06
        return times, poses, joined & is_near & np.roll(is_near, 1)

    def check_turns(self) -> bool:
        """Correct what the rotations plainly show, and say whether the gyroscope then agrees with the camera."""
        if len(self.keyframes) < 3 or len(self.samples.rows) < 3:
            return False
        rates = Rates.of(*self._covered())
        if len(rates.values) < 2:
            return False
        offsets = self.learnt.offset + (_FAR if self._disagreements % 8 == 7 else _NEAR)
        samples = self.samples.between(rates.starts[0] + offsets[0], rates.ends[-1] + offsets[-1])
        fits = TurnFits(samples, rates, offsets)
        if self._mend_unit(fits) or self._mend_axes(fits) or not self.stated.is_mounted:
            return False
        turn = self.learnt.camera[:3, :3]
        now, best = fits.given(turn, self.learnt.offset), fits.given(turn)
        if _is_better(best, now, fits) and _agrees(best, fits):
            self._change(offset=best.offset)
            now = best
        if not _agrees(now, fits):
            self._disagreements += 1
            if self._disagreements > 20:
                text = "the gyroscope does not turn as the camera does, on any axes or clock. Is it stuck, or loose?"
                self.samples.note("imu_mismatch", Severity.FAULT, text, 3)
            return False
        # Too weak for a correction, and still a better start than none.
        start = best if now.squares - best.squares > _LIKELY * fits.variance else now
        self._disagreements, self._gyro_bias, self._offset = 0, start.bias, start.offset
        self.is_verified = self.is_verified or fits.rotation_covariance().trace() < tuning.MOUNTING**2
        return True

    def _mend_unit(self, fits: TurnFits) -> bool:
        free = min(fits.free(1), fits.free(-1), key=lambda fit: fit.squares)
        is_sure = (
            _agrees(free._replace(bias=np.zeros(3)), fits) and fits.spread.trace() > _SURE * fits.count * fits.variance
        )
        # At rest, only a bias that no gyroscope has shows it.
        is_still = fits.spread.trace() < fits.count * _AGREE_RATE**2 and abs(fits.mean_rate) < _AGREE_RATE
        by_bias = (
            is_still and np.linalg.norm(fits.given(np.eye(3)).bias) > _MOST_BIAS and not self.samples.is_in_degrees
        )
        if is_sure and 0.7 < math.radians(free.scale) < 1.4 or by_bias:
            self.samples.take_degrees(True)
        elif is_sure and 0.7 < math.degrees(free.scale) < 1.4 and self.samples.is_in_degrees:
            self.samples.take_degrees(False)
        else:
            return False
        return True

    def _mend_axes(self, fits: TurnFits) -> bool:
        proper, mirrored = fits.free(1), fits.free(-1)
        if not math.isfinite(fits.variance) or not 0.7 < min(proper, mirrored, key=lambda fit: fit.squares).scale < 1.4:
            return False
        stated = fits.given(self.stated.camera[:3, :3]) if self.stated.is_mounted else None
        if _is_better(mirrored, proper, fits) and (stated is None or _is_better(mirrored, stated, fits)):
            self._mend_mirror(mirrored)
            return True
        covariance = fits.rotation_covariance()
        variances, axes = np.linalg.eigh(covariance)
        # A robot that only ever turns about the vertical shows where that is, and needs no more for a start.
        up = self.samples.rows[-1000:, ACCEL].mean(0)
        is_upright = abs(up @ proper.matrix @ axes[:, 2]) > 0.97 * np.linalg.norm(up) and fits.count > _TRANSLATIONS
        if variances[1 if is_upright else 2] > (tuning.MOUNTING / 2) ** 2 or not _agrees(proper, fits):
            return False
        angle = lengths(rigid(self.stated.camera[:3, :3].T @ proper.matrix, np.zeros(3)))[1]
        if stated and not (_is_better(proper, stated, fits) and angle > _OTHER_AXES / 2):
            return False
        self.stated.camera[:3, :3], self.stated.is_mounted = proper.matrix, True
        covariance = proper.matrix @ covariance @ proper.matrix.T + np.eye(3) * tuning.MOUNTING**2
        self.stated.state_covariance(ERROR.mounting, covariance)
        self._change(offset=proper.offset)
        if self._was_mounted and angle > _OTHER_AXES:
            text = (
                f"the IMU's axes are {math.degrees(angle):.0f} degrees from where its pose puts them, and were learnt "
            )
            self.samples.note("imu_axes", Severity.CORRECTED, text + "from the motion. Mend its TF or calibration")
        return False

    def _mend_mirror(self, mirrored: TurnFit) -> None:
        """Reverse the one axis that leaves the stated rotation right, if there is one."""
        against = (mirrored.matrix @ self.stated.camera[:3, :3].T).diagonal()
        signs = -np.ones(3) if against.max() < -0.9 else np.where(np.arange(3) == against.argmin(), -1.0, 1.0)
        self.samples.correct(np.diag(signs), np.diag(signs))
        text = "the IMU's axes are left-handed, and are mirrored back. ROS wants right-handed ones"
        self.samples.note("imu_mirrored", Severity.CORRECTED, text)

    def _change(self, offset: float) -> None:
        self.stated.offset = offset
        self.samples.generation += 1
        self.forget()

    def fit(self, position_sigma: float, scale_prior: tuple[float, float], most: int = _TRANSLATIONS) -> Start | None:
        """Fit the newest joined keyframes, after `check_turns` has agreed. Positions have this sigma in metres."""
        times, poses, joined = (column[-most:] for column in self._covered())
        first = max(np.flatnonzero(~joined), default=0)
        if len(times) - first < 3:
            return None
        calibration = self.learnt.copy()
        calibration.biases[:3], calibration.offset = self._gyro_bias, self._offset
        span = times[first] + calibration.offset, times[-1] + calibration.offset
        self.noise.hear(self.samples, *span)
        noise, samples = (position_sigma, float(self.noise.densities[1])), self.samples.between(*span)
        return fit_translations(samples, times[first:], poses[first:], calibration, noise, scale_prior)

    def check_sign(self, start: Start) -> None:
        """Take a fit whose scale was free. A negative one says that the accelerometer is reversed."""
        self._reversals = self._reversals + 1 if start.scale < -8 * start.scale_sigma else 0
        if self._reversals >= 3:
            self._reversals = 0
            self.samples.correct(np.eye(3), -np.eye(3))
            text = "the accelerometer reads against the motion, and is reversed. At rest, its upward axis must read +g"
            self.samples.note("imu_reversed", Severity.CORRECTED, text)

    def filter_at(self, start: Start, back: int, velocity_covariance: np.ndarray) -> InertialFilter | None:
        """Start a filter at the keyframe that is `back` before the newest, if the fit is good enough."""
        if start.tilt > tuning.START_TILT or start.misfit > _MOST_MISFIT:
            return None
        keyframe, calibration = self.keyframes[-1 - back], self.learnt
        if calibration.covariance[0, 0] > (tuning.GYRO_BIAS / 2) ** 2:
            calibration.biases[:3], calibration.offset = self._gyro_bias, self._offset
        level = levelling(-start.gravity, keyframe.pose[:3, :3])
        turn = level @ keyframe.pose[:3, :3] @ calibration.camera[:3, :3].T
        pose, velocity = rigid(turn, -turn @ calibration.camera[:3, 3]), level @ start.velocities[-1 - back]
        # The filter sees these samples again, so the fit is only where it starts from.
        covariance = np.zeros((ERROR.clones, ERROR.clones))
        covariance[ERROR.gyro_bias :, ERROR.gyro_bias :] = calibration.covariance
        covariance[ERROR.rotation, ERROR.rotation] = covariance[4, 4] = (2 * tuning.START_TILT) ** 2
        covariance[6:9, 6:9] = level @ velocity_covariance @ level.T
        # The camera, and not the IMU, is the world's origin and gives its heading.
        gauge = np.eye(ERROR.clones)
        gauge[:3, ERROR.lever_arm : ERROR.mounting], gauge[5, ERROR.mounting : ERROR.offset] = -turn, -turn[2]
        gauge[:3, ERROR.offset] = -velocity
        covariance = gauge @ covariance @ gauge.T
        return InertialFilter(self.samples, self.noise, calibration, keyframe.time, (pose, velocity, covariance))


def _is_better(fit: TurnFit, other: TurnFit, fits: TurnFits) -> bool:
    return other.squares > max(_CLEARLY * fit.squares, fit.squares + _SURE * fits.variance)


def _agrees(fit: TurnFit, fits: TurnFits) -> bool:
    limit = _AGREE_SHARE * fits.spread.trace() + fits.count * _AGREE_RATE**2
    return bool(fit.squares < limit and np.linalg.norm(fit.bias) < _MOST_BIAS)
