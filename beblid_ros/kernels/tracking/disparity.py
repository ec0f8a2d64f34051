"""Finds left keypoints in the right image, which needs neither keypoints nor rectifying.

A keypoint starts from its track's last disparity, or else from a sweep along its epipolar curve. The patch is then
aligned in both directions, so that an error of the calibration across the curve does not leak into the disparity.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import ANSWER, NO_TRACK, PATCH_BYTES, PyramidBuffers
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.posting import Share, posted, span
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.tracking.alignment import JOB_DTYPE, begin, refine, workspace
from beblid_ros.kernels.tracking.curves import CURVE_FLOATS, Curves, pixel_on, trace, warp_on
from beblid_ros.kernels.tracking.cutting import Cut, Warp, ask_for, cut, extent, holds_patch, patch_level, read_warp
from beblid_ros.kernels.tracking.motion import Grid, cell_of
from beblid_ros.kernels.tracking.sweep import MOST_GUESSES, MOST_POSITIONS, Sweep, sweep

# All that the search needs of a row and its track, so that it can run while the tracks move on.
QUERY_DTYPE = np.dtype(
    [
        *((name, "<i4") for name in ("row", "level")),
        # `disparity` is the one to expect, or NaN. A fit up to `trusted_misfit` needs no sweep.
        *((name, "<f4") for name in ("x", "y", "disparity", "trusted_misfit", "shear")),
    ]
)
_SWEEP_LEVEL = 4
_CHUNK = 64
# Beyond this, the table has left the part of the view that both cameras see.
_MOST_WARP = 8.0
# Frames between sweeps, for a track without a disparity and for one whose disparity may be a repeated texture's.
_RETRY, _RECHECK = 6, 32
# A fit counts up to the first misfit, and needs no sweep up to the second, or thrice the track's own.
_MOST_MISFIT, _TRUSTED_MISFIT = 0.25, 0.1
_MOST_SHEAR = 0.25


@inline
def _is_due(tracks: ndarray, slot: int) -> bool:
    if slot == NO_TRACK:
        return True
    track = tracks[slot]
    return (track.disparity == track.disparity) | (track.age == 0) | ((track.id + track.age) % _RETRY == 0)


@kernel
def list_queries(tracks: ndarray, slots: ndarray, keypoints: ndarray, grid: Grid, queries: ndarray) -> int:
    """Write a query for each row that is due, and return how many. Each leaves the next one's pixels in the cache."""
    cells, starts = empty(len(slots), np.int64), zeros(grid.columns * grid.rows + 2, np.int64)
    for row in range(len(slots)):
        cells[row] = cell_of(grid, keypoints[row]) if _is_due(tracks, slots[row]) else len(starts) - 2
        starts[cells[row] + 1] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    count = starts[len(starts) - 2]
    for row in range(len(slots)):
        query, keypoint = queries[starts[cells[row]]], keypoints[row]
        starts[cells[row]] += 1
        query.row, query.level, query.x, query.y = row, patch_level(keypoint), keypoint.x, keypoint.y
        query.disparity, query.trusted_misfit, query.shear = np.nan, _TRUSTED_MISFIT, 0.0
        if slots[row] != NO_TRACK:
            track = tracks[slots[row]]
            # A surface that has grown has come nearer.
            rate = read_warp(track.warp_rate)
            query.disparity = track.disparity / max(1 + (rate.xx if abs(rate.xx) < abs(rate.yy) else rate.yy), 0.5)
            trusted = min(max(3 * track.misfit, _TRUSTED_MISFIT), _MOST_MISFIT)
            query.trusted_misfit = trusted if (track.id + track.age) % _RECHECK else -1.0
            query.shear = track.shear
    return count


@inline
def _asks_the_same(one: Any, other: Any) -> bool:
    unknown = (one.disparity != one.disparity) & (other.disparity != other.disparity)
    place = (one.level == other.level) & (one.x == other.x) & (one.y == other.y)
    start = ((one.disparity == other.disparity) | unknown) & (one.shear == other.shear)
    return place & start & (one.trusted_misfit == other.trusted_misfit)


@kernel
def drop_repeats(
    queries: ndarray, slots: ndarray, earlier: ndarray, earlier_slots: ndarray, slot_count: int
) -> tuple[int, ndarray]:
    """Move the queries that no `earlier` one answers to the front. Return how many, and each row's source or -1."""
    by_slot, sources, count = np.full(slot_count, -1, np.int64), np.full(len(slots), -1, np.int64), 0
    for at in range(len(earlier)):
        by_slot[earlier_slots[earlier[at].row]] = at
    for at in range(len(queries)):
        query = queries[at]
        twin = -1 if slots[query.row] == NO_TRACK else by_slot[slots[query.row]]
        if twin >= 0 and _asks_the_same(query, earlier[twin]):
            sources[query.row] = earlier[twin].row
        else:
            queries[count], count = query, count + 1
    return count, sources


@kernel
def copy_answers(earlier: ndarray, sources: ndarray, answers: ndarray) -> None:
    for row in range(len(sources)):
        for column in range(len(ANSWER) if sources[row] >= 0 else 0):
            answers[row, column] = earlier[sources[row], column]


@inline
def _traced(curves: Curves, query: Any, curve: ndarray) -> Warp:
    trace(curves, np.float64(query.x), np.float64(query.y), curve)
    return warp_on(curve, query.disparity / curves.step_pixels if query.disparity == query.disparity else 0.0)


@step
def _make_jobs(
    left: PyramidBuffers, right: PyramidBuffers, curves: Curves, queries: ndarray, patches: ndarray, jobs: ndarray,
    curve: ndarray, scratch: ndarray,
) -> int:  # fmt: skip
    """List a job for each query that can have one, starting at its disparity, or at NaN."""
    count = 0
    for at in range(len(queries)):
        query, ahead = queries[at], queries[min(at + 2, len(queries) - 1)]
        ask_for(left, np.int64(ahead.level), np.float64(ahead.x), np.float64(ahead.y))
        level, warp = np.int64(query.level), _traced(curves, query, curve)
        if holds_patch(left.levels, level) and holds_patch(right.levels, level) and extent(warp) < _MOST_WARP:
            job = jobs[count]
            patch = cut(
                left,
                level,
                np.float64(query.x),
                np.float64(query.y),
                warp,
                np.bool_(True),
                patches,
                count * PATCH_BYTES,
                scratch,
            )
            begin(job, count * PATCH_BYTES, level, patch, pixel_on(curve, query.disparity / curves.step_pixels))
            if query.disparity == query.disparity:
                job.start_warp[1] = query.shear
            job.owner, count = at, count + 1
    return count


@step
def _choose(job: Any, rivals: ndarray, query: Any, out: ndarray) -> None:
    """Take the best of a job and its rivals if it is clearly that."""
    best, second = job, 1.0
    for at in range(len(rivals)):
        rival = rivals[at]
        if not abs(rival.x - best.x) + abs(rival.y - best.y) < 1:
            second = min(second, max(rival.misfit, best.misfit))
            best = rival if rival.misfit < best.misfit else best
    answer = out[query.row]
    if best.misfit < min(_MOST_MISFIT, 0.6 * second - 0.005) and best.variance < np.inf:
        answer[ANSWER.x], answer[ANSWER.y] = best.x, best.y
        answer[ANSWER.shear] = min(max(read_warp(best.warp).xy, -_MOST_SHEAR), _MOST_SHEAR)


@kernel
def find_right(
    share: Share, left: PyramidBuffers, right: PyramidBuffers, curves: Curves, queries: ndarray, out: ndarray
) -> None:
    """Set each query's row of `out` to its `ANSWER`, where there is one."""
    if posted(share):
        return
    work, curve, guesses = workspace(_MOST_MISFIT), empty(CURVE_FLOATS, np.float32), empty(MOST_GUESSES, np.float64)
    numbers, scores = empty((3, MOST_POSITIONS), np.int32), empty(MOST_POSITIONS, np.float32)
    room, level = Sweep(numbers[0], numbers[1], numbers[2], scores), np.int64(_SWEEP_LEVEL)
    while level and not (holds_patch(left.levels, level) and holds_patch(right.levels, level)):
        level -= 1
    patches, coarse_patch = empty(_CHUNK * PATCH_BYTES, np.uint8), empty(PATCH_BYTES, np.uint8)
    jobs, rivals = empty(_CHUNK, JOB_DTYPE), empty(_CHUNK * MOST_GUESSES, JOB_DTYPE)
    order, ends = empty(len(rivals), np.int64), zeros(_CHUNK + 1, np.int64)
    start, stop = span(share, len(queries))
    for first in range(start, stop, _CHUNK):
        chunk, known = queries[first : min(first + _CHUNK, stop)], 0
        count = _make_jobs(left, right, curves, chunk, patches, jobs, curve, work.scratch)
        for at in range(count):
            order[known] = at
            known += jobs[at].start_x == jobs[at].start_x
        refine(right, patches, jobs, order[:known], work)
        end = 0
        for at in range(count):
            job, query = jobs[at], chunk[jobs[at].owner]
            if job.misfit > query.trusted_misfit:
                x, y, warp = np.float64(query.x), np.float64(query.y), _traced(curves, query, curve)
                patch = cut(left, level, x, y, warp, np.bool_(False), coarse_patch, np.int64(0), work.scratch)
                for guess in range(sweep(right, level, coarse_patch, patch, curve, curves.step_pixels, room, guesses)):
                    pixel = pixel_on(curve, guesses[guess])
                    if not abs(pixel.real - job.x) + abs(pixel.imag - job.y) < 2.5 * LEVEL_SCALES[job.level]:
                        patch = Cut(np.float64(job.offset_x), np.float64(job.offset_y), read_warp(job.start_warp))
                        begin(rivals[end], np.int64(job.at), np.int64(job.level), patch, pixel)
                        order[end], end = end, end + 1
            ends[at + 1] = end
        refine(right, patches, rivals, order[:end], work)
        for at in range(count):
            _choose(jobs[at], rivals[ends[at] : ends[at + 1]], chunk[jobs[at].owner], out)
