"""Pairs of a landmark and its observation, and their errors and Jacobians at a pose, `LANES` pairs at a time.

Pairs are float32 [block][`PAIR`][lane]. Their landmarks are moved into the frame of a first guess, so that single
precision is enough however far the world's origin is. A spare lane is all zeros, and has an infinite error.
"""

from __future__ import annotations

import math
from collections import namedtuple
from typing import NamedTuple

import numpy as np
from numba import float32
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, inline, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import LANES, along_jacobian, magnified, over, transformed, transformed_lanes
from beblid_ros.kernels.odometry.layouts import GRID, NO_LINK, Sensor
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import F32x16, Lanes, load, select, splat, square_root, store

_Pair = namedtuple("_Pair", "point depth_axis x y inverse_depth precision vote weight xx xy yy image depth")
PAIR = _Pair(0, 4, *range(8, 19))
_FIELDS = PAIR.depth + 1
# The rows of a block are the Jacobian's six and the residual, each for three measurements.
RESIDUAL, COLUMNS = 6, 3 * LANES


class Lens(NamedTuple):
    xx: Lanes
    xy: Lanes
    yy: Lanes


@allocating
def no_pairs(count: int) -> ndarray:
    return zeros(((count + LANES - 1) // LANES, _FIELDS, LANES), np.float32)


@inline
def field(pairs: ndarray, block: int, name: int) -> Lanes:
    return load(F32x16, pairs, (block * _FIELDS + name) * LANES)


@step
def copy_pair(pairs: ndarray, index: int, target: ndarray, at: int) -> None:
    source, to = index // LANES * _FIELDS * LANES + index % LANES, at // LANES * _FIELDS * LANES + at % LANES
    for name in range(0, _FIELDS * LANES, LANES):
        store(target, to + name, load(float32, pairs, source + name))


@allocating
def pair_up(
    landmarks: ndarray, observations: ndarray, links: ndarray, guess: ndarray, sensor: Sensor
) -> tuple[ndarray, ndarray, int]:
    """Return the pairs, each observation's index among them or `NO_LINK`, and how many have a vote.

    Those come first. The others start a block of their own.
    """
    crowding, places, voters, linked = zeros(GRID * GRID, np.float64), empty(len(links), np.int64), 0, 0
    for row in range(len(links)):
        places[row] = NO_LINK
        if links[row] >= 0:
            crowding[observations[row].cell], linked = crowding[observations[row].cell] + 1, linked + 1
            if landmarks[links[row]].ranged and landmarks[links[row]].trust >= 0:
                places[row], voters = voters, voters + 1
    other = (voters + LANES - 1) // LANES * LANES
    pairs = no_pairs(other + linked - voters)
    for row in range(len(links)):
        if links[row] < 0:
            continue
        if places[row] < 0:
            places[row], other = other, other + 1
        landmark, seen = landmarks[links[row]], observations[row]
        anew = tuning.DETECTION_PIXELS * LEVEL_RATIO**seen.octave / sensor.focal if landmark.refound else 0.0
        # In the order of `PAIR`.
        values = (
            *transformed(guess, landmark.point), landmark.point[3],
            *transformed(guess, landmark.depth_axis), landmark.depth_axis[3],
            seen.x - sensor.readout * seen.skew_x, seen.y - sensor.readout * seen.skew_y,
            seen.inverse_depth + sensor.offset, 1 / math.sqrt(seen.sigma**2 + anew**2),
            # A cell has about the same vote however many features it holds, so that a small busy object has little.
            (tuning.LEAST_VOTE + landmark.trust) * min(tuning.FULL_CELL / crowding[seen.cell], 1.0),
            math.sqrt(tuning.LEAST_WEIGHT + max(landmark.trust, 0.0)),
            np.float64(seen.xx), np.float64(seen.xy), np.float64(seen.yy),
        )  # fmt: skip
        at = places[row] // LANES * _FIELDS * LANES + places[row] % LANES
        for value in values:
            store(pairs, at, value)
            at += LANES
    return pairs, places, voters


@inline
def _moved(pose: ndarray, pairs: ndarray, block: int, name: int) -> tuple[Lanes, Lanes, Lanes]:
    x, y, z = field(pairs, block, name), field(pairs, block, name + 1), field(pairs, block, name + 2)
    return transformed_lanes(pose, x, y, z, field(pairs, block, name + 3))


@inline
def _write(rows: ndarray, at: int, jacobian: tuple[Lanes, ...], residual: Lanes, usable: Lanes) -> None:
    # Named, or Python 3.14 would loop over a list, which allocates.
    row = (*jacobian, residual)
    for value in row:
        store(rows, at, select(usable, value, 0))
        at += rows.shape[1]


@step
def linearise(pose: ndarray, pairs: ndarray, depth_sigma: float, rows: ndarray) -> None:
    """Set the pairs' squared errors, and write their columns of `rows`, in sigmas, unless that has none.

    A landmark may slide along its depth_axis. The first two measurements are the image's error across and along that
    direction, and the third is the depth's, given the slide that the image suggests.
    """
    for block in range(len(pairs)):
        px, py, pz = _moved(pose, pairs, block, PAIR.point)
        sx, sy, sz = _moved(pose, pairs, block, PAIR.depth_axis)
        lens = Lens(field(pairs, block, PAIR.xx), field(pairs, block, PAIR.xy), field(pairs, block, PAIR.yy))
        ratio, precision = over(1, pz), field(pairs, block, PAIR.precision)
        x, y, r = px * ratio, py * ratio, field(pairs, block, PAIR.point + 3) * ratio
        vx, vy = magnified(lens, (sx - x * sz) * ratio + 1e-12, (sy - y * sz) * ratio)
        vr = (field(pairs, block, PAIR.depth_axis + 3) - r * sz) * ratio
        miss_x, miss_y = magnified(lens, field(pairs, block, PAIR.x) - x, field(pairs, block, PAIR.y) - y)
        length = square_root(vx * vx + vy * vy)
        ux, uy, reach = vx / length, vy / length, length * precision
        left = over(1, reach * reach + 1)
        along_gain, slide_gain = precision * square_root(left), reach * precision * left * vr
        across, along = (ux * miss_y - uy * miss_x) * precision, ux * miss_x + uy * miss_y
        slid, sigma = r + slide_gain * along, over(depth_sigma, lens.xx)
        depth_gain = over(1, square_root(sigma * sigma + vr * vr * left))
        along, depth = along * along_gain, (field(pairs, block, PAIR.inverse_depth) - slid) * depth_gain
        image = across * across + along * along
        is_seen = (pz > 0) & (image < 1e12)
        has_depth = is_seen & (depth * depth < 1e12)
        store(pairs, (block * _FIELDS + PAIR.image) * LANES, select(is_seen, image, np.inf))
        store(pairs, (block * _FIELDS + PAIR.depth) * LANES, select(has_depth, depth * depth, np.inf))
        if rows.shape[1]:
            (ax, ay), (bx, by), at = magnified(lens, ux, uy), magnified(lens, uy * -1, ux), block * COLUMNS
            none, slide = splat(F32x16, 0), slide_gain * depth_gain * -1
            _write(rows, at, along_jacobian(x, y, slid, bx * precision, by * precision, none), across, is_seen)
            _write(rows, at + LANES, along_jacobian(x, y, slid, ax * along_gain, ay * along_gain, none), along, is_seen)
            of_depth = along_jacobian(x, y, slid, ax * slide, ay * slide, depth_gain)
            _write(rows, at + 2 * LANES, of_depth, depth, has_depth)


@inline
def scale(rows: ndarray, block: int, image: Lanes, depth: Lanes) -> None:
    for at in range(block * COLUMNS, rows.size, rows.shape[1]):
        store(rows, at, load(F32x16, rows, at) * image)
        store(rows, at + LANES, load(F32x16, rows, at + LANES) * image)
        store(rows, at + 2 * LANES, load(F32x16, rows, at + 2 * LANES) * depth)
