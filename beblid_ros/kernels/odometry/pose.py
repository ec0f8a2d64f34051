"""A frame's pose from its landmarks: a consensus that trusted landmarks lead, then robust Gauss-Newton."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, inline, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import (
    LANES,
    invert_factored,
    move,
    normal_equations,
    over,
    robust_weights,
    solve,
)
from beblid_ros.kernels.odometry.layouts import DEPTH_MEDIAN, ERRORS, IMAGE_MEDIAN, Sensor
from beblid_ros.kernels.odometry.pairs import (
    COLUMNS,
    PAIR,
    RESIDUAL,
    copy_pair,
    field,
    linearise,
    no_pairs,
    pair_up,
    scale,
)
from beblid_ros.kernels.odometry.rigid import from_motion, inverse, product, to_motion
from beblid_ros.kernels.vector import F32x16, float_total, select, splat, square_root

# Keeps the information invertible, as a prior of a kilometre would.
_LEAST_INFORMATION = 1e-6


class _Solver(NamedTuple):
    sums: ndarray
    system: ndarray
    motion: ndarray
    depth_sigma: float


@allocating
def _rows_for(blocks: int) -> ndarray:
    return empty((RESIDUAL + 1, blocks * COLUMNS), np.float32)


@inline
def _next(seed: int) -> int:
    return (seed * 1103515245 + 12345) & 0x7FFFFFFF


@allocating
def _fit_few(pairs: ndarray, spread: float, solver: _Solver, pose: ndarray) -> None:
    """Fit a pose to a few pairs. Their weights start as if the variance were `spread` times the usual, and narrow."""
    rows = _rows_for(len(pairs))
    for _ in range(4):
        linearise(pose, pairs, solver.depth_sigma, rows)
        for block in range(len(pairs)):
            weight = over(tuning.FREEDOM, field(pairs, block, PAIR.image) * (1 / spread) + tuning.FREEDOM)
            weight = weight * square_root(field(pairs, block, PAIR.vote))
            of_depth = robust_weights(field(pairs, block, PAIR.depth) * (1 / spread)) * tuning.DEPTH_WEIGHT
            scale(rows, block, weight, weight * of_depth)
        normal_equations(rows, solver.sums, solver.system)
        if solve(solver.system, solver.motion):
            move(pose, solver.motion, 0)
        spread = max(spread / 6, 1.0)


@allocating
def _judge(pairs: ndarray, pose: ndarray, depth_sigma: float) -> tuple[float, float]:
    """Return a pose's score, and the share of the votes that it explains."""
    linearise(pose, pairs, depth_sigma, _rows_for(0))
    score = agreeing = total = splat(F32x16, 0)
    for block in range(len(pairs)):
        error, vote = field(pairs, block, PAIR.image), field(pairs, block, PAIR.vote)
        # On two scales, because a fit to few pairs is rough, and a slow mover is near.
        score += vote * (over(4, error + 4) + over(50, error + 100))
        agreeing, total = agreeing + select(error < tuning.GATE / 2, vote, 0), total + vote
    return float_total(score), float_total(agreeing) / (float_total(total) + 1e-9)


@allocating
def _consensus(pairs: ndarray, count: int, guesses: ndarray, base: ndarray, solver: _Solver) -> ndarray:
    """Return the best of the guesses and of fits to three pairs, each refitted to pairs from all over, after `base`.

    Three far points leave the translation open, so a sample must do clearly better than a guess.
    """
    few, every = min(tuning.MEMBERS, count), count // tuning.JUDGES + 1
    three, members, judges = no_pairs(3), no_pairs(few), no_pairs((count + every - 1) // every)
    for member in range(few):
        copy_pair(pairs, member * count // few, members, member)
    for index in range(0, count, every):
        copy_pair(pairs, index, judges, index // every)
    undo = inverse(base)
    identity = pose = product(base, undo)
    best, wanted, seed = 0.0, tuning.MOST_SAMPLES, 1
    for sample in range(-len(guesses), tuning.MOST_SAMPLES):
        if sample >= wanted:
            break
        trial = product(guesses[sample + len(guesses)], undo) if sample < 0 else product(pose, identity)
        if sample >= 0:
            for member in range(3):
                for _ in range(100):
                    index, seed = (seed >> 8) % count, _next(_next(seed))
                    if (_next(seed) >> 8) % 1024 < 1024 * pairs[index // LANES, PAIR.vote, index % LANES]:
                        break
                copy_pair(pairs, index, three, member)
            _fit_few(three, 1e12, solver, trial)
            if _judge(judges, trial, solver.depth_sigma)[0] < tuning.PROMISING * best:
                continue
        _fit_few(members, 1000.0 if sample < 0 else 8.0, solver, trial)
        score, share = _judge(judges, trial, solver.depth_sigma)
        if score > best:
            pose, best = trial, score * (tuning.GUESS_MARGIN if sample < 0 else 1.0)
            wanted = np.int64(min(5 / share**3, tuning.MOST_SAMPLES))
            if share > tuning.CLEAR_SHARE:
                break
    return pose


@step
def _spread(pairs: ndarray, gate: float, name: int, median: float) -> float:
    """Return how many times its usual variance this frame has, by the median error within `gate`. At least 1."""
    spread, factor = 16.0, 4.0
    for _ in range(6):
        balance = splat(F32x16, 0)
        for block in range(len(pairs)):
            error, vote = field(pairs, block, name), field(pairs, block, PAIR.vote)
            counted = (field(pairs, block, PAIR.image) < gate) & (error < np.inf)
            balance += select(counted, select(error > spread * median, vote, vote * -1), 0)
        spread, factor = spread * factor if float_total(balance) > 0 else spread / factor, math.sqrt(factor)
    return spread


@step
def _weigh(pairs: ndarray, widest: float, gate: float, rows: ndarray) -> float:
    """Weight each pair's columns by its trust and its errors. Return the frame's new gate."""
    spread = min(_spread(pairs, gate, PAIR.image, IMAGE_MEDIAN), widest)
    depth_spread = _spread(pairs, tuning.GATE * spread, PAIR.depth, DEPTH_MEDIAN)
    image_scale, depth_scale = 1 / math.sqrt(spread), tuning.DEPTH_WEIGHT / math.sqrt(depth_spread)
    for block in range(len(pairs)):
        error = field(pairs, block, PAIR.image) * (1 / spread)
        weight = select(error < tuning.GATE, field(pairs, block, PAIR.weight) * robust_weights(error), 0)
        of_depth = robust_weights(field(pairs, block, PAIR.depth) * (1 / depth_spread)) * depth_scale
        scale(rows, block, weight * image_scale, weight * of_depth)
    return tuning.GATE * spread


@allocating
def _refine(pairs: ndarray, widest: float, solver: _Solver, pose: ndarray) -> float:
    """Return the last gate, or 0 if the pairs fix no pose. The solver keeps the last step's factor."""
    gate, rows, system = tuning.GATE * widest, _rows_for(len(pairs)), solver.system
    for _ in range(tuning.ITERATIONS):
        linearise(pose, pairs, solver.depth_sigma, rows)
        gate = _weigh(pairs, widest, gate, rows)
        normal_equations(rows, solver.sums, system)
        for i in range(6):
            system[i, i] += _LEAST_INFORMATION
        if not solve(system, solver.motion):
            return 0.0
        move(pose, solver.motion, 0)
        gain = 0.0
        for i in range(6):
            gain += system[RESIDUAL, i] ** 2
        if gain < tuning.SETTLED:
            break
    return gate


@kernel
def fit_pose(
    landmarks: ndarray, observations: ndarray, links: ndarray, guesses: ndarray, sensor: Sensor
) -> tuple[float, ndarray, ndarray, ndarray, ndarray, int, int, int]:
    """Fit the pose that leads from the landmarks' frame to the camera's. It should be within 40 degrees of a guess.

    Returns the inliers' share of the votes, and then the fields of a `PoseFit` but for its links.
    """
    # An exact rotation, or its rounding would triple with each frame that starts from the last one's pose.
    motion = empty(6, np.float64)
    to_motion(guesses[0], motion)
    base = from_motion(motion)
    pairs, places, voters = pair_up(landmarks, observations, links, base, sensor)
    covariance, errors = zeros((6, 6), np.float64), empty((len(links), len(ERRORS)), np.float64)
    inliers, size, blocks = zeros(len(links), np.bool_), RESIDUAL + 1, (voters + LANES - 1) // LANES
    if voters < 3:
        return 0.0, covariance, covariance, inliers, errors, 0, 0, 0
    sums, system = zeros((size, size, LANES), np.float32), zeros((size, size), np.float64)
    solver, precisions = _Solver(sums, system, motion, sensor.depth_sigma), splat(F32x16, 0)
    for block in range(blocks):
        precisions += field(pairs, block, PAIR.precision)
    widest = max((tuning.WIDEST_PIXELS / sensor.focal * float_total(precisions) / voters) ** 2, 1.0)
    pose = _consensus(pairs, voters, guesses, base, solver)
    gate = _refine(pairs[:blocks], widest, solver, pose)
    invert_factored(system, covariance)
    linearise(pose, pairs[blocks:], sensor.depth_sigma, _rows_for(0))
    linked, outliers, votes, agreeing, total = 0, 0, 0, 0.0, 0.0
    for row in range(len(links)):
        errors[row, ERRORS.image] = errors[row, ERRORS.depth] = np.inf
        if places[row] >= 0:
            block, lane = places[row] // LANES, places[row] % LANES
            errors[row, ERRORS.image] = pairs[block, PAIR.image, lane]
            errors[row, ERRORS.depth] = pairs[block, PAIR.depth, lane]
            inlier = inliers[row] = errors[row, ERRORS.image] < gate
            linked, outliers, vote = linked + 1, outliers + (not inlier), pairs[block, PAIR.vote, lane]
            if block < blocks:
                votes, agreeing, total = votes + inlier, agreeing + inlier * vote, total + vote
    return agreeing / total, product(pose, base), covariance, inliers, errors, votes, linked, outliers
