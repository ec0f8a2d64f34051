"""Sub-pixel alignment of one 16x16 patch: inverse-compositional Lucas-Kanade (Baker and Matthews, 2004).

Gain and offset are projected out, so exposure does not matter. The patch's deformation is estimated in turns with its
position, which costs far less than one solve for both.

 A row of the patch is one vector and is read with
plain loads. Sums are of integers, so every CPU gives the same result.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, step
from beblid_ros.kernels.layouts import LEVEL, PATCH_SIDE, PyramidBuffers
from beblid_ros.kernels.pyramid import LEVEL_SCALES, to_image
from beblid_ros.kernels.tracking.cutting import Cut, Warp, added, blend_across, extent, load_row
from beblid_ros.kernels.vector import (
    I16x16,
    I32x8,
    Lanes,
    load,
    multiply_high,
    multiply_pairs,
    reinterpret,
    splat,
    store,
    total,
)

_SIDE = PATCH_SIDE - 2
_AREA = _SIDE * _SIDE
# Scratch is int16: the template's values, its two gradients, and the image's values where it was last tried.
_T, _X, _Y, _SEEN, SCRATCH = (part * _AREA for part in range(5))

# The taper keeps the rim, which deforms most and is the first to be covered, from deciding the position.
_AXIS = np.arange(_SIDE) - (_SIDE - 1) / 2
_BELL = np.exp(-(_AXIS**2 + _AXIS[:, None] ** 2) / (2 * 5.0**2))
# Weights that sum to 2000 or less keep a sum of squared quarter grey levels within 31 bits.
_WEIGHTS = np.round(_BELL * (1950 / _BELL.sum())).astype(np.int16)
_WEIGHT = float(_WEIGHTS.sum())
_SAMPLES = _WEIGHT**2 / float((_WEIGHTS.astype(float) ** 2).sum())
_MEAN_SQUARE = float((_WEIGHTS * _AXIS**2).sum()) / _WEIGHT
_HALF_PIXELS = (2 * _AXIS).astype(np.int16)
_PAIR_OFFSETS = (_AXIS[::2] + _AXIS[1::2]).astype(np.int32)
# Beyond this, a warp would overflow 16 bits.
_MOST_WARP = 0.25
# Last steps, in a level's pixels, of a coarse search and of a fine one. What remains is a small part of that.
ROUGH, _PRECISE = 0.6, 0.25
# A fit that is worse than this is tried again if its warp has changed by that much.
_GOOD_FIT, _NOTABLE_WARP = 0.005, 0.03
# An edge has no position along itself, though its noise alone gives it a variance of 0.017 there. So the limit starts
# below that, and grows with the weak direction's share of the gradients.
_EDGE_VARIANCE, _ROUND_VARIANCE, _MOST_VARIANCE = 0.008, 0.15, 0.05
# At each step, the misfit above which a patch is taken not to be there.
_HOPELESS = np.array([1.0, 0.85, 0.7, 0.6, 0.5, 0.5])
_STEPS = len(_HOPELESS)


class Template(NamedTuple):
    """A patch's weighted statistics. `x` and `y` are its gradients, `t` its values, and `inverse_*` the Hessian's."""

    mean_x: float
    mean_y: float
    mean_t: float
    x_per_t: float
    y_per_t: float
    per_tt: float
    inverse_xx: float
    inverse_xy: float
    inverse_yy: float
    trace: float


class Fit(NamedTuple):
    """`misfit` is the share of the image patch's variance that the template leaves unexplained: 1 for a failure.

    `variance` is the position's, in its weakest direction, as far as the residuals tell: infinite if it is unsure.
    """

    x: float
    y: float
    misfit: float
    variance: float
    warp: Warp


@inline
def _sum(lanes: Lanes) -> float:
    return np.float64(total(lanes))


@inline
def _limited(value: float, limit: float) -> float:
    return (value if value < limit else limit) if value > -limit else -limit


@inline
def _ramp(per_column: float, per_row: float) -> tuple[Lanes, int]:
    """Return a displacement in the first row and its step to the next, in 1/1024 pixel."""
    across, down = np.int64(_limited(per_column, _MOST_WARP) * 512), np.int64(_limited(per_row, _MOST_WARP) * 512)
    return load(I16x16, _HALF_PIXELS, 0) * across + (16 - (_SIDE - 1) * down), 2 * down


@step
def _prepare(patches: ndarray, at: int, warp: Warp, scratch: ndarray) -> Template:
    """Lay out the patch at patches[at:], warped to first order. Values are in half grey levels."""
    xx = xy = yy = xt = yt = tt = x1 = y1 = t1 = splat(I32x8, 0)
    (u, u_step), (v, v_step) = _ramp(warp.xx, warp.xy), _ramp(warp.yx, warp.yy)
    for row in range(_SIDE):
        centre, weight = at + (row + 1) * PATCH_SIDE + 1, load(I16x16, _WEIGHTS, row * _SIDE)
        x = reinterpret(I16x16, load_row(patches, centre + 1) - load_row(patches, centre - 1))
        y = reinterpret(I16x16, load_row(patches, centre + PATCH_SIDE) - load_row(patches, centre - PATCH_SIDE))
        t = reinterpret(I16x16, load_row(patches, centre) << 1) + (x * (u >> 5) >> 5) + (y * (v >> 5) >> 5)
        u, v = u + u_step, v + v_step
        store(scratch, row * _SIDE + _T, t)
        store(scratch, row * _SIDE + _X, x)
        store(scratch, row * _SIDE + _Y, y)
        wx, wy = x * weight, y * weight
        xx, xy, yy = xx + multiply_pairs(wx, x), xy + multiply_pairs(wx, y), yy + multiply_pairs(wy, y)
        xt, yt, tt = xt + multiply_pairs(wx, t), yt + multiply_pairs(wy, t), tt + multiply_pairs(t * weight, t)
        x1, y1, t1 = x1 + multiply_pairs(x, weight), y1 + multiply_pairs(y, weight), t1 + multiply_pairs(t, weight)
    mean_x, mean_y, mean_t = _sum(x1) * (1 / _WEIGHT), _sum(y1) * (1 / _WEIGHT), _sum(t1) * (1 / _WEIGHT)
    per_tt = 1 / (_sum(tt) - mean_t * mean_t * _WEIGHT + 1)
    with_x, with_y = _sum(xt) - mean_x * mean_t * _WEIGHT, _sum(yt) - mean_y * mean_t * _WEIGHT
    a = _sum(xx) - mean_x * mean_x * _WEIGHT - with_x * with_x * per_tt + 1
    b = _sum(xy) - mean_x * mean_y * _WEIGHT - with_x * with_y * per_tt
    c = _sum(yy) - mean_y * mean_y * _WEIGHT - with_y * with_y * per_tt + 1
    scale = 1 / (a * c - b * b)
    return Template(
        mean_x, mean_y, mean_t, with_x * per_tt, with_y * per_tt, per_tt, c * scale, -b * scale, a * scale, a + c
    )


@inline
def _warp_step(template: Template, scratch: ndarray, mean: float, gain: float, move_x: float, move_y: float) -> Warp:
    """Return the change of warp that the last residuals ask for, taking the gradients to lie evenly in the patch."""
    # The image's values are in quarter grey levels, and so are the residuals: of the template, less its step.
    per_seen, along_x, along_y = (
        np.int64(min(gain, 3.9) * 8192), np.int64(_limited(move_x, 1.0) * 64), np.int64(_limited(move_y, 1.0) * 64)
    )  # fmt: skip
    seen_mean = np.int64(mean + 0.5)
    own_mean = np.int64(2 * template.mean_t + (template.mean_x * along_x + template.mean_y * along_y) * (1 / 32))
    with_x = with_y = rows_x = rows_y = splat(I32x8, 0)
    for row in range(_SIDE):
        x, y = load(I16x16, scratch, row * _SIDE + _X), load(I16x16, scratch, row * _SIDE + _Y)
        seen = multiply_high((load(I16x16, scratch, row * _SIDE + _SEEN) - seen_mean) << 4, splat(I16x16, per_seen))
        residual = seen + own_mean - (load(I16x16, scratch, row * _SIDE + _T) << 1) - ((x * along_x + y * along_y) >> 5)
        weighted = residual * load(I16x16, _WEIGHTS, row * _SIDE)
        with_x, with_y = with_x + multiply_pairs(weighted, x), with_y + multiply_pairs(weighted, y)
        # A sum of running sums weighs each row by its distance from the last.
        rows_x, rows_y = rows_x + with_x, rows_y + with_y
    offsets = load(I32x8, _PAIR_OFFSETS, 0)
    xx, yx = _sum(with_x * offsets), _sum(with_y * offsets)
    xy, yy = _sum(with_x * (_SIDE + 1) - (rows_x << 1)), _sum(with_y * (_SIDE + 1) - (rows_y << 1))
    # The Hessian, stiffened so that a weak direction stays put.
    determinant = 1 / (template.inverse_xx * template.inverse_yy - template.inverse_xy**2)
    a, c = (
        template.inverse_yy * determinant + 0.1 * template.trace,
        template.inverse_xx * determinant + 0.1 * template.trace,
    )
    b = -template.inverse_xy * determinant
    scale = 1 / (4 * _MEAN_SQUARE * (a * c - b * b))
    return Warp(
        _limited((c * xx - b * yx) * scale, 0.1), _limited((c * xy - b * yy) * scale, 0.1),
        _limited((a * yx - b * xx) * scale, 0.1), _limited((a * yy - b * xy) * scale, 0.1),
    )  # fmt: skip


@step
def align(
    image: PyramidBuffers, level: int, patches: ndarray, at: int, patch: Cut, x: float, y: float, tolerance: float,
    scratch: ndarray,
) -> Fit:  # fmt: skip
    """Move a position in the image's pixels until the patch fits, or a step is within `tolerance` of a level's pixel.

    With a tolerance under `ROUGH`, the fit also has a better warp. It fails off the level.
    """
    pixels, levels, scale, template = (
        image.pixels,
        image.levels,
        LEVEL_SCALES[level],
        _prepare(patches, at, patch.warp, scratch),
    )
    stride, half = levels[level, LEVEL.stride], (_SIDE - 1) / 2
    last_x, last_y = levels[level, LEVEL.width] - _SIDE - 0.1, levels[level, LEVEL.height] - _SIDE - 0.1
    failure = Fit(x, y, 1.0, np.inf, patch.warp)
    x, y = to_image(x, 1 / scale) - patch.offset_x - half, to_image(y, 1 / scale) - patch.offset_y - half
    for attempt in range(_STEPS):
        if not (0 <= x < last_x and 0 <= y < last_y):
            break
        left, top = np.int64(x * 16 + 0.5), np.int64(y * 16 + 0.5)
        start, across, down = levels[level, LEVEL.offset] + (top >> 4) * stride + (left >> 4), left & 15, top & 15
        xi = yi = ti = ii = i1 = splat(I32x8, 0)
        upper = blend_across(pixels, start, across)
        for row in range(_SIDE):
            lower, weight = (
                blend_across(pixels, start + (row + 1) * stride, across),
                load(I16x16, _WEIGHTS, row * _SIDE),
            )
            value = reinterpret(I16x16, ((upper << 4) + (lower - upper) * down) >> 6)
            weighted, upper = value * weight, lower
            store(scratch, row * _SIDE + _SEEN, value)
            ti += multiply_pairs(weighted, load(I16x16, scratch, row * _SIDE + _T))
            xi += multiply_pairs(weighted, load(I16x16, scratch, row * _SIDE + _X))
            yi += multiply_pairs(weighted, load(I16x16, scratch, row * _SIDE + _Y))
            ii, i1 = ii + multiply_pairs(weighted, value), i1 + multiply_pairs(value, weight)
        summed = _sum(i1)
        variance, shared = _sum(ii) - summed * summed * (1 / _WEIGHT) + 1, _sum(ti) - template.mean_t * summed
        pull_x = _sum(xi) - template.mean_x * summed - template.x_per_t * shared
        pull_y = _sum(yi) - template.mean_y * summed - template.y_per_t * shared
        move_x = template.inverse_xx * pull_x + template.inverse_xy * pull_y
        move_y = template.inverse_xy * pull_x + template.inverse_yy * pull_y
        unexplained = variance - shared * shared * template.per_tt - move_x * pull_x - move_y * pull_y
        if shared <= 0 or unexplained > _HOPELESS[attempt] * variance:
            break
        gain = 1 / math.sqrt(variance * template.per_tt)
        move_x, move_y = move_x * gain, move_y * gain
        x, y = left * (1 / 16) - _limited(move_x, 3.0), top * (1 / 16) - _limited(move_y, 3.0)
        if move_x * move_x + move_y * move_y < tolerance * tolerance:
            warp = patch.warp
            if tolerance < ROUGH:
                warp = added(warp, _warp_step(template, scratch, summed * (1 / _WEIGHT), gain, move_x, move_y), 1.0)
            spread = template.inverse_xx - template.inverse_yy
            weakest = template.inverse_xx + template.inverse_yy + math.sqrt(spread**2 + 4 * template.inverse_xy**2)
            # Rounding to bytes is the least noise there can be.
            noise = max(unexplained * gain * gain, _WEIGHT / 3)
            variance, misfit = weakest * noise * (0.5 / _SAMPLES), unexplained / variance
            if (
                variance > min(_EDGE_VARIANCE + _ROUND_VARIANCE * 2 / (weakest * template.trace), _MOST_VARIANCE)
                and tolerance < ROUGH
            ):
                variance = np.inf
            x, y = to_image(x + half + patch.offset_x, scale), to_image(y + half + patch.offset_y, scale)
            return Fit(x, y, misfit, variance, warp)
    return failure


@step
def refine(
    image: PyramidBuffers, level: int, patches: ndarray, at: int, patch: Cut, x: float, y: float, scratch: ndarray
) -> Fit:
    """Align precisely, and again while the warp turns out to matter."""
    fit = align(image, level, patches, at, patch, x, y, _PRECISE, scratch)
    for _ in range(2):
        if not (_GOOD_FIT < fit.misfit < 1 and extent(added(fit.warp, patch.warp, -1.0)) > _NOTABLE_WARP):
            break
        patch = Cut(patch.offset_x, patch.offset_y, fit.warp)
        again = align(image, level, patches, at, patch, fit.x, fit.y, _PRECISE, scratch)
        if again.misfit > fit.misfit:
            break
        fit = again
    return fit
