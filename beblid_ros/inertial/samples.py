"""The IMU's recent samples, in order and in SI units, and what is wrong with them as they come."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from beblid_ros.geometry.imu import checked_reading
from beblid_ros.kernels.inertial import readings
from beblid_ros.kernels.inertial.layouts import GRAVITY, SAMPLE
from beblid_ros.tracking.feature_frame import checked_stamp
from beblid_ros.tracking.findings import Finding, Severity

GYRO, ACCEL = slice(SAMPLE.gyro, SAMPLE.accel), slice(SAMPLE.accel, SAMPLE.clipped)
# Samples are kept for this long behind the newest frame, and this many may wait for one.
_KEPT_SECONDS, _MOST_WAITING = 12.0, 1 << 17
# Stamps that are further apart than this many seconds are of different clocks, if so many frames in a row show it.
_OTHER_CLOCK, _CLOCK_FRAMES = 1.0, 3
# No range ends below 125 degrees a second, or 2 g.
_LEAST_RANGES = np.repeat([2.1, 19.0], 3)
_SLOWEST_HZ, _USUAL_SECONDS, _LARGEST_BLOCK = 40.0, 1.5, 50
_ACCEL_UNITS = {1.0: "", 9.80665: "g", 9.80665e-3: "thousandths of g"}
_DISABLING = ("imu_gravity", "imu_stuck", "imu_mismatch")
# A passing fault is reported for this many seconds.
_REPORT_SECONDS = 10.0


class ImuSamples:
    """Times are seconds from the first frame. `add` may be called from another thread than the rest."""

    def __init__(self) -> None:
        self._waiting = deque[tuple[Any, ...]](maxlen=_MOST_WAITING)
        # `rows` end at `_end` of a longer array, so that a frame's samples do not cost a copy of all.
        self.rows = self._store = np.empty((0, len(SAMPLE) + 4))
        self._epoch_ns: int | None = None
        self._shift_ns = self._far_frames = self._end = 0
        self._runs, self._was_noisy, self._accel_unit = np.array([[np.nan] * 6, [0] * 6]), False, 1.0
        # From the numbers as they come to rad/s and m/s² on right-handed axes.
        self._correction, self._now, self._checked_at = np.eye(6), 0.0, -math.inf
        self._ranges = _LEAST_RANGES
        self._findings: dict[str, tuple[float, Finding]] = {}
        self.generation, self.is_in_degrees = 0, False

    def add(self, stamp_ns: int, gyro: Any, accel: Any) -> tuple[float, ...]:
        sample = checked_stamp(stamp_ns), *checked_reading(gyro, "gyroscope"), *checked_reading(accel, "accelerometer")
        self._waiting.append(sample)
        return sample

    @property
    def newest(self) -> float:
        return float(self.rows[-1, SAMPLE.time]) if len(self.rows) else -math.inf

    @property
    def findings(self) -> list[Finding]:
        return [finding for until, finding in self._findings.values() if until >= self._now]

    @property
    def has_fault(self) -> bool:
        """Whether the IMU can be of no use as it is."""
        return self.newest < self._now - _OTHER_CLOCK or any(f.cause in _DISABLING for f in self.findings)

    @property
    def clock_offset(self) -> float:
        """What was taken off the stamps of an IMU on another clock, in seconds."""
        return self._shift_ns / 1e9

    def stamp_ns(self, time: float) -> int:
        return (self._epoch_ns or 0) + round(time * 1e9)

    def note(self, cause: str, severity: Severity, text: str, seconds: float = math.inf) -> None:
        self._findings[cause] = self._now + seconds, Finding(cause, severity, text)

    def withdraw(self, cause: str) -> None:
        self._findings.pop(cause, None)

    def reach(self, frame_stamp_ns: int) -> float:
        """Take in the samples that have come by a frame, and return its time."""
        if self._epoch_ns is None:
            self._epoch_ns = frame_stamp_ns
        self._now, has_new = (frame_stamp_ns - self._epoch_ns) / 1e9, self.take_waiting()
        times = self.rows[:, SAMPLE.time]
        if has_new:
            self._check_clock(times[0] - _OTHER_CLOCK < self._now < times[-1] + _OTHER_CLOCK)
        if len(times) and not self._far_frames:
            self.rows = self.rows[min(int(times.searchsorted(self._now - _KEPT_SECONDS)), len(times) - 1) :]
        if has_new and abs(self._now - self._checked_at) > 1:
            self._check_rate_and_unit()
        return self._now

    def take_waiting(self) -> bool:
        if self._epoch_ns is None or not self._waiting:
            return False
        taken, zero = [self._waiting.popleft() for _ in range(len(self._waiting))], self._epoch_ns + self._shift_ns
        raw = np.array([((sample[0] - zero) / 1e9, *sample[1:]) for sample in taken])
        if self._end + len(raw) > len(self._store):
            self._keep(self.rows, len(self.rows) + len(raw))
        old, start = self._end, self._end - len(self.rows)
        # A sensor that never was noisy is a simulator's, and may repeat itself.
        self._end, flags = readings.take_in(
            raw, self._correction, self._ranges, self._runs, self._was_noisy, self._store, old
        )
        self.rows, has_new = self._store[max(start, self._end - _MOST_WAITING, 0) : self._end], self._end > old
        if flags:
            self._heed(flags)
        return has_new

    def _keep(self, rows: np.ndarray, room: int) -> None:
        self._store, self._end = np.concatenate([rows, np.empty((room, rows.shape[1]))]), len(rows)
        self.rows = self._store[: self._end]

    def _heed(self, flags: int) -> None:
        if flags & (readings.CLIPPED_GYRO | readings.CLIPPED_ACCEL):
            name = "gyroscope" if flags & readings.CLIPPED_GYRO else "accelerometer"
            text = f"the {name} is saturated, and those samples count for little. Raise its range, or damp its mount"
            self.note("imu_saturated", Severity.FAULT, text, _REPORT_SECONDS)
        if flags & readings.STUCK:
            text = "the IMU repeats one reading, which is ignored. Restart its driver"
            self.note("imu_stuck", Severity.FAULT, text, 1)
        if flags & readings.UNORDERED:
            self._keep(self._in_order(self.rows), 0)

    def _in_order(self, rows: np.ndarray) -> np.ndarray:
        steps = np.diff(rows[:, SAMPLE.time])
        if len(jumps := np.flatnonzero(steps < -_OTHER_CLOCK)):
            rows, self.generation = rows[jumps[-1] + 1 :], self.generation + 1
        else:
            text = "IMU samples come out of order or share a stamp. They are sorted, and one of each stamp is kept"
            self.note("imu_order", Severity.CORRECTED, text, _REPORT_SECONDS)
        return rows[np.unique(rows[:, SAMPLE.time], return_index=True)[1]]

    def _check_clock(self, is_near: bool) -> None:
        self._far_frames = 0 if is_near else self._far_frames + 1
        if self._far_frames >= _CLOCK_FRAMES:
            # The newest sample came with this frame. The rest of the offset is learnt from the motion.
            ahead = self.newest - self._now
            ahead = -self.clock_offset if abs(ahead + self.clock_offset) < _OTHER_CLOCK else ahead
            self.rows[:, SAMPLE.time] -= ahead
            self._shift_ns, self._far_frames = self._shift_ns + round(ahead * 1e9), 0
            self.generation += 1
            text = f"the IMU's stamps are {self.clock_offset:+.1f} s from the camera's: it is on another clock. "
            self.note("imu_clock", Severity.CORRECTED, text + "The two are matched by their arrival and their motion")
            if abs(self.clock_offset) < _OTHER_CLOCK:
                self.withdraw("imu_clock")

    def _check_rate_and_unit(self) -> None:
        recent = self.between(self._now - 3, self._now)
        if len(recent) < 3:
            return
        self._checked_at, period = self._now, float(np.median(np.diff(recent[:, SAMPLE.time])))
        # Noise changes its mind from sample to sample, and motion seldom does.
        steps = np.diff(recent[:, ACCEL], axis=0)
        self._was_noisy = self._was_noisy or int(np.count_nonzero(steps[1:] * steps[:-1] < 0)) > 0.3 * steps.size
        if period * _SLOWEST_HZ > 1:
            text = f"the IMU sends {1 / period:.0f} samples a second, so it counts for less. Raise that to 100 or more"
            self.note("imu_rate", Severity.FAULT, text, 2)
        force = float(np.median(np.linalg.norm(recent[:, ACCEL], axis=1))) / self._accel_unit
        unit = next((u for u in _ACCEL_UNITS if abs(force * u / GRAVITY - 1) < (0.6 if u == 1 else 0.3)), None)
        if unit is None:
            text = f"the accelerometer reads {force:.2g}, where gravity is 9.8 m/s². Use a topic that includes gravity"
            self.note("imu_gravity", Severity.FAULT, text, 2)
        elif unit != self._accel_unit:
            self.correct(np.eye(3), np.eye(3) * unit / self._accel_unit)
            self._accel_unit = unit
            text = f"the accelerometer reads in {_ACCEL_UNITS[unit]}, and is converted. ROS wants m/s²"
            self.note("imu_accel_unit", Severity.CORRECTED, text, math.inf if unit != 1 else -1)

    def correct(self, of_gyro: np.ndarray, of_accel: np.ndarray) -> None:
        """Multiply all samples, past and to come. `generation` then tells what rests on the old ones."""
        change = np.zeros((6, 6))
        change[:3, :3], change[3:, 3:] = of_gyro, of_accel
        self.rows[:, 1:-1], self._correction = self.rows[:, 1:-1] @ change.T, change @ self._correction
        self._ranges, self.generation = _LEAST_RANGES / np.abs(self._correction).max(0), self.generation + 1

    def take_degrees(self, is_in_degrees: bool) -> None:
        self.correct(np.eye(3) * (math.radians(1) if is_in_degrees else math.degrees(1)), np.eye(3))
        self.is_in_degrees, text = is_in_degrees, "the gyroscope reads in degrees, and is converted. ROS wants rad/s"
        self.note("imu_gyro_unit", Severity.CORRECTED, text, math.inf if is_in_degrees else -1)

    def between(self, start: float, end: float) -> np.ndarray:
        """Return the samples in a span, and the one on either side."""
        first, last = self.rows[:, SAMPLE.time].searchsorted((start, end)).tolist()
        return self.rows[max(first - 1, 0) : last + 1]

    def scatter(self, start: float, end: float, seconds: float = 0.0) -> np.ndarray:
        """Return the density of the white noise that each sensor shows, vibration included.

        That is from sample to sample, or between means over so many `seconds`.
        """
        rows = self.between(start, end)
        period = min((rows[-1, 0] - rows[0, 0]) / (len(rows) - 1), 1 / _SLOWEST_HZ) if len(rows) > 1 else 1.0
        block = max(round(seconds / max(period, seconds / _LARGEST_BLOCK, 1e-9)), 1)
        if len(rows) < 4 * block:
            return np.zeros(2)
        bends = len(rows) - 3 * block + 1
        return np.sqrt(np.array(readings.squared_bends(rows, block)) * (period / (18 * block * bends)))

    def activity(self, start: float, end: float) -> np.ndarray:
        """Return how far each sensor's last readings lie from its mean of the last seconds, without the vibration."""
        rows = self.between(min(start, end - _USUAL_SECONDS), end)
        return np.array(readings.change_of_means(rows, max(start, end - _USUAL_SECONDS / 8)))
