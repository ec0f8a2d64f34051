"""Carries tracks into a new frame by aligning their patches.

A track keeps the patch of an earlier frame for as long as that fits, so that errors do not add up.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.tracking.cutting import read_warp, write_warp
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import LEVEL, PATCH_BYTES, PyramidBuffers
from beblid_ros.kernels.memory import aligned_shorts
from beblid_ros.kernels.pyramid import LEVEL_SCALES, to_image
from beblid_ros.kernels.tracking.alignment import ROUGH, SCRATCH, Fit, align, refine
from beblid_ros.kernels.tracking.cutting import UNWARPED, Cut, Warp, added, cut, extent, holds_patch, inside

# A coarse search descends this many levels at a time, which about halves the pixels' width.
_LEVEL_STEP = 3
# A patch is aligned this many levels below its keypoint's, where it still holds the corner but is sharper.
_FINER = 2
# A fit counts up to this misfit.
_MOST_MISFIT = 0.4
# A fit is trusted without a coarse search up to this misfit, or twice its last, and this far from its start.
_TRUSTED_MISFIT, _TRUSTED_PIXELS = 0.15, 2.5
# A patch is cut anew once it has deformed by this much, or its misfit has grown by this factor and margin.
_MOST_WARP, _MISFIT_FACTOR, _MISFIT_MARGIN = 0.12, 1.2, 0.003
# A track's rate of deformation takes this share of each surprise, and otherwise fades by that share.
_RATE_GAIN, _RATE_FADE = 0.5, 0.1
# A surprise in the warp shows a patch that is not one rigid surface. It counts as an error at this distance.
_LEVER_PIXELS, _DOUBT_GAIN = 2.0, 0.3


@inline
def patch_level(octave: int) -> int:
    return max(octave - _FINER, 0)


@inline
def _warp_of(gain: complex) -> Warp:
    """Return the warp of a view that has turned and zoomed."""
    inverse = gain.conjugate() * (1 / (gain.real**2 + gain.imag**2))
    return Warp(inverse.real - 1, -inverse.imag, inverse.imag, inverse.real - 1)


@step
def _descend(
    last: PyramidBuffers, now: PyramidBuffers, coarsest: int, finest: int, start: complex, goal: complex, warp: Warp,
    patch: ndarray, scratch: ndarray,
) -> complex:  # fmt: skip
    """Improve a guess of where an image position went, on the levels from `coarsest` to above `finest`."""
    for level in range(coarsest, finest, -_LEVEL_STEP):
        if holds_patch(last.levels, level) and holds_patch(now.levels, level):
            # Near an edge, a patch further in stands for this one.
            scale = LEVEL_SCALES[level]
            x, y = to_image(goal.real, 1 / scale), to_image(goal.imag, 1 / scale)
            in_x, in_y = inside(now.levels, level, x, y)
            in_x, in_y = 1.25 * scale * (in_x - x), 1.25 * scale * (in_y - y)
            x, y = (
                start.real + in_x + warp.xx * in_x + warp.xy * in_y,
                start.imag + in_y + warp.yx * in_x + warp.yy * in_y,
            )
            piece = cut(last, level, x, y, warp, patch, np.int64(0), scratch)
            fit = align(now, level, patch, np.int64(0), piece, goal.real + in_x, goal.imag + in_y, ROUGH, scratch)
            goal = complex(fit.x - in_x, fit.y - in_y)
    return goal


@inline
def _apart(fit: Fit, position: complex) -> float:
    return max(abs(fit.x - position.real), abs(fit.y - position.imag))


@inline
def _accept(track: Any, fit: Fit, expected: Warp) -> None:
    surprise, rate = added(fit.warp, expected, -1.0), read_warp(track.warp_rate)
    write_warp(track.warp, fit.warp)
    write_warp(track.warp_rate, added(added(rate, rate, -_RATE_FADE), surprise, _RATE_GAIN))
    track.found, track.flow_x, track.flow_y = True, fit.x - track.x, fit.y - track.y
    track.misfit, track.first_misfit = fit.misfit, fit.misfit if track.first_misfit < 0 else track.first_misfit
    track.stale = fit.misfit > min(_MISFIT_FACTOR * track.first_misfit + _MISFIT_MARGIN, _TRUSTED_MISFIT)
    doubt = math.sqrt(fit.variance) * LEVEL_SCALES[track.level] + _LEVER_PIXELS * extent(surprise)
    track.doubt += (doubt - track.doubt) * max(_DOUBT_GAIN, 1 / (track.age + 1))


@kernel
def follow(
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
    scratch, coarse_patch, view = aligned_shorts(SCRATCH), np.empty(PATCH_BYTES, np.uint8), _warp_of(gain)
    for slot in slots:
        track, at = tracks[slot], slot * PATCH_BYTES
        start, change = np.complex128(complex(track.x, track.y)), added(view, read_warp(track.warp_rate), 1.0)
        patch = Cut(np.float64(track.offset_x), np.float64(track.offset_y), added(read_warp(track.warp), change, 1.0))
        goal, level = start + complex(track.flow_x, track.flow_y), patch_level(np.int64(track.octave))
        if not track.missed and (track.stale or extent(patch.warp) > _MOST_WARP) and holds_patch(last.levels, level):
            patch = cut(last, level, start.real, start.imag, change, patches, at, scratch)
            track.offset_x, track.offset_y, track.first_misfit = patch.offset_x, patch.offset_y, -1.0
            track.level, track.stale = level, False
        write_warp(track.warp, patch.warp)
        track.tried, level = True, np.int64(track.level)
        in_view = 0 <= goal.real < now.levels[0, LEVEL.width] and 0 <= goal.imag < now.levels[0, LEVEL.height]
        if track.stale or not (in_view or coarsest):
            continue
        fit, reach = Fit(np.inf, np.inf, 1.0, np.inf, UNWARPED), _TRUSTED_PIXELS * LEVEL_SCALES[level]
        if not coarsest:
            fit = refine(now, level, patches, at, patch, goal.real, goal.imag, scratch)
        # Only a track of the last frame has coarse levels to be cut from.
        if not track.missed and (
            fit.misfit > min(max(_TRUSTED_MISFIT, 2 * track.misfit), 0.99) or _apart(fit, goal) > reach
        ):
            top = level + max((coarsest - level) // _LEVEL_STEP, 1) * _LEVEL_STEP
            goal = _descend(last, now, top, level, start, goal, change, coarse_patch, scratch)
            if _apart(fit, goal) > 0.4 * reach:
                other = refine(now, level, patches, at, patch, goal.real, goal.imag, scratch)
                fit = other if other.misfit < fit.misfit else fit
        limit = min(_TRUSTED_MISFIT + 2 * (track.misfit + usual_misfit), _MOST_MISFIT)
        if fit.misfit < limit and fit.variance < np.inf:
            _accept(track, fit, patch.warp)
