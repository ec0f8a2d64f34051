"""Carries tracks into a new frame by aligning their patches.

A track keeps the patch of an earlier frame for as long as that fits, so that errors do not add up.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, inline, kernel, step
from beblid_ros.kernels.layouts import LEVEL, PATCH_BYTES, PyramidBuffers
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.posting import Share, posted, span
from beblid_ros.kernels.pyramid import LEVEL_SCALES, to_image
from beblid_ros.kernels.tracking.alignment import JOB_DTYPE, Workspace, align, begin, refine, workspace
from beblid_ros.kernels.tracking.cutting import (
    Cut,
    Warp,
    added,
    ask_for,
    cut,
    extent,
    holds_patch,
    inside,
    patch_level,
    read_warp,
    write_warp,
)
from beblid_ros.kernels.vector import prefetch

# A coarse search descends this many levels at a time, which about halves the pixels' width.
_LEVEL_STEP = 3
# So many tracks go through all steps together, which keeps their pixels in the cache.
_CHUNK = 64
# A fit counts up to this misfit.
_MOST_MISFIT = 0.4
# A fit is trusted without a coarse search up to this misfit, or twice its last, and this far from its start.
_TRUSTED_MISFIT, _TRUSTED_PIXELS = 0.15, 2.5
# A patch is cut anew once it has deformed by this much, or its misfit has grown by this factor and margin.
_MOST_WARP, _MISFIT_FACTOR, _MISFIT_MARGIN = 0.12, 1.2, 0.003
# A track's rate of deformation takes this share of each innovation, and otherwise fades by that share.
_RATE_GAIN, _RATE_FADE = 0.5, 0.1
# An innovation in the warp shows a patch that is not one rigid surface. It counts as an error at this distance.
_LEVER_PIXELS, _DOUBT_GAIN = 2.0, 0.3


@inline
def _warp_of(gain: complex) -> Warp:
    """Return the warp of a view that has turned and zoomed."""
    inverse = gain.conjugate() * (1 / (gain.real**2 + gain.imag**2))
    return Warp(inverse.real - 1, -inverse.imag, inverse.imag, inverse.real - 1)


@inline
def _position(point: Any) -> complex:
    return np.complex128(complex(point.x, point.y))


@inline
def _change(track: Any, view: Warp) -> Warp:
    """Return how a track's patch should deform in this frame."""
    return added(view, read_warp(track.warp_rate), 1.0)


@inline
def _in_view(levels: ndarray, track: Any) -> bool:
    x, y = track.x + track.flow_x, track.y + track.flow_y
    return (x >= 0) & (x < levels[0, LEVEL.width]) & (y >= 0) & (y < levels[0, LEVEL.height])


@inline
def _needs_patch(track: Any, view: Warp) -> bool:
    """Only a track of the last frame has an image to be cut from."""
    return not track.missed and (
        track.stale or extent(added(read_warp(track.warp), _change(track, view), 1.0)) > _MOST_WARP
    )


@inline
def _ask_ahead(last: PyramidBuffers, tracks: ndarray, patches: ndarray, slots: ndarray, at: int, view: Warp) -> None:
    """Start to fetch what the tracks after slots[at] will need: first a record, and later the pixels that it names."""
    far, near = slots[min(at + 6, len(slots) - 1)], slots[min(at + 2, len(slots) - 1)]
    prefetch(tracks, far)
    prefetch(tracks, far + 1)
    for line in range(0, PATCH_BYTES, 64):
        prefetch(patches, near * PATCH_BYTES + line)
    if _needs_patch(tracks[near], view):
        ask_for(last, patch_level(tracks[near]), np.float64(tracks[near].x), np.float64(tracks[near].y))


@step
def _make_jobs(
    last: PyramidBuffers, tracks: ndarray, patches: ndarray, slots: ndarray, view: Warp, anywhere: bool, jobs: ndarray,
    scratch: ndarray,
) -> int:  # fmt: skip
    """Renew the patches that need it, and list a job for each track that has one and is in view or `anywhere`."""
    count = 0
    for index in range(len(slots)):
        _ask_ahead(last, tracks, patches, slots, index, view)
        slot = slots[index]
        track, at, tracks[slot].tried = tracks[slot], slot * PATCH_BYTES, True
        if not (anywhere or _in_view(last.levels, track)):
            continue
        start, change, level = _position(track), _change(track, view), patch_level(track)
        patch = Cut(np.float64(track.offset_x), np.float64(track.offset_y), added(read_warp(track.warp), change, 1.0))
        if _needs_patch(track, view) and holds_patch(last.levels, level):
            patch = cut(last, level, start.real, start.imag, change, np.bool_(True), patches, at, scratch)
            track.offset_x, track.offset_y, track.first_misfit = patch.offset_x, patch.offset_y, -1.0
            track.level, track.stale = level, False
        write_warp(track.warp, patch.warp)
        begin(jobs[count], at, np.int64(track.level), patch, start + complex(track.flow_x, track.flow_y))
        jobs[count].owner = slot
        count += not track.stale
    return count


@inline
def _inwards(levels: ndarray, level: int, goal: complex) -> complex:
    """Return the way from a position near a level's edge to one whose patch can stand for it."""
    scale = LEVEL_SCALES[level]
    x, y = to_image(goal.real, 1 / scale), to_image(goal.imag, 1 / scale)
    inner_x, inner_y = inside(levels, level, x, y)
    return complex(inner_x - x, inner_y - y) * (1.25 * scale)


@allocating
def _descend(
    last: PyramidBuffers,
    now: PyramidBuffers,
    tracks: ndarray,
    jobs: ndarray,
    rows: ndarray,
    view: Warp,
    coarsest: int,
    work: Workspace,
) -> None:
    """Improve the starts of these `rows` of `jobs`, on the levels from about `coarsest` down to above their own."""
    coarse, order = empty(len(rows), JOB_DTYPE), empty(len(rows), np.int64)
    patches, ways = empty(len(rows) * PATCH_BYTES, np.uint8), empty(len(rows), np.complex128)
    for steps in range(max(coarsest // _LEVEL_STEP, 1), 0, -1):
        count = 0
        for at, row in enumerate(rows):
            job, track, ahead = jobs[row], tracks[jobs[row].owner], jobs[rows[min(at + 2, len(rows) - 1)]]
            if steps == 1 or ahead.level + steps * _LEVEL_STEP <= coarsest:
                source = _position(tracks[ahead.owner])
                ask_for(last, ahead.level + steps * _LEVEL_STEP, source.real, source.imag)
            level, goal = job.level + steps * _LEVEL_STEP, np.complex128(complex(job.start_x, job.start_y))
            if (steps == 1 or level <= coarsest) and holds_patch(now.levels, level):
                way, warp = _inwards(now.levels, level, goal), _change(track, view)
                x = track.x + (1 + warp.xx) * way.real + warp.xy * way.imag
                y = track.y + (1 + warp.yy) * way.imag + warp.yx * way.real
                patch = cut(last, level, x, y, warp, np.bool_(False), patches, count * PATCH_BYTES, work.scratch)
                begin(coarse[count], count * PATCH_BYTES, level, patch, goal + way)
                coarse[count].owner, order[count], ways[count], count = row, count, way, count + 1
        align(now, patches, coarse, order[:count], np.bool_(False), work)
        for at in range(count):
            if coarse[at].misfit < 1:
                job = jobs[coarse[at].owner]
                job.start_x, job.start_y = coarse[at].x - ways[at].real, coarse[at].y - ways[at].imag


@step
def _doubtful(tracks: ndarray, jobs: ndarray, rows: ndarray) -> int:
    """List the jobs that are worth a coarse search, and put them back at their start."""
    count = 0
    for row in range(len(jobs)):
        job, track = jobs[row], tracks[jobs[row].owner]
        x, y = track.x + track.flow_x, track.y + track.flow_y
        far = max(abs(job.x - x), abs(job.y - y)) > _TRUSTED_PIXELS * LEVEL_SCALES[job.level]
        if (far or job.misfit > max(_TRUSTED_MISFIT, 2 * track.misfit)) and not track.missed:
            write_warp(job.start_warp, read_warp(track.warp))
            job.start_x, job.start_y, rows[count], count = x, y, row, count + 1
    return count


@step
def _accept(tracks: ndarray, jobs: ndarray, usual_misfit: float) -> None:
    for row in range(len(jobs)):
        job, track = jobs[row], tracks[jobs[row].owner]
        if (
            job.misfit < min(_TRUSTED_MISFIT + 2 * (track.misfit + usual_misfit), _MOST_MISFIT)
            and job.variance < np.inf
        ):
            innovation, rate = added(read_warp(job.warp), read_warp(track.warp), -1.0), read_warp(track.warp_rate)
            write_warp(track.warp, read_warp(job.warp))
            write_warp(track.warp_rate, added(added(rate, rate, -_RATE_FADE), innovation, _RATE_GAIN))
            track.found, track.flow_x, track.flow_y = True, job.x - track.x, job.y - track.y
            track.misfit, track.first_misfit = job.misfit, job.misfit if track.first_misfit < 0 else track.first_misfit
            track.stale = job.misfit > min(_MISFIT_FACTOR * track.first_misfit + _MISFIT_MARGIN, _TRUSTED_MISFIT)
            doubt = math.sqrt(job.variance) * LEVEL_SCALES[job.level] + _LEVER_PIXELS * extent(innovation)
            track.doubt += (doubt - track.doubt) * max(_DOUBT_GAIN, 1 / (track.age + 1))


@kernel
def follow(
    share: Share,
    last: PyramidBuffers,
    now: PyramidBuffers,
    tracks: ndarray,
    patches: ndarray,
    slots: ndarray,
    gain: complex,
    coarsest: int,
    usual_misfit: float,
) -> None:
    """Look for the tracks in `slots` where their flow puts them. Each that is `found` gets its true flow.

    `gain` is the view's turn and zoom since the last frame. The levels from `coarsest` are searched first. If that
    is 0, one coarser level is searched, and only when the patch does not fit at once. A fit that is much worse than
    the track's last and the frame's `usual_misfit` is taken for an occluder.
    """
    if posted(share):
        return
    work, view, flat = workspace(_MOST_MISFIT), _warp_of(gain), patches.reshape(patches.size)
    room, rows = empty(_CHUNK, JOB_DTYPE), empty(_CHUNK, np.int64)
    start, stop = span(share, len(slots))
    for first in range(start, stop, _CHUNK):
        chunk = slots[first : min(first + _CHUNK, stop)]
        count = _make_jobs(last, tracks, flat, chunk, view, coarsest > 0, room, work.scratch)
        jobs = room[:count]
        for row in range(count):
            rows[row] = row
        if not coarsest:
            refine(now, flat, jobs, rows[:count], work)
            count = _doubtful(tracks, jobs, rows)
        _descend(last, now, tracks, jobs, rows[:count], view, coarsest, work)
        elsewhere = 0
        for at in range(count):
            job, rows[elsewhere] = jobs[rows[at]], rows[at]
            elsewhere += max(abs(job.x - job.start_x), abs(job.y - job.start_y)) > LEVEL_SCALES[job.level]
        refine(now, flat, jobs, rows[:elsewhere], work)
        _accept(tracks, jobs, usual_misfit)
