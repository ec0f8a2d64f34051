"""Bundle adjustment of the recent keyframes and their landmarks, one Gauss-Newton step at a time.

Landmarks are (x, y, 1, inverse depth) in the newest keyframe, which is number 0 and stays where it is.
The unknowns beside them are a motion for each other keyframe, and the sensor's offset in inverse depth.
The shutter's readout time is held, and the step only says what it makes of that.

`LANES` landmarks go together, in float32. A block holds their x, y and inverse depth, and then each keyframe's
measurement. A spare lane is all zeros, and weighs nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import float32
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, inline, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import (
    LANES,
    ROUNDING,
    add_squares,
    along_jacobian,
    clear,
    magnified,
    move,
    over,
    robust_weights,
    solve,
    take_sum,
    transformed_lanes,
)
from beblid_ros.kernels.odometry.layouts import Sensor
from beblid_ros.kernels.vector import F32x16, Lanes, load, select, splat, square_root, store

# A keyframe's rows are its motion's six, and these. They have a column for each of a measurement's three terms.
_OFFSET, _READOUT, _RESIDUAL, _ROWS, _COLUMNS = 6, 7, 8, 9, 3 * LANES
# Holds a keyframe that nothing else does, as a prior of 10 cm and 0.1 rad would.
_DAMPING = 100.0
_READOUT_DAMPING = 1e15


class _Measurements(NamedTuple):
    """The fields of `MEASUREMENT_DTYPE`."""

    x: Lanes
    y: Lanes
    inverse_depth: Lanes
    sigma: Lanes
    skew_x: Lanes
    skew_y: Lanes
    xx: Lanes
    xy: Lanes
    yy: Lanes


_FIELDS, _SIGMA = len(_Measurements._fields), _Measurements._fields.index("sigma")


class _Factor(NamedTuple):
    """The Cholesky factor of a landmark's information, with the reciprocals of its diagonal."""

    per_x: Lanes
    per_y: Lanes
    per_r: Lanes
    yx: Lanes
    rx: Lanes
    ry: Lanes


@inline
def _unknown_sigma(sensor: Sensor) -> float:
    """Return the sigma of an inverse depth that was not measured."""
    return 2 * sensor.usual_inverse_depth + 20 * sensor.depth_sigma


@inline
def _vector(array: ndarray, index: int) -> Lanes:
    return load(F32x16, array, index * LANES)


@step
def _gather(landmarks: ndarray, measurements: ndarray, chosen: ndarray, block: ndarray) -> None:
    clear(block)
    for lane in range(min(len(chosen), LANES)):
        point, index = landmarks[chosen[lane]].point, chosen[lane]
        block[0, lane], block[1, lane], block[2, lane] = point[0], point[1], point[3]
        for at in range(len(block) - 3):
            store(block, (3 + at) * LANES + lane, load(float32, measurements, index * measurements.shape[1] + at))


@inline
def _measured(block: ndarray, key: int) -> _Measurements:
    at = 3 + key * _FIELDS
    return _Measurements(
        _vector(block, at), _vector(block, at + 1), _vector(block, at + 2), _vector(block, at + 3),
        _vector(block, at + 4), _vector(block, at + 5), _vector(block, at + 6), _vector(block, at + 7),
        _vector(block, at + 8),
    )  # fmt: skip


@step
def _linearise(block: ndarray, poses: ndarray, sensor: Sensor, jacobians: ndarray, rows: ndarray) -> None:
    """Write each keyframe's `rows`, and each measurement's Jacobian by its landmark. Both are weighted."""
    none = splat(F32x16, 0)
    for key in range(len(poses)):
        seen, pose = _measured(block, key), poses[key]
        px, py, pz = transformed_lanes(pose, _vector(block, 0), _vector(block, 1), none + 1, _vector(block, 2))
        is_seen = (pz > 1e-3) & (seen.sigma > 0)
        ratio = select(is_seen, over(1, pz), 0)
        x, y, r = px * ratio, py * ratio, _vector(block, 2) * ratio
        now_x, now_y = seen.x - seen.skew_x * sensor.readout, seen.y - seen.skew_y * sensor.readout
        (miss_x, miss_y), miss_r = magnified(seen, now_x - x, now_y - y), seen.inverse_depth + sensor.offset - r
        precision, depth = over(1, seen.sigma), seen.xx * (1 / sensor.depth_sigma)
        image = robust_weights((miss_x * miss_x + miss_y * miss_y) * precision * precision) * precision
        depth = robust_weights(miss_r * miss_r * depth * depth) * depth * tuning.DEPTH_WEIGHT
        has_depth = is_seen & (depth > 0)
        image, depth, miss_r = select(is_seen, image, 0), select(has_depth, depth, 0), select(has_depth, miss_r, 0)
        # Each term is a mix of x, y and the inverse depth, and has a residual.
        terms = (
            (seen.xx * image, seen.xy * image, none, miss_x * image),
            (seen.xy * image, seen.yy * image, none, miss_y * image),
            (none, none, depth, miss_r * depth),
        )
        for term in range(3):
            (a, b, c, residual), at = terms[term], key * _ROWS * _COLUMNS + term * LANES
            # Named, or Python 3.14 would loop over a list, which allocates.
            row = (*along_jacobian(x, y, r, a, b, c), c * -1, a * seen.skew_x + b * seen.skew_y, residual)
            for value in row:
                store(rows, at, value)
                at += _COLUMNS
            outwards = a * x + b * y + c * r
            for i in range(3):
                column = i if i < 2 else 3
                by_point = a * pose[0, column] + b * pose[1, column] - outwards * pose[2, column] + c * (i // 2)
                store(jacobians, ((key * 3 + term) * 3 + i) * LANES, by_point * ratio)


@step
def _factored(jacobians: ndarray, unknown: float) -> _Factor:
    yx = rx = ry = splat(F32x16, 0)
    xx, yy, rr = yx + 1, yx + 1, yx + 1 / unknown**2
    for at in range(0, len(jacobians), 3):
        x, y, r = _vector(jacobians, at), _vector(jacobians, at + 1), _vector(jacobians, at + 2)
        xx, yy, rr, yx, rx, ry = xx + x * x, yy + y * y, rr + r * r, yx + y * x, rx + r * x, ry + r * y
    per_x = over(1, square_root(xx))
    yx, rx = yx * per_x, rx * per_x
    per_y = over(1, square_root(yy * (1 + ROUNDING) - yx * yx))
    ry = (ry - rx * yx) * per_y
    return _Factor(per_x, per_y, over(1, square_root(rr * (1 + ROUNDING) - rx * rx - ry * ry)), yx, rx, ry)


@inline
def _unknown(key: int, row: int, keys: int) -> int:
    """Return where a row of a keyframe stands in the whole system. Negative for the motion of the newest."""
    return 6 * (key - 1) + row if row < _OFFSET else 6 * (keys - 1) + row - _OFFSET


@step
def _eliminate(factor: _Factor, jacobians: ndarray, rows: ndarray, first: int, shared: ndarray) -> None:
    """Fill `shared`, whose product with itself is what the landmarks take of the system, for the rows from `first`."""
    clear(shared)
    for key in range(len(rows)):
        for term in range(3):
            at = (key * 3 + term) * 3
            x = _vector(jacobians, at) * factor.per_x
            y = (_vector(jacobians, at + 1) - factor.yx * x) * factor.per_y
            r = (_vector(jacobians, at + 2) - factor.rx * x - factor.ry * y) * factor.per_r
            for row in range(first if key else max(first, _OFFSET), _ROWS):
                value, to = _vector(rows, (key * _ROWS + row) * 3 + term), _unknown(key, row, len(rows)) * 3
                store(shared, to * LANES, _vector(shared, to) + value * x)
                store(shared, (to + 1) * LANES, _vector(shared, to + 1) + value * y)
                store(shared, (to + 2) * LANES, _vector(shared, to + 2) + value * r)


class _Scratch(NamedTuple):
    block: ndarray
    jacobians: ndarray
    rows: ndarray
    shared: ndarray


@allocating
def _reduced(
    landmarks: ndarray, measurements: ndarray, poses: ndarray, sensor: Sensor, chosen: ndarray, scratch: _Scratch
) -> ndarray:
    """Return the normal equations of the poses and the sensor, with the chosen landmarks eliminated."""
    (block, jacobians, rows, shared), keys, size = scratch, len(poses), len(scratch.shared)
    blocks, taken = zeros((keys, _ROWS, _ROWS, LANES), np.float32), zeros((size, size, LANES), np.float32)
    for start in range(0, len(chosen), LANES):
        _gather(landmarks, measurements, chosen[start:], block)
        _linearise(block, poses, sensor, jacobians, rows)
        # A landmark that cannot be solved for has no finite rows either, and then the whole step is dropped.
        _eliminate(_factored(jacobians, _unknown_sigma(sensor)), jacobians, rows, 0, shared)
        add_squares(shared, taken)
        for key in range(keys):
            add_squares(rows[key], blocks[key])
    system = zeros((size, size), np.float64)
    for key in range(keys):
        for i in range(_ROWS):
            for j in range(0 if key else _OFFSET, i + 1):
                system[_unknown(key, i, keys), _unknown(key, j, keys)] += take_sum(blocks[key], i, j)
    for i in range(size):
        system[i, i] *= 1 + ROUNDING
        for j in range(i + 1):
            system[i, j] -= take_sum(taken, i, j)
    return system


@inline
def _settle(landmark: Any, found: ndarray, lane: int, unknown: float) -> None:
    if abs(found[0, lane]) + abs(found[1, lane]) + abs(found[2, lane]) < 1e4:
        for i in range(3):
            landmark.point[i + i // 2] += found[i, lane]
            landmark.depth_axis[i + i // 2] = found[3 + i, lane]
        landmark.depth_axis[2], landmark.ranged = 0.0, found[5, lane] < 0.2 * unknown


@step
def _move_landmarks(
    landmarks: ndarray, measurements: ndarray, poses: ndarray, sensor: Sensor, chosen: ndarray, scratch: _Scratch
) -> None:
    """Take a step for each, and read its depth_axis off the factor of its information."""
    block, jacobians, rows, shared = scratch
    for start in range(0, len(chosen), LANES):
        _gather(landmarks, measurements, chosen[start:], block)
        _linearise(block, poses, sensor, jacobians, rows)
        factor, last = _factored(jacobians, _unknown_sigma(sensor)), 3 * (len(shared) - 1)
        _eliminate(factor, jacobians, rows, _RESIDUAL, shared)
        r, axis_y = _vector(shared, last + 2) * factor.per_r, factor.ry * factor.per_r * factor.per_y * -1
        y = (_vector(shared, last + 1) - factor.ry * r) * factor.per_y
        x = (_vector(shared, last) - factor.yx * y - factor.rx * r) * factor.per_x
        axis_x, at = (factor.rx * factor.per_r + factor.yx * axis_y) * factor.per_x * -1, 0
        for value in (x, y, r, axis_x, axis_y, factor.per_r):
            store(block, at, value)
            at += LANES
        for lane in range(min(len(chosen) - start, LANES)):
            _settle(landmarks[chosen[start + lane]], block, lane, _unknown_sigma(sensor))


@kernel
def adjust(
    landmarks: ndarray, measurements: ndarray, poses: ndarray, sensor: Sensor, offset_information: float, most: int
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Move the poses by up to `most` of the landmarks, and then every landmark that the newest keyframe sees.

    `measurements` has a landmark's as one row of float32, and `poses` lead from the newest keyframe to each.
    Returns the information and the change that the step has for the offset, and then for the readout. The offset's
    change has been made against `offset_information`.
    """
    keys, size = len(poses), 6 * (len(poses) - 1) + _ROWS - _OFFSET
    block, jacobians = empty((3 + keys * _FIELDS, LANES), np.float32), empty((9 * keys, LANES), np.float32)
    scratch = _Scratch(
        block, jacobians, empty((keys, _ROWS, _COLUMNS), np.float32), empty((size, _COLUMNS), np.float32)
    )
    chosen, count = empty(len(landmarks), np.int64), 0
    for index in range(len(landmarks)):
        chosen[count] = index
        count += (landmarks[index].keyframes > 1) & (landmarks[index].trust >= 0)
    for at in range(most if count > most else 0):
        chosen[at] = chosen[at * count // most]
    system = _reduced(landmarks, measurements, poses, sensor, chosen[: min(count, most)], scratch)
    solution, offset, readout = empty(size, np.float64), size - _ROWS + _OFFSET, size - _ROWS + _READOUT
    for i in range(readout + 1):
        system[i, i] += _DAMPING if i < offset else offset_information if i == offset else _READOUT_DAMPING
    change = evidence = readout_change = readout_evidence = 0.0
    if solve(system, solution):
        for key in range(1, keys):
            move(poses[key], solution, 6 * (key - 1))
        change, evidence = solution[offset], max(system[offset, offset] ** 2 - offset_information, 0.0)
        readout_evidence = max(system[readout, readout] ** 2 - _READOUT_DAMPING, 1.0)
        readout_change = solution[readout] * system[readout, readout] ** 2 / readout_evidence
    sensor, count = (
        Sensor(sensor.focal, sensor.depth_sigma, sensor.offset + change, sensor.usual_inverse_depth, sensor.readout),
        0,
    )
    for index in range(len(landmarks)):
        chosen[count] = index
        count += measurements[index, _SIGMA] > 0
    _move_landmarks(landmarks, measurements, poses, sensor, chosen[:count], scratch)
    return (evidence, change), (readout_evidence, readout_change)
