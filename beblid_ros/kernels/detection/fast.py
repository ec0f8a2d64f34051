"""FAST-9 corners of one pyramid level (Rosten and Drummond), 64 pixels at a time.

Every pixel gets its exact score, the largest threshold at which it is a corner, with no
branches. Any threshold is then one comparison, so each cell can have its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import uint8
from numpy import ndarray

from beblid_ros.kernels.jit import has_feature, inline, step
from beblid_ros.kernels.vector import (
    Lanes,
    U8x16,
    U8x32,
    U8x64,
    greatest,
    load,
    lowest_bit,
    mask_bits,
    maximum,
    minimum,
    prefetch,
    select,
    splat,
    store,
    subtract_saturating,
)

# Corners keep this far from a level's edge, which holds the orientation's window and most of a patch.
BORDER = 15
CELL_WIDTH, CELL_HEIGHT = 64, 32
# Scoring keeps the whole ring alive, so anything wider than a register would spill.
_Register = U8x64 if has_feature("avx512bw") else U8x32 if has_feature("avx2") else U8x16
_REGISTER_BYTES = _Register.count


def _over_arcs(within: Any, across: Any) -> Any:
    """Build a step that takes `within` over each arc of 9 ring pixels, then `across` the 16 arcs."""

    @inline
    def arcs(r: tuple[Lanes, ...]) -> Lanes:
        # Runs of 2, 4 and 8 that start at odd pixels. Each run of 8 serves two arcs.
        a, b, c, d = within(r[1], r[2]), within(r[3], r[4]), within(r[5], r[6]), within(r[7], r[8])
        e, f, g, h = within(r[9], r[10]), within(r[11], r[12]), within(r[13], r[14]), within(r[15], r[0])
        ab, bc, cd, de = within(a, b), within(b, c), within(c, d), within(d, e)
        ef, fg, gh, ha = within(e, f), within(f, g), within(g, h), within(h, a)
        best = within(within(ab, cd), across(r[0], r[9]))
        best = across(best, within(within(bc, de), across(r[2], r[11])))
        best = across(best, within(within(cd, ef), across(r[4], r[13])))
        best = across(best, within(within(de, fg), across(r[6], r[15])))
        best = across(best, within(within(ef, gh), across(r[8], r[1])))
        best = across(best, within(within(fg, ha), across(r[10], r[3])))
        best = across(best, within(within(gh, ab), across(r[12], r[5])))
        return across(best, within(within(ha, bc), across(r[14], r[7])))

    return arcs


_brightest_arc, _darkest_arc = _over_arcs(minimum, maximum), _over_arcs(maximum, minimum)


@inline
def _score(pixels: ndarray, at: int, stride: int) -> Lanes:
    up3, up2, up1 = at - 3 * stride, at - 2 * stride, at - stride
    down1, down2, down3 = at + stride, at + 2 * stride, at + 3 * stride
    ring = (
        load(_Register, pixels, up3), load(_Register, pixels, up3 + 1),
        load(_Register, pixels, up2 + 2), load(_Register, pixels, up1 + 3),
        load(_Register, pixels, at + 3), load(_Register, pixels, down1 + 3),
        load(_Register, pixels, down2 + 2), load(_Register, pixels, down3 + 1),
        load(_Register, pixels, down3), load(_Register, pixels, down3 - 1),
        load(_Register, pixels, down2 - 2), load(_Register, pixels, down1 - 3),
        load(_Register, pixels, at - 3), load(_Register, pixels, up1 - 3),
        load(_Register, pixels, up2 - 2), load(_Register, pixels, up3 - 1),
    )  # fmt: skip
    centre = load(_Register, pixels, at)
    return maximum(subtract_saturating(_brightest_arc(ring), centre), subtract_saturating(centre, _darkest_arc(ring)))


@inline
def _peaks(scores: ndarray, at: int, stride: int, threshold: int) -> int:
    """Return a bit for each pixel above the threshold and its 8 neighbours. The last of equals wins."""
    up, down = at - stride, at + stride
    earlier = maximum(
        maximum(load(U8x64, scores, up - 1), load(U8x64, scores, up)),
        maximum(load(U8x64, scores, up + 1), load(U8x64, scores, at - 1)),
    )
    later = maximum(
        maximum(load(U8x64, scores, at + 1), load(U8x64, scores, down - 1)),
        maximum(load(U8x64, scores, down), load(U8x64, scores, down + 1)),
    )
    score = load(U8x64, scores, at)
    return mask_bits((score >= earlier) & (score > maximum(later, threshold)))


_LANES = np.arange(CELL_WIDTH, dtype=np.uint8)


@step
def find_corners(
    pixels: ndarray,
    stride: int,
    offset: int,
    width: int,
    height: int,
    strips: tuple[int, int],
    full: ndarray,
    threshold: int,
    sixteenths: int,
    strip: ndarray,
    out: ndarray,
) -> int:
    """List the corners of a range of cell rows in `out` as score << 32 | y << 16 | x, and return how many.

    A cell's threshold is at least `sixteenths` of its best score. Cells that are `full` are left out. Peaks are never
    adjacent, so `out` needs room for a quarter of the pixels.
    """
    count, pitch = 0, width // 64 * 64 + 64
    left, right = BORDER - 1, width - BORDER
    for number in range(strips[0], strips[1]):
        top = BORDER + number * CELL_HEIGHT
        rows = min(CELL_HEIGHT, height - BORDER - top)
        # The strip holds rows top - 1 to top + rows, from row 1 on, and column `left` first.
        if number > strips[0]:
            for x in range(0, 2 * pitch, 64):
                store(strip, pitch + x, load(U8x64, strip, (CELL_HEIGHT + 1) * pitch + x))
        for row in range(2 if number > strips[0] else 0, rows + 2):
            for x in range(left, right + 1, _REGISTER_BYTES):
                prefetch(pixels, offset + (top + row + 6) * stride + x)
                score = splat(_Register, 0)
                # The rows that two strips share are always scored, so that it does not matter where a range starts.
                if not (2 <= row < CELL_HEIGHT and full[number, (x - left) // CELL_WIDTH]):
                    score = _score(pixels, offset + (top - 1 + row) * stride + x, stride)
                store(strip, (row + 1) * pitch + x - left, score)
        for x in range(left, right, CELL_WIDTH):
            if full[number, (x - left) // CELL_WIDTH]:
                continue
            inside = (load(U8x64, _LANES, 0) < min(right - x, CELL_WIDTH)) & (load(U8x64, _LANES, 0) >= (x == left) * 1)
            best = splat(U8x64, 0)
            for row in range(rows):
                best = maximum(best, load(U8x64, strip, (row + 2) * pitch + x - left))
            strongest = np.int64(greatest(select(inside, best, 0)))
            if strongest <= threshold:
                continue
            raised = max(threshold, strongest * sixteenths >> 4)
            for row in range(rows):
                at = (row + 2) * pitch + x - left
                peaks = _peaks(strip, at, pitch, raised) & mask_bits(inside)
                while peaks:
                    lane = lowest_bit(peaks)
                    peaks &= peaks - 1
                    store(out, count, np.int64(load(uint8, strip, at + lane)) << 32 | (top + row) << 16 | (x + lane))
                    count += 1
    return count
