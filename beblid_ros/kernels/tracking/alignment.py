"""Sub-pixel alignment of patches: inverse-compositional Lucas-Kanade (Baker and Matthews, 2004).

Gain and offset are projected out, so exposure does not matter. A patch's deformation is estimated in turns with its
position, which costs far less than one solve for both. Eight patches go together, one in each lane, because alone each
would wait for its own arithmetic.

A job is a record of `JOB_DTYPE`. It keeps the best fit of all its attempts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import float32, int32
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, inline, step
from beblid_ros.kernels.layouts import LEVEL, PyramidBuffers
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.pyramid import LEVEL_SCALES, LEVEL_SHRINKS, to_image
from beblid_ros.kernels.tracking.cutting import Cut, ask_for, read_warp, write_warp
from beblid_ros.kernels.tracking.sums import (
    I1,
    II,
    LANES,
    MEAN_SQUARE,
    MOMENT,
    ROOM,
    SAMPLES,
    SIDE,
    SUM_WORDS,
    SUMS,
    T1,
    TI,
    TT,
    WEIGHT,
    X1,
    XI,
    XT,
    XX,
    XY,
    Y1,
    YI,
    YT,
    YY,
    sum_image,
    sum_residual,
    sum_template,
    summed,
)
from beblid_ros.kernels.vector import (
    F32x8,
    I32x8,
    Lanes,
    convert,
    load,
    lowest_bit,
    mask_bits,
    select,
    splat,
    square_root,
    store,
)

JOB_DTYPE = np.dtype(
    [
        # Where the patch lies in its array, the level that it is for, and whose it is.
        *((name, "<i4") for name in ("at", "level", "owner")),
        # As in `Cut`, and where to start, in the image's pixels.
        *((name, "<f4") for name in ("offset_x", "offset_y", "start_x", "start_y")),
        # The fit. `misfit` is the share of the image's variance there that the patch leaves unexplained: 1 without a
        # fit. `variance` is the position's, in its weakest direction and the level's pixels: infinite if it is unsure.
        *((name, "<f4") for name in ("x", "y", "misfit", "variance")),
        *((name, "<f4", (4,)) for name in ("start_warp", "warp")),
    ]
)
# Last steps, in a level's pixels, of a coarse search and of a fine one. What remains is a small part of that.
_ROUGH, _PRECISE = 0.6, 0.25
# A fit that is worse than this is tried again if its warp has changed by that much.
_GOOD_FIT, _NOTABLE_WARP = 0.005, 0.03
# An edge has no position along itself, though its noise alone gives it a variance of 0.017 there. So the limit starts
# below that, and grows with the weak direction's share of the gradients.
_EDGE_VARIANCE, _ROUND_VARIANCE, _MOST_VARIANCE = 0.008, 0.15, 0.05
# At each step, how far above the most that counts a misfit may be before the patch is taken not to be there.
_LEEWAY = np.array([0.6, 0.45, 0.3, 0.2, 0.1, 0.1], np.float32)
_HALF = (SIDE - 1) / 2
# Rows of `lanes`, through which values pass between a single patch and the vectors. Positions are top left.
_LEFT, _TOP, _LAST_LEFT, _LAST_TOP, _MISFIT, _VARIANCE, _WARP = (row * LANES for row in range(7))
# Rows of `numbers`, which are whole. The first two serve `sum_image`, and the rest `sum_residual`.
_LEFT_16, _TOP_16, _GAIN, _OFFSET, _MOVE_X, _MOVE_Y, _NUMBERS = (row * LANES for row in range(7))


class Workspace(NamedTuple):
    scratch: ndarray
    sums: ndarray
    lanes: ndarray
    numbers: ndarray
    most_misfit: float


@allocating
def workspace(most_misfit: float) -> Workspace:
    sums, numbers = zeros(SUMS, np.int32), empty(_NUMBERS, np.int32)
    lanes = zeros(_WARP + 4 * LANES, np.float32)
    return Workspace(empty(LANES * ROOM, np.int16), sums, lanes, numbers, most_misfit)


@inline
def begin(job: Any, at: int, level: int, patch: Cut, start: complex) -> None:
    job.at, job.level, job.offset_x, job.offset_y = at, level, patch.offset_x, patch.offset_y
    job.start_x, job.start_y, job.x, job.y, job.misfit, job.variance = start.real, start.imag, np.inf, np.inf, 1, np.inf
    write_warp(job.start_warp, patch.warp)


class _Template(NamedTuple):
    """Means, the gradients' parts along t, and the Hessian [[a, b], [b, c]] of what is left of them."""

    mean_x: Lanes
    mean_y: Lanes
    mean_t: Lanes
    x_per_t: Lanes
    y_per_t: Lanes
    per_tt: Lanes
    a: Lanes
    b: Lanes
    c: Lanes


@inline
def _sum(sums: ndarray, row: int) -> Lanes:
    return convert(F32x8, summed(sums, row))


@inline
def _limited(values: Lanes, limit: float) -> Lanes:
    """NaN becomes -limit."""
    return select(values > -limit, select(values < limit, values, limit), -limit)


@inline
def _template(sums: ndarray) -> _Template:
    x1, y1, t1 = _sum(sums, X1), _sum(sums, Y1), _sum(sums, T1)
    mean_x, mean_y, mean_t = x1 * (1 / WEIGHT), y1 * (1 / WEIGHT), t1 * (1 / WEIGHT)
    per_tt = splat(F32x8, 1) / (_sum(sums, TT) - mean_t * t1 + 100)
    xt, yt = _sum(sums, XT) - mean_x * t1, _sum(sums, YT) - mean_y * t1
    a, c = _sum(sums, XX) - mean_x * x1 - xt * xt * per_tt + 10, _sum(sums, YY) - mean_y * y1 - yt * yt * per_tt + 10
    b = _sum(sums, XY) - mean_x * y1 - xt * yt * per_tt
    return _Template(mean_x, mean_y, mean_t, xt * per_tt, yt * per_tt, per_tt, a, b, c)


@inline
def _iterate(
    image: PyramidBuffers, jobs: ndarray, rows: ndarray, t: _Template, tolerance: float, work: Workspace
) -> int:
    """Move each lane until it rests. Returns a bit for each that does, with its results in the workspace."""
    scratch, sums, lanes, numbers, _ = work
    left, top, per_determinant = (
        load(F32x8, lanes, _LEFT),
        load(F32x8, lanes, _TOP),
        splat(F32x8, 1) / (t.a * t.c - t.b * t.b),
    )
    active, rested = (1 << len(rows)) - 1, 0
    i1 = gain = move_x = move_y = unexplained = variance = splat(F32x8, 1)
    for leeway in _LEEWAY:
        inside = (
            (left >= 0) & (left < load(F32x8, lanes, _LAST_LEFT)) & (top >= 0) & (top < load(F32x8, lanes, _LAST_TOP))
        )
        active &= mask_bits(inside)
        left_16, top_16 = (
            convert(I32x8, select(inside, left, 0) * 16 + 0.5),
            convert(I32x8, select(inside, top, 0) * 16 + 0.5),
        )
        store(numbers, _LEFT_16, left_16)
        store(numbers, _TOP_16, top_16)
        waiting = active
        while waiting:
            lane, waiting = lowest_bit(waiting), waiting & (waiting - 1)
            x, y, level = (
                load(int32, numbers, _LEFT_16 + lane),
                load(int32, numbers, _TOP_16 + lane),
                jobs[rows[lane]].level,
            )
            stride = image.levels[level, LEVEL.stride]
            at = image.levels[level, LEVEL.offset] + (y >> 4) * stride + (x >> 4)
            sum_image(image.pixels, at, stride, x & 15, y & 15, lane, scratch, sums)
        # A lane that has come to rest keeps its sums and its place, and so gets the same results again.
        i1 = _sum(sums, I1)
        variance, shared = _sum(sums, II) - i1 * i1 * (1 / WEIGHT) + 400, _sum(sums, TI) - t.mean_t * i1
        pull_x, pull_y = (
            _sum(sums, XI) - t.mean_x * i1 - t.x_per_t * shared,
            _sum(sums, YI) - t.mean_y * i1 - t.y_per_t * shared,
        )
        move_x, move_y = (
            (t.c * pull_x - t.b * pull_y) * per_determinant,
            (t.a * pull_y - t.b * pull_x) * per_determinant,
        )
        unexplained = variance - shared * shared * t.per_tt - move_x * pull_x - move_y * pull_y
        gain = splat(F32x8, 1) / square_root(variance * t.per_tt)
        move_x, move_y = _limited(move_x * gain, 3.0), _limited(move_y * gain, 3.0)
        moving = move_x * move_x + move_y * move_y >= tolerance * tolerance
        active &= mask_bits((shared > 0) & (unexplained <= variance * (work.most_misfit + leeway)))
        rested, active = rested | active & ~mask_bits(moving), active & mask_bits(moving)
        next_left, next_top = convert(F32x8, left_16) * (1 / 16) - move_x, convert(F32x8, top_16) * (1 / 16) - move_y
        store(lanes, _LEFT, next_left)
        store(lanes, _TOP, next_top)
        left, top = select(moving, next_left, left), select(moving, next_top, top)
        if not active:
            break
    # Twice the inverse Hessian's greater eigenvalue. Rounding to bytes is the least noise there can be.
    weakest = (t.a + t.c + square_root((t.a - t.c) * (t.a - t.c) + t.b * t.b * 4)) * per_determinant
    noise = unexplained * gain * gain
    spread = weakest * select(noise > WEIGHT / 3, noise, WEIGHT / 3) * (0.5 / SAMPLES)
    limit = _limited(splat(F32x8, 2 * _ROUND_VARIANCE) / (weakest * (t.a + t.c)) + _EDGE_VARIANCE, _MOST_VARIANCE)
    store(lanes, _VARIANCE, select((spread <= limit) & (spread > 0), spread, np.inf))
    store(lanes, _MISFIT, unexplained / variance)
    gain = _limited(gain * 2, 7.9)
    offset = t.mean_t * 2 + (t.mean_x * move_x + t.mean_y * move_y) * 2 - gain * i1 * (1 / WEIGHT)
    store(numbers, _GAIN, convert(I32x8, gain * 4096))
    store(numbers, _OFFSET, convert(I32x8, _limited(offset, 9000.0) + 9000.9) - 9000)
    store(numbers, _MOVE_X, convert(I32x8, move_x * 64))
    store(numbers, _MOVE_Y, convert(I32x8, move_y * 64))
    return rested


@inline
def _warp_steps(t: _Template, rested: int, work: Workspace) -> None:
    """Find the change of warp that the last residuals ask for, taking the gradients to lie evenly in the patch."""
    scratch, sums, lanes, numbers, _ = work
    while rested:
        lane, rested = lowest_bit(rested), rested & (rested - 1)
        gain, offset = load(int32, numbers, _GAIN + lane), load(int32, numbers, _OFFSET + lane)
        move_x, move_y = load(int32, numbers, _MOVE_X + lane), load(int32, numbers, _MOVE_Y + lane)
        sum_residual(gain, offset, move_x, move_y, lane, scratch, sums)
    # The Hessian is stiffened, so that a weak direction stays put.
    a, c = t.a + (t.a + t.c) * 0.1, t.c + (t.a + t.c) * 0.1
    scale = splat(F32x8, 0.25 / MEAN_SQUARE) / (a * c - t.b * t.b)
    for axis in range(2):
        of_x, of_y = _sum(sums, MOMENT + axis * SUM_WORDS), _sum(sums, MOMENT + (2 + axis) * SUM_WORDS)
        store(lanes, _WARP + axis * LANES, _limited((c * of_x - t.b * of_y) * scale, 0.1))
        store(lanes, _WARP + (2 + axis) * LANES, _limited((a * of_y - t.b * of_x) * scale, 0.1))


@step
def align(image: PyramidBuffers, patches: ndarray, jobs: ndarray, rows: ndarray, precise: bool, work: Workspace) -> int:
    """Make one attempt at these `rows` of `jobs`. A `precise` one finds a better warp too.

    Moves the rows for which that warp is worth another attempt to the front, makes them ready for it, and counts them.
    """
    lanes, again = work.lanes, 0
    for first in range(0, len(rows), LANES):
        batch = rows[first : first + LANES]
        for lane in range(len(batch)):
            job = jobs[batch[lane]]
            ask_for(image, np.int64(job.level), np.float64(job.start_x), np.float64(job.start_y))
            sum_template(patches, np.int64(job.at), read_warp(job.start_warp), lane, work.scratch, work.sums)
            shrink = LEVEL_SHRINKS[job.level]
            store(lanes, _LEFT + lane, to_image(job.start_x, shrink) - job.offset_x - _HALF)
            store(lanes, _TOP + lane, to_image(job.start_y, shrink) - job.offset_y - _HALF)
            store(lanes, _LAST_LEFT + lane, image.levels[job.level, LEVEL.width] - SIDE - 0.1)
            store(lanes, _LAST_TOP + lane, image.levels[job.level, LEVEL.height] - SIDE - 0.1)
        template = _template(work.sums)
        rested = _iterate(image, jobs, batch, template, _PRECISE if precise else _ROUGH, work)
        _warp_steps(template, rested if precise else 0, work)
        while rested:
            lane, rested = lowest_bit(rested), rested & (rested - 1)
            row, misfit, change = batch[lane], load(float32, lanes, _MISFIT + lane), float32(0)
            job = jobs[row]
            if misfit < job.misfit:
                job.x = to_image(load(float32, lanes, _LEFT + lane) + job.offset_x + _HALF, LEVEL_SCALES[job.level])
                job.y = to_image(load(float32, lanes, _TOP + lane) + job.offset_y + _HALF, LEVEL_SCALES[job.level])
                job.misfit, job.variance = misfit, load(float32, lanes, _VARIANCE + lane)
                for part in range(4):
                    move = load(float32, lanes, _WARP + part * LANES + lane)
                    job.warp[part] = job.start_warp[part] = job.start_warp[part] + move
                    change = max(change, abs(move))
                job.start_x, job.start_y, rows[again] = job.x, job.y, row
                again += (change > _NOTABLE_WARP) & (misfit > _GOOD_FIT)
    return again


@step
def refine(image: PyramidBuffers, patches: ndarray, jobs: ndarray, rows: ndarray, work: Workspace) -> None:
    """Align precisely, and again where the warp turns out to matter. This overwrites `rows`."""
    count = len(rows)
    for _ in range(2):
        count = align(image, patches, jobs, rows[:count], np.bool_(True), work)
