"""What an IMU's samples show by themselves. They are rows of `SAMPLE`."""

from __future__ import annotations

import math

from numpy import ndarray

from beblid_ros.kernels.inertial.layouts import SAMPLE
from beblid_ros.kernels.jit import kernel

# So many equal readings in a row are a stuck sensor, or at the end of its range a saturated one.
_STUCK_SAMPLES, _CLIPPED_SAMPLES = 10, 3
# Flags for what `take_in` has met.
CLIPPED_GYRO, CLIPPED_ACCEL, STUCK, UNORDERED = 1, 2, 4, 8


@kernel
def take_in(
    raw: ndarray, correction: ndarray, ranges: ndarray, runs: ndarray, may_stick: bool, rows: ndarray, end: int
) -> tuple[int, int]:
    """Correct samples as they came, and write them to `rows` from `end` on. Return the new end, and the flags.

    `runs` has each axis's last reading, and how often that has repeated. One that repeats beyond its part of
    `ranges` is clipped. If all do so for long, the samples are left out.
    """
    flags = 0
    for row in range(len(raw)):
        clipped, shortest = 0, math.inf
        for axis in range(6):
            value = raw[row, SAMPLE.gyro + axis]
            runs[0, axis], runs[1, axis] = value, (runs[1, axis] + 1) * (value == runs[0, axis])
            if runs[1, axis] + 1 >= _CLIPPED_SAMPLES and abs(value) > ranges[axis]:
                clipped |= CLIPPED_GYRO if axis < 3 else CLIPPED_ACCEL
            shortest = min(shortest, runs[1, axis])
        flags |= clipped
        if may_stick and shortest >= _STUCK_SAMPLES:
            flags |= STUCK
            continue
        rows[end, SAMPLE.time], rows[end, SAMPLE.clipped] = raw[row, SAMPLE.time], clipped != 0
        for axis in range(6):
            total = 0.0
            for source in range(6):
                total += correction[axis, source] * raw[row, SAMPLE.gyro + source]
            rows[end, SAMPLE.gyro + axis] = total
        if end and rows[end, SAMPLE.time] <= rows[end - 1, SAMPLE.time]:
            flags |= UNORDERED
        end += 1
    return end, flags


@kernel
def squared_bends(rows: ndarray, block: int) -> tuple[float, float]:
    """Return the sum of each sensor's squared second differences, between its sums over `block` samples."""
    gyro = accel = 0.0
    for row in range(len(rows) - 3 * block + 1):
        for at in range(SAMPLE.gyro, SAMPLE.clipped):
            bend = 0.0
            for first in range(row, row + block):
                bend += rows[first + 2 * block, at] - 2 * rows[first + block, at] + rows[first, at]
            gyro, accel = gyro + bend**2 * (at < SAMPLE.accel), accel + bend**2 * (at >= SAMPLE.accel)
    return gyro, accel


@kernel
def change_of_means(rows: ndarray, since: float) -> tuple[float, float]:
    """Return how far each sensor's mean since a time, or its last reading, lies from its mean over all rows."""
    first, gyro, accel = len(rows) - 1, 0.0, 0.0
    while first and rows[first - 1, SAMPLE.time] >= since:
        first -= 1
    for at in range(SAMPLE.gyro, SAMPLE.clipped):
        change = 0.0
        for row in range(len(rows)):
            change += rows[row, at] * ((row >= first) / (len(rows) - first) - 1 / len(rows))
        gyro, accel = gyro + change**2 * (at < SAMPLE.accel), accel + change**2 * (at >= SAMPLE.accel)
    return math.sqrt(gyro), math.sqrt(accel)
