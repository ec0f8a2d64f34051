"""A frame's pose from its landmarks: a consensus that trusted landmarks lead, then robust Gauss-Newton."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import (
    LANES,
    clear,
    invert_factored,
    magnified,
    motion_jacobian,
    move,
    normal_equations,
    robust_weight,
    solve,
    transformed,
)
from beblid_ros.kernels.odometry.layouts import ERRORS, GRID, Sensor
from beblid_ros.kernels.pyramid import LEVEL_RATIO

# The medians of chi-squared with two degrees of freedom, and with one.
IMAGE_MEDIAN, DEPTH_MEDIAN = 1.386, 0.455
# A linked observation, with all that a fit needs of it side by side.
_PAIR = np.dtype(
    [
        *((name, "<f8", (4,)) for name in ("point", "depth_axis")),
        *((name, "<f8") for name in ("x", "y", "inverse_depth", "precision", "vote", "weight", "image", "depth")),
        *((name, "<f8") for name in ("xx", "xy", "yy")),
        ("row", "<i8"),
    ]
)
_RESIDUAL = 6
# Keeps the information invertible, as a prior of a kilometre would.
_LEAST_INFORMATION = 1e-6


class Solution(NamedTuple):
    """`errors` has each observation's `ERRORS`. `linked` counts those with a link, and `outliers` those that miss.

    `votes` counts the inliers among the landmarks with a vote, and `share` is theirs of the votes.
    """

    pose: ndarray
    covariance: ndarray
    errors: ndarray
    inliers: ndarray
    linked: int
    outliers: int
    votes: int
    share: float


class _Scratch(NamedTuple):
    """Allocated outside the kernel, where it costs no compiling, and once for each thread."""

    crowding: ndarray
    three: ndarray
    members: ndarray
    few_rows: ndarray
    trial: ndarray
    sums: ndarray
    system: ndarray
    motion: ndarray


class _Kept(threading.local):
    def __init__(self) -> None:
        size = _RESIDUAL + 1
        self.scratch = _Scratch(
            crowding=np.empty(GRID * GRID),
            three=np.empty(3, np.int64),
            members=np.empty(tuning.MEMBERS, np.int64),
            few_rows=np.empty((size, 3 * tuning.MEMBERS), np.float32),
            trial=np.empty((4, 4)),
            sums=np.zeros((size, size, LANES), np.float32),
            system=np.zeros((size, size)),
            motion=np.empty(6),
        )


_kept = _Kept()


@step
def _linearise(pose: ndarray, pair: Any, depth_sigma: float, rows: ndarray, at: int) -> None:
    """Set a pair's errors, and write three columns of jacobians and residuals, in sigmas.

    The landmark may slide along its depth_axis. The first two columns are the image's error across and along that
    direction, and the third is the depth's, given the slide that the image suggests.
    """
    px, py, pz = transformed(pose, pair.point)
    sx, sy, sz = transformed(pose, pair.depth_axis)
    ratio = 1 / pz
    x, y, r = px * ratio, py * ratio, pair.point[3] * ratio
    vx, vy = magnified(pair, (sx - x * sz) * ratio + 1e-12, (sy - y * sz) * ratio)
    vr, (miss_x, miss_y) = (pair.depth_axis[3] - r * sz) * ratio, magnified(pair, pair.x - x, pair.y - y)
    length = math.sqrt(vx * vx + vy * vy)
    ux, uy, reach = vx / length, vy / length, length * pair.precision
    left = 1 / (1 + reach * reach)
    along_gain, slide_gain = pair.precision * math.sqrt(left), reach * pair.precision * left
    across, along = ux * miss_y - uy * miss_x, ux * miss_x + uy * miss_y
    slid = r + vr * slide_gain * along
    depth_gain = 1 / math.sqrt((depth_sigma / pair.xx) ** 2 + vr * vr * left)
    depth = (pair.inverse_depth - slid) * depth_gain
    pair.image, pair.depth = (across * pair.precision) ** 2 + (along * along_gain) ** 2, depth * depth
    if not pair.depth < 1e12:
        pair.depth, depth, depth_gain = np.inf, 0.0, 0.0
    if not (pz > 0 and pair.image < 1e12):
        pair.image = pair.depth = np.inf
        for i in range(_RESIDUAL + 1):
            rows[i, at] = rows[i, at + 1] = rows[i, at + 2] = 0.0
        return
    of_x, of_y, of_r = motion_jacobian(x, y, slid)
    (ax, ay), (bx, by) = magnified(pair, ux, uy), magnified(pair, -uy, ux)
    for i in range(6):
        jacobian = ax * of_x[i] + ay * of_y[i]
        rows[i, at], rows[i, at + 1] = (bx * of_x[i] + by * of_y[i]) * pair.precision, jacobian * along_gain
        rows[i, at + 2] = (of_r[i] - vr * slide_gain * jacobian) * depth_gain
    rows[_RESIDUAL, at], rows[_RESIDUAL, at + 1] = across * pair.precision, along * along_gain
    rows[_RESIDUAL, at + 2] = depth


@inline
def _copy(source: ndarray, target: ndarray) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@inline
def _scale(rows: ndarray, at: int, image: float, depth: float) -> None:
    for i in range(_RESIDUAL + 1):
        rows[i, at] *= image
        rows[i, at + 1] *= image
        rows[i, at + 2] *= depth


@inline
def _next(seed: int) -> int:
    return (seed * 1103515245 + 12345) & 0x7FFFFFFF


@step
def _fit_few(pairs: ndarray, members: ndarray, spread: float, sensor: Sensor, scratch: _Scratch, pose: ndarray) -> None:
    """Fit a pose to a few pairs. Their weights start as if the variance were `spread` times the usual, and narrow."""
    rows = scratch.few_rows
    clear(rows)
    for _ in range(4):
        for member in range(len(members)):
            pair = pairs[members[member]]
            _linearise(pose, pair, sensor.depth_sigma, rows, 3 * member)
            weight = robust_weight(pair.image / spread) ** 2 * math.sqrt(pair.vote)
            _scale(rows, 3 * member, weight, weight * robust_weight(pair.depth / spread) * tuning.DEPTH_WEIGHT)
        normal_equations(rows, scratch.sums, scratch.system)
        if solve(scratch.system, scratch.motion):
            move(pose, scratch.motion, np.int64(0))
        spread = max(spread / 6, 1.0)


@step
def _judge(pairs: ndarray, pose: ndarray, sensor: Sensor, rows: ndarray) -> tuple[float, float]:
    """Return a pose's score, and the share of the votes that it explains."""
    score, agreeing, total = 0.0, 0.0, 1e-9
    for index in range(0, len(pairs), len(pairs) // tuning.JUDGES + 1):
        pair = pairs[index]
        _linearise(pose, pair, sensor.depth_sigma, rows, np.int64(0))
        # On two scales, because a fit to few pairs is rough, and a slow mover is near.
        score += pair.vote * (1 / (1 + pair.image / 4) + 0.5 / (1 + pair.image / 100))
        agreeing, total = agreeing + pair.vote * (pair.image < tuning.GATE / 2), total + pair.vote
    return score, agreeing / total


@step
def _consensus(pairs: ndarray, guesses: ndarray, sensor: Sensor, scratch: _Scratch, pose: ndarray) -> None:
    """Set `pose` to the best of the guesses and of fits to three pairs, each refitted to pairs from all over.

    Three far points leave the translation open, so a sample must do clearly better than a guess.
    """
    trial, three, members = scratch.trial, scratch.three, scratch.members[: len(pairs)]
    for member in range(len(members)):
        members[member] = member * len(pairs) // len(members)
    best, wanted, seed = 0.0, tuning.MOST_SAMPLES, 1
    for sample in range(-len(guesses), tuning.MOST_SAMPLES):
        if sample >= wanted:
            break
        _copy(guesses[sample + len(guesses)] if sample < 0 else pose, trial)
        if sample >= 0:
            for member in range(3):
                for _ in range(100):
                    three[member], seed = (seed >> 8) % len(pairs), _next(_next(seed))
                    if (_next(seed) >> 8) % 1024 < 1024 * pairs[three[member]].vote:
                        break
            _fit_few(pairs, three, 1e12, sensor, scratch, trial)
            if _judge(pairs, trial, sensor, scratch.few_rows)[0] < tuning.PROMISING * best:
                continue
        _fit_few(pairs, members, 1000.0 if sample < 0 else 8.0, sensor, scratch, trial)
        score, share = _judge(pairs, trial, sensor, scratch.few_rows)
        if score > best:
            best, wanted = (
                score * (tuning.GUESS_MARGIN if sample < 0 else 1.0),
                np.int64(min(5 / share**3, tuning.MOST_SAMPLES)),
            )
            _copy(trial, pose)
            if share > tuning.CLEAR_SHARE:
                break


@step
def _spread(pairs: ndarray, every: int, gate: float, of_depth: bool) -> float:
    """Return how many times its usual variance this frame has, by the median error within `gate`. At least 1."""
    median, spread, factor = DEPTH_MEDIAN if of_depth else IMAGE_MEDIAN, 16.0, 4.0
    for _ in range(6):
        balance = 0.0
        for index in range(0, len(pairs), every * (len(pairs) // (every * tuning.SAMPLE) + 1)):
            pair = pairs[index]
            error = pair.depth if of_depth else pair.image
            counted = (pair.image < gate) & (error < np.inf)
            balance += counted * pair.vote * (2 * (error > spread * median) - 1)
        spread, factor = spread * factor if balance > 0 else spread / factor, math.sqrt(factor)
    return spread


@step
def _weigh(pairs: ndarray, every: int, widest: float, gate: float, rows: ndarray) -> float:
    """Weight the columns of every n-th pair by its trust and its errors. Return the frame's new gate."""
    spread = min(_spread(pairs, every, gate, np.bool_(False)), widest)
    depth_spread = _spread(pairs, every, tuning.GATE * spread, np.bool_(True))
    image_scale, depth_scale, at = 1 / math.sqrt(spread), tuning.DEPTH_WEIGHT / math.sqrt(depth_spread), 0
    for index in range(0, len(pairs), every):
        pair = pairs[index]
        weight = pair.weight * robust_weight(pair.image / spread) if pair.image < tuning.GATE * spread else 0.0
        _scale(rows, at, weight * image_scale, weight * robust_weight(pair.depth / depth_spread) * depth_scale)
        at += 3
    return tuning.GATE * spread


@step
def _pair_up(
    landmarks: ndarray, observations: ndarray, links: ndarray, sensor: Sensor, pairs: ndarray, crowding: ndarray
) -> int:
    """Fill `pairs` from its start with the landmarks that have a vote, and from its end with the others."""
    voters, last = 0, len(pairs)
    for cell in range(len(crowding)):
        crowding[cell] = 0
    for row in range(len(links)):
        crowding[observations[row].cell] += links[row] >= 0
    for row in range(len(links)):
        if links[row] < 0:
            continue
        landmark, seen = landmarks[links[row]], observations[row]
        voting = landmark.ranged and landmark.trust >= 0
        pair = pairs[voters if voting else last - 1]
        voters, last = voters + voting, last - (not voting)
        for i in range(4):
            pair.point[i], pair.depth_axis[i] = landmark.point[i], landmark.depth_axis[i]
        anew = tuning.DETECTION_PIXELS * LEVEL_RATIO**seen.octave / sensor.focal if landmark.refound else 0.0
        pair.x, pair.y = seen.x - sensor.readout * seen.skew_x, seen.y - sensor.readout * seen.skew_y
        pair.inverse_depth, pair.xx, pair.xy, pair.yy = seen.inverse_depth + sensor.offset, seen.xx, seen.xy, seen.yy
        pair.precision, pair.row = 1 / math.sqrt(seen.sigma**2 + anew**2), row
        # A cell has about the same vote however many features it holds, so that a small busy object has little.
        pair.vote = (tuning.LEAST_VOTE + landmark.trust) * min(tuning.FULL_CELL / crowding[seen.cell], 1.0)
        pair.weight = math.sqrt(tuning.LEAST_WEIGHT + max(landmark.trust, 0.0))
    return voters


@kernel
def _fit(
    landmarks: ndarray,
    observations: ndarray,
    links: ndarray,
    guesses: ndarray,
    sensor: Sensor,
    scratch: _Scratch,
    pairs: ndarray,
    rows: ndarray,
    pose: ndarray,
    covariance: ndarray,
    errors: ndarray,
    inliers: ndarray,
) -> tuple[int, int, float]:
    system, motion = scratch.system, scratch.motion
    for row in range(len(errors)):
        errors[row, ERRORS.image], errors[row, ERRORS.depth], inliers[row] = np.inf, np.inf, False
    voters, precision = _pair_up(landmarks, observations, links, sensor, pairs, scratch.crowding), 0.0
    if voters < 3:
        return len(pairs), 0, 0.0
    voting = pairs[:voters]
    for index in range(voters):
        precision += pairs[index].precision / voters
    widest = max((tuning.WIDEST_PIXELS / sensor.focal * precision) ** 2, 1.0)
    _consensus(voting, guesses, sensor, scratch, pose)

    # A sample of the pairs brings the pose close, so that all of them are needed for a step or two.
    gate, every = tuning.GATE * widest, voters // tuning.SAMPLE + 1
    for iteration in range(tuning.ITERATIONS):
        for index in range(0, voters, every):
            _linearise(pose, pairs[index], sensor.depth_sigma, rows, 3 * (index // every))
        gate = _weigh(voting, every, widest, gate, rows)
        normal_equations(rows, scratch.sums, system)
        for i in range(6):
            system[i, i] += _LEAST_INFORMATION
        if not solve(system, motion):
            return len(pairs), 0, 0.0
        move(pose, motion, np.int64(0))
        gain = 0.0
        for i in range(6):
            gain += system[_RESIDUAL, i] ** 2
        if gain < tuning.SETTLED and every == 1:
            break
        if gain < tuning.SETTLED or 2 * iteration >= tuning.ITERATIONS:
            every = 1

    invert_factored(system, covariance)
    outliers, votes, agreeing, total = 0, 0, 0.0, 0.0
    for index in range(len(pairs)):
        pair = pairs[index]
        if index >= voters:
            _linearise(pose, pair, sensor.depth_sigma, rows, np.int64(0))
        inlier = inliers[pair.row] = pair.image < gate
        if index < voters:
            votes, agreeing, total = votes + inlier, agreeing + inlier * pair.vote, total + pair.vote
        errors[pair.row, ERRORS.image], errors[pair.row, ERRORS.depth] = pair.image, pair.depth
        outliers += not inlier
    return outliers, votes, agreeing / total


def fit_pose(
    landmarks: ndarray, observations: ndarray, links: ndarray, guesses: Sequence[ndarray], sensor: Sensor
) -> Solution:
    """Fit the pose that leads from the landmarks' frame to the camera's. It should be within 40 degrees of a guess."""
    linked = int(np.count_nonzero(links >= 0))
    room = np.empty(linked, _PAIR), np.zeros((_RESIDUAL + 1, (3 * linked // LANES + 1) * LANES), np.float32)
    found = guesses[0].copy(), np.zeros((6, 6)), np.empty((len(links), len(ERRORS))), np.empty(len(links), np.bool_)
    counts = _fit(landmarks, observations, links, np.array(guesses), sensor, _kept.scratch, *room, *found)
    return Solution(*found, linked, *counts)
