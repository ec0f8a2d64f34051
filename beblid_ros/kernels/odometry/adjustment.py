"""Bundle adjustment of the recent keyframes and their landmarks, one Gauss-Newton step at a time.

Landmarks are (x, y, 1, inverse depth) in the newest keyframe, which is number 0 and stays where it is.
The unknowns beside them are a motion for each other keyframe, and the sensor's offset in inverse depth.
The shutter's readout time is held, and the step only says what it makes of that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import (
    LANES,
    ROUNDING,
    add_products,
    clear,
    magnified,
    motion_jacobian,
    move,
    robust_weight,
    solve,
    take_sum,
    transformed,
)
from beblid_ros.kernels.odometry.layouts import Sensor

# Landmarks are eliminated this many at a time, so that their rows stay in the cache.
_BATCH = 32
# A keyframe's rows are its motion's six, and these.
_OFFSET, _READOUT, _RESIDUAL, _ROWS = 6, 7, 8, 9
# Holds a keyframe that nothing else does, as a prior of 10 cm and 0.1 rad would.
_DAMPING = 100.0
_READOUT_DAMPING = 1e15


class Evidence(NamedTuple):
    """What a step says of one of the sensor's terms: its information, and the change that it asks for."""

    information: float
    change: float


class _Scratch(NamedTuple):
    """Allocated outside the kernel, where it costs no compiling."""

    # One landmark's normal equations, and its measurements' jacobians and residuals.
    own: ndarray
    jacobians: ndarray
    # A batch's jacobians and residuals by each keyframe's unknowns, and their products.
    rows: ndarray
    blocks: ndarray
    # What a batch's landmarks take of the system, and its products.
    shared: ndarray
    taken: ndarray
    system: ndarray
    solution: ndarray


@inline
def unknown_sigma(sensor: Sensor) -> float:
    """Return the sigma of an inverse depth that was not measured."""
    return 2 * sensor.usual_inverse_depth + 20 * sensor.depth_sigma


@step
def _linearise(
    landmark: Any,
    measurements: ndarray,
    poses: ndarray,
    sensor: Sensor,
    own: ndarray,
    jacobians: ndarray,
    rows: ndarray,
    at: int,
) -> None:
    """Set `own` to a landmark's normal equations, and `jacobians` to each measurement's. Both are weighted.

    Unless `at` is negative, also write three columns from there of each keyframe's `rows`.
    """
    for i in range(4):
        own[i, 0] = own[i, 1] = own[i, 2] = 0.0
    own[0, 0] = own[1, 1] = 1.0
    own[2, 2] = 1 / unknown_sigma(sensor) ** 2
    for key in range(len(poses)):
        seen, pose = measurements[key], poses[key]
        if seen.sigma == 0:
            continue
        px, py, pz = transformed(pose, landmark.point)
        ratio = 1 / pz if pz > 1e-3 else 0.0
        x, y, r = px * ratio, py * ratio, landmark.point[3] * ratio
        skew_x, skew_y = sensor.readout * seen.skew_x, sensor.readout * seen.skew_y
        miss_x, miss_y = magnified(seen, seen.x - skew_x - x, seen.y - skew_y - y)
        miss_r, depth_precision = seen.inverse_depth + sensor.offset - r, seen.xx / sensor.depth_sigma
        image = robust_weight((miss_x**2 + miss_y**2) / seen.sigma**2) / seen.sigma if ratio else 0.0
        depth = robust_weight((miss_r * depth_precision) ** 2) * tuning.DEPTH_WEIGHT * depth_precision
        if not (depth > 0 and ratio):
            depth = miss_r = 0.0
        own_rows = jacobians[key]
        for i in range(3):
            column = i if i < 2 else 3
            by_x, by_y = pose[0, column] - x * pose[2, column], pose[1, column] - y * pose[2, column]
            own_rows[0, i], own_rows[1, i] = magnified(seen, by_x * ratio * image, by_y * ratio * image)
            own_rows[2, i] = ((i == 2) - r * pose[2, column]) * ratio * depth
        own_rows[0, 3], own_rows[1, 3], own_rows[2, 3] = miss_x * image, miss_y * image, miss_r * depth
        for i in range(4):
            for j in range(3):
                for term in range(3):
                    own[i, j] += own_rows[term, i] * own_rows[term, j]
        if at >= 0:
            of_x, of_y, of_r = motion_jacobian(x, y, r)
            for i in range(6):
                rows[key, i, at], rows[key, i, at + 1] = magnified(seen, of_x[i] * image, of_y[i] * image)
                rows[key, i, at + 2] = of_r[i] * depth
            rows[key, _OFFSET, at + 2] = -depth
            by_readout = magnified(seen, seen.skew_x * image, seen.skew_y * image)
            rows[key, _READOUT, at], rows[key, _READOUT, at + 1] = by_readout
            for term in range(3):
                rows[key, _RESIDUAL, at + term] = jacobians[key, term, 3]


@inline
def _unknown(key: int, row: int, keys: int) -> int:
    """Return where a row of a keyframe stands in the whole system. Negative for the motion of the newest."""
    return 6 * (key - 1) + row if row < _OFFSET else 6 * (keys - 1) + row - _OFFSET


@step
def _eliminate(
    measurements: ndarray, factor: ndarray, jacobians: ndarray, rows: ndarray, shared: ndarray, at: int
) -> None:
    """Write three columns of `shared`, whose product with itself is what the landmark takes of the system."""
    keys, first, second, third = len(rows), 1 / factor[0, 0], 1 / factor[1, 1], 1 / factor[2, 2]
    for key in range(keys):
        if measurements[key].sigma == 0:
            continue
        for term in range(3):
            a = jacobians[key, term, 0] = jacobians[key, term, 0] * first
            b = jacobians[key, term, 1] = (jacobians[key, term, 1] - factor[1, 0] * a) * second
            jacobians[key, term, 2] = (jacobians[key, term, 2] - factor[2, 0] * a - factor[2, 1] * b) * third
        for row in range(0 if key else _OFFSET, _RESIDUAL + 1):
            a, b, c, to = rows[key, row, at], rows[key, row, at + 1], rows[key, row, at + 2], _unknown(key, row, keys)
            for i in range(3):
                shared[to, at + i] += a * jacobians[key, 0, i] + b * jacobians[key, 1, i] + c * jacobians[key, 2, i]


@step
def _reduce(
    landmarks: ndarray, measurements: ndarray, poses: ndarray, sensor: Sensor, chosen: ndarray, scratch: _Scratch
) -> None:
    """Set the system to the normal equations of the poses and the sensor, with the chosen landmarks eliminated."""
    keys, rows, shared, system = len(poses), scratch.rows, scratch.shared, scratch.system
    for start in range(0, len(chosen), _BATCH):
        for member in range(min(_BATCH, len(chosen) - start)):
            index, at = chosen[start + member], 3 * member
            _linearise(landmarks[index], measurements[index], poses, sensor, scratch.own, scratch.jacobians, rows, at)
            # A landmark that cannot be solved for has no finite rows either, and then the whole step is dropped.
            solve(scratch.own, scratch.solution)
            _eliminate(measurements[index], scratch.own, scratch.jacobians, rows, shared, at)
        add_products(shared, scratch.taken)
        clear(shared)
        for key in range(keys):
            add_products(rows[key], scratch.blocks[key])
            clear(rows[key])
    for key in range(keys):
        for i in range(_ROWS):
            for j in range(0 if key else _OFFSET, i + 1):
                system[_unknown(key, i, keys), _unknown(key, j, keys)] += take_sum(scratch.blocks[key], i, j)
    for i in range(len(system)):
        system[i, i] *= 1 + ROUNDING
        for j in range(i + 1):
            system[i, j] -= take_sum(scratch.taken, i, j)


@kernel
def _adjust(
    landmarks: ndarray,
    measurements: ndarray,
    poses: ndarray,
    sensor: Sensor,
    offset_information: float,
    chosen: ndarray,
    scratch: _Scratch,
) -> tuple[tuple[float, float], tuple[float, float]]:
    _reduce(landmarks, measurements, poses, sensor, chosen, scratch)
    system, solution = scratch.system, scratch.solution
    offset, readout = len(system) - _ROWS + _OFFSET, len(system) - _ROWS + _READOUT
    for i in range(readout + 1):
        system[i, i] += _DAMPING if i < offset else offset_information if i == offset else _READOUT_DAMPING
    change = evidence = readout_change = readout_evidence = 0.0
    if solve(system, solution):
        for key in range(1, len(poses)):
            move(poses[key], solution, 6 * (key - 1))
        change, evidence = solution[offset], max(system[offset, offset] ** 2 - offset_information, 0.0)
        readout_evidence = max(system[readout, readout] ** 2 - _READOUT_DAMPING, 1.0)
        readout_change = solution[readout] * system[readout, readout] ** 2 / readout_evidence
    sensor = Sensor(
        sensor.focal, sensor.depth_sigma, sensor.offset + change, sensor.usual_inverse_depth, sensor.readout
    )
    for index in range(len(landmarks)):
        if measurements[index, 0].sigma > 0:
            own, landmark = scratch.own, landmarks[index]
            _linearise(landmark, measurements[index], poses, sensor, own, scratch.jacobians, scratch.rows, np.int64(-1))
            if solve(own, solution):
                _settle(landmark, own, solution, unknown_sigma(sensor))
    return (evidence, change), (readout_evidence, readout_change)


def adjust(
    landmarks: ndarray, measurements: ndarray, poses: ndarray, sensor: Sensor, offset_information: float, most: int
) -> tuple[Evidence, Evidence]:
    """Move the poses by up to `most` of the landmarks, and then every landmark that the newest keyframe sees.

    `poses` lead from the newest keyframe to each. Returns the evidence on the offset, whose change has been made
    against `offset_information`, and on the readout.
    """
    keys, size = len(poses), 6 * (len(poses) - 1) + _ROWS - _OFFSET
    chosen = np.flatnonzero((landmarks["keyframes"] > 1) & (landmarks["trust"] >= 0))
    if len(chosen) > most:
        chosen = chosen[np.arange(most) * len(chosen) // most]
    scratch = _Scratch(
        own=np.zeros((4, 4)),
        jacobians=np.zeros((keys, 3, 4)),
        rows=np.zeros((keys, _ROWS, 3 * _BATCH), np.float32),
        blocks=np.zeros((keys, _ROWS, _ROWS, LANES), np.float32),
        shared=np.zeros((size, 3 * _BATCH), np.float32),
        taken=np.zeros((size, size, LANES), np.float32),
        system=np.zeros((size, size)),
        solution=np.zeros(max(size, 3)),
    )
    offset, readout = _adjust(landmarks, measurements, poses, sensor, offset_information, chosen, scratch)
    return Evidence(*offset), Evidence(*readout)


@step
def _settle(landmark: Any, factor: ndarray, change: ndarray, unknown: float) -> None:
    """Move a landmark, and read its depth_axis off the Cholesky factor of its information."""
    landmark.point[0] += change[0]
    landmark.point[1] += change[1]
    landmark.point[3] += change[2]
    sigma = 1 / factor[2, 2]
    landmark.depth_axis[1] = -factor[2, 1] * sigma / factor[1, 1]
    landmark.depth_axis[0] = -(factor[2, 0] * sigma + factor[1, 0] * landmark.depth_axis[1]) / factor[0, 0]
    landmark.depth_axis[2], landmark.depth_axis[3] = 0.0, sigma
    landmark.ranged = sigma < 0.2 * unknown
