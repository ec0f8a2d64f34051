"""Finds left keypoints in the right image, which needs neither keypoints nor rectifying.

A keypoint starts from its track's last disparity, or else from a search along its epipolar curve. The patch is then
aligned in both directions, so that an error of the calibration across the curve does not leak into the disparity.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LEVEL, PATCH_BYTES, PATCH_SIDE, PyramidBuffers
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.tracking.alignment import JOB_DTYPE, begin, refine, workspace
from beblid_ros.kernels.tracking.cutting import Cut, Warp, cut, extent, holds_patch, read_warp
from beblid_ros.kernels.tracking.follow import patch_level
from beblid_ros.kernels.vector import I16x16, I32x8, U8x16, convert, load, multiply_pairs, splat, total

_SEARCH_LEVEL = 4
# The search compares this many of a patch's middle rows.
_ROWS = 8
_MOST_POSITIONS, _CHUNK = 1024, 128
# In squared correlation: the least that is worth aligning, and how near the best a rival is. So many are aligned.
_LEAST_SCORE, _CLOSE_SCORE, _MOST_GUESSES = 0.3, 0.25, 4
# Beyond this, the table has left the part of the view that both cameras see.
_MOST_WARP = 8.0
# Frames between searches, for a track without a disparity and for one whose disparity may be a repeated texture's.
_RETRY, _RECHECK = 6, 32
# A fit counts up to the first misfit, and needs no search up to the second, or thrice the track's own.
_MOST_MISFIT, _TRUSTED_MISFIT = 0.25, 0.1


class Curves(NamedTuple):
    """`table[row, column, step]` is the right pixel, as x + iy, of a left pixel on a grid, at a disparity."""

    table: ndarray
    grid_pixels: float
    step_pixels: float


@inline
def _node(table: ndarray, row: int, column: int, at: int, share: float) -> complex:
    return table[row, column, at] + (table[row, column, at + 1] - table[row, column, at]) * share


@step
def _right_of(curves: Curves, x: float, y: float, disparity: float) -> tuple[complex, complex, complex]:
    """Return the right pixel of a left one, and how it moves with x and with y."""
    table, x, y, disparity = (
        curves.table,
        x / curves.grid_pixels,
        y / curves.grid_pixels,
        disparity / curves.step_pixels,
    )
    row, column, at = (
        bucket(y, table.shape[0] - 1),
        bucket(x, table.shape[1] - 1),
        bucket(disparity, table.shape[2] - 1),
    )
    a, b = _node(table, row, column, at, disparity - at), _node(table, row, column + 1, at, disparity - at)
    c, d = _node(table, row + 1, column, at, disparity - at), _node(table, row + 1, column + 1, at, disparity - at)
    upper, lower = a + (b - a) * (x - column), c + (d - c) * (x - column)
    across = b - a + (d - c - b + a) * (y - row)
    return (
        upper + (lower - upper) * (y - row),
        across * (1 / curves.grid_pixels),
        (lower - upper) * (1 / curves.grid_pixels),
    )


@step
def _search(
    left: PyramidBuffers,
    right: PyramidBuffers,
    curves: Curves,
    x: float,
    y: float,
    warp: Warp,
    patch: ndarray,
    scratch: ndarray,
    scores: ndarray,
    guesses: ndarray,
) -> int:
    """Put the disparities that correlate best on a coarse level in `guesses`, and return how many."""
    level, levels = np.int64(_SEARCH_LEVEL), right.levels
    while level and not (holds_patch(left.levels, level) and holds_patch(levels, level)):
        level -= 1
    scale, stride, area = LEVEL_SCALES[level], levels[level, LEVEL.stride], 16 * _ROWS
    off_x, off_y, _ = cut(left, level, x, y, warp, patch, np.int64(0), scratch)
    first, ones = (PATCH_SIDE - _ROWS) // 2 * PATCH_SIDE + 1, splat(I16x16, 1)
    sums, squares = splat(I16x16, 0), splat(I32x8, 0)
    for row in range(_ROWS):
        ours = convert(I16x16, load(U8x16, patch, first + row * PATCH_SIDE))
        sums, squares = sums + ours, squares + multiply_pairs(ours, ours)
    our_sum = np.int64(total(sums))
    our_spread = area * np.int64(total(squares)) - our_sum * our_sum + 1
    per_step = min(np.int64(curves.step_pixels / scale) + 1, _MOST_POSITIONS // curves.table.shape[2])
    count, end = 0, _right_of(curves, x, y, 0.0)[0]
    for segment in range(1, curves.table.shape[2]):
        start, end = end, _right_of(curves, x, y, segment * curves.step_pixels)[0]
        corner = (start + (0.5 + 0.5j)) * (1 / scale) - complex(off_x + 7.5, off_y + (_ROWS - 1) / 2)
        advance = (end - start) * (1 / (scale * per_step))
        for _ in range(per_step):
            scores[count] = 0
            if (
                -1 <= corner.real < levels[level, LEVEL.width] - 14
                and 0 <= corner.imag < levels[level, LEVEL.height] - _ROWS + 1
            ):
                column = min(max(np.int64(corner.real), 0), levels[level, LEVEL.width] - 16)
                at = levels[level, LEVEL.offset] + np.int64(corner.imag) * stride + column
                sums, squares, products = splat(I16x16, 0), splat(I32x8, 0), splat(I32x8, 0)
                for row in range(_ROWS):
                    theirs = convert(I16x16, load(U8x16, right.pixels, at + row * stride))
                    products += multiply_pairs(theirs, convert(I16x16, load(U8x16, patch, first + row * PATCH_SIDE)))
                    sums, squares = sums + theirs, squares + multiply_pairs(theirs, theirs)
                their_sum = np.int64(total(multiply_pairs(sums, ones)))
                shared = np.float32(area * np.int64(total(products)) - our_sum * their_sum)
                scores[count] = shared * abs(shared) / np.float32(area * np.int64(total(squares)) - their_sum**2 + 1)
            corner, count = corner + advance, count + 1
    floor = _LEAST_SCORE * our_spread
    for rank in range(len(guesses)):
        best = 0
        for at in range(count):
            best = at if scores[at] > scores[best] else best
        if not scores[best] > floor:
            return rank
        guesses[rank], floor = (
            best * curves.step_pixels / per_step,
            max(floor, scores[best] - _CLOSE_SCORE * our_spread),
        )
        for direction in (-1, 1):
            at, above = best + direction, scores[best]
            while 0 <= at < count and 0 < scores[at] <= above:
                above, scores[at], at = scores[at], 0, at + direction
        scores[best] = 0
    return len(guesses)


@inline
def _warp_at(curves: Curves, track: Any) -> Warp:
    """Return the warp between the cameras for a surface that faces them."""
    disparity = track.disparity if track.disparity == track.disparity else 0.0
    _, across, down = _right_of(curves, np.float64(track.x), np.float64(track.y), np.float64(disparity))
    scale = 1 / (across.real * down.imag - down.real * across.imag)
    return Warp(down.imag * scale - 1, -down.real * scale, -across.imag * scale, across.real * scale - 1)


@step
def _make_jobs(
    left: PyramidBuffers,
    right: PyramidBuffers,
    curves: Curves,
    tracks: ndarray,
    slots: ndarray,
    rows: ndarray,
    patches: ndarray,
    jobs: ndarray,
    scratch: ndarray,
) -> int:
    """List a job for each row that is due, starting at its last disparity, or at NaN."""
    count = 0
    for row in rows:
        track = tracks[slots[row]]
        x, y, level = np.float64(track.x), np.float64(track.y), patch_level(track)
        due = track.disparity == track.disparity or track.age < 2 or (track.id + track.age) % _RETRY == 0
        if due and holds_patch(left.levels, level) and holds_patch(right.levels, level):
            warp, job = _warp_at(curves, track), jobs[count]
            if extent(warp) < _MOST_WARP:
                patch = cut(left, level, x, y, warp, patches, count * PATCH_BYTES, scratch)
                # A surface that has grown has come nearer.
                rate = read_warp(track.warp_rate)
                disparity = track.disparity / max(1 + (rate.xx if abs(rate.xx) < abs(rate.yy) else rate.yy), 0.5)
                sheared = Warp(patch.warp.xx, np.float64(track.shear), patch.warp.yx, patch.warp.yy)
                patch = Cut(patch.offset_x, patch.offset_y, sheared if disparity == disparity else patch.warp)
                begin(job, count * PATCH_BYTES, level, patch, _right_of(curves, x, y, np.float64(disparity))[0])
                job.owner, count = row, count + 1
    return count


@step
def _choose(job: Any, rivals: ndarray, track: Any, out: ndarray) -> None:
    """Take the best of a job and its rivals if it is clearly that."""
    best, second = job, 1.0
    for at in range(len(rivals)):
        rival = rivals[at]
        if not abs(rival.x - best.x) + abs(rival.y - best.y) < 1:
            second = min(second, max(rival.misfit, best.misfit))
            best = rival if rival.misfit < best.misfit else best
    if best.misfit < min(_MOST_MISFIT, 0.6 * second - 0.005) and best.variance < np.inf:
        out[job.owner, 0], out[job.owner, 1], track.shear = (
            best.x,
            best.y,
            min(max(read_warp(best.warp).xy, -0.25), 0.25),
        )


@kernel
def find_right(
    left: PyramidBuffers,
    right: PyramidBuffers,
    curves: Curves,
    tracks: ndarray,
    slots: ndarray,
    rows: ndarray,
    out: ndarray,
) -> None:
    """Set these `rows` of `out` to the right pixel of the track in their slot, where there is one."""
    work, scores, guesses = workspace(), np.empty(_MOST_POSITIONS, np.float32), np.empty(_MOST_GUESSES)
    patches, coarse_patch = np.empty(_CHUNK * PATCH_BYTES, np.uint8), np.empty(PATCH_BYTES, np.uint8)
    jobs, rivals = np.empty(_CHUNK, JOB_DTYPE), np.empty(_CHUNK * _MOST_GUESSES, JOB_DTYPE)
    order, ends = np.empty(len(rivals), np.int64), np.zeros(_CHUNK + 1, np.int64)
    for first in range(0, len(rows), _CHUNK):
        count, known = (
            _make_jobs(left, right, curves, tracks, slots, rows[first : first + _CHUNK], patches, jobs, work.scratch),
            0,
        )
        for at in range(count):
            order[known] = at
            known += jobs[at].start_x == jobs[at].start_x
        refine(right, patches, jobs, order[:known], work)
        end = 0
        for at in range(count):
            job, track = jobs[at], tracks[slots[jobs[at].owner]]
            doubtful = job.misfit > _TRUSTED_MISFIT and (job.misfit > _MOST_MISFIT or job.misfit > 3 * track.misfit)
            if doubtful or (track.id + track.age) % _RECHECK == 0:
                x, y, warp = np.float64(track.x), np.float64(track.y), _warp_at(curves, track)
                for guess in range(
                    _search(left, right, curves, x, y, warp, coarse_patch, work.scratch, scores, guesses)
                ):
                    start = _right_of(curves, x, y, guesses[guess])[0]
                    if not abs(start.real - job.x) + abs(start.imag - job.y) < 2.5 * LEVEL_SCALES[job.level]:
                        patch = Cut(np.float64(job.offset_x), np.float64(job.offset_y), read_warp(job.start_warp))
                        begin(rivals[end], np.int64(job.at), np.int64(job.level), patch, start)
                        order[end], end = end, end + 1
            ends[at + 1] = end
        refine(right, patches, rivals, order[:end], work)
        for at in range(count):
            _choose(jobs[at], rivals[ends[at] : ends[at + 1]], tracks[slots[jobs[at].owner]], out)
