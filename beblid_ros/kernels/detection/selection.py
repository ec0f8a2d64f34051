"""From each level's ranked corners to the frame's keypoints, without twins.

A corner that stands out on one level usually does on the next too. Such a twin adds nothing for an estimator, so a
keypoint claims the area around it on its own level and the nearest ones. `claims` has a bit for each level, in
cells of `CLAIM_PIXELS`.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.detection.orientation import orientation
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE, KEYPOINT_SIZE, LEVEL
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.pyramid import LEVEL_SCALES, to_image

CLAIM_PIXELS = 4
# Copies further apart in scale are kept, because distant views need them.
TWIN_LEVELS = 1
# The levels take turns in this many rounds, so that none loses all its best corners to the others.
_ROUNDS = 16
_CONTRAST = np.round(2 ** (np.arange(256) / 32), 3)


@inline
def is_claimed(claims: ndarray, x: float, y: float, level: int) -> bool:
    row, column = bucket(y * (1 / CLAIM_PIXELS), claims.shape[0]), bucket(x * (1 / CLAIM_PIXELS), claims.shape[1])
    return claims[row, column] >> level & 1 != 0


@step
def claim(claims: ndarray, x: float, y: float, level: int, separation: float) -> None:
    if not separation:
        return
    level = min(max(level, 0), 15)
    reach, bits = separation * LEVEL_SCALES[level], ((2 << 2 * TWIN_LEVELS) - 1) << level >> TWIN_LEVELS & 0xFFFF
    left, right = (
        bucket((x - reach) * (1 / CLAIM_PIXELS), claims.shape[1]),
        bucket((x + reach) * (1 / CLAIM_PIXELS), claims.shape[1]),
    )
    top, bottom = (
        bucket((y - reach) * (1 / CLAIM_PIXELS), claims.shape[0]),
        bucket((y + reach) * (1 / CLAIM_PIXELS), claims.shape[0]),
    )
    for row in range(top, bottom + 1):
        for column in range(left, right + 1):
            claims[row, column] |= bits


@kernel
def claims_of(keypoints: ndarray, width: int, height: int, separation: float) -> ndarray:
    """Return the claims of keypoint records in an image of this size."""
    claims = zeros((height // CLAIM_PIXELS + 1, width // CLAIM_PIXELS + 1), np.uint16)
    for row in range(len(keypoints)):
        claim(
            claims,
            np.float64(keypoints[row].x),
            np.float64(keypoints[row].y),
            np.int64(keypoints[row].octave),
            separation,
        )
    return claims


@kernel
def unclaimed(claims: ndarray, keypoints: ndarray) -> ndarray:
    """Return a flag for each keypoint record that is no twin."""
    flags = empty(len(keypoints), np.bool_)
    for row in range(len(keypoints)):
        level = min(max(keypoints[row].octave, 0), 15)
        flags[row] = not is_claimed(claims, np.float64(keypoints[row].x), np.float64(keypoints[row].y), level)
    return flags


@inline
def _position(corner: int, level: int) -> tuple[float, float]:
    return (
        to_image((corner & 0xFFFF) + (corner >> 40 & 255) / 128 - 1, LEVEL_SCALES[level]),
        to_image((corner >> 16 & 0xFFFF) + (corner >> 48 & 255) / 128 - 1, LEVEL_SCALES[level]),
    )


@step
def _take(
    ranked: ndarray, counts: ndarray, level: int, most: int, claims: ndarray, separation: float, taken: ndarray,
    seen: ndarray,
) -> int:  # fmt: skip
    """Move up to `most` more of a level's unclaimed corners to the front of its list, and count them."""
    before = taken[level]
    while taken[level] < before + most and seen[level] < counts[level]:
        corner = ranked[level, seen[level]]
        x, y = _position(corner, level)
        if not is_claimed(claims, x, y, level):
            claim(claims, x, y, level, separation)
            ranked[level, seen[level]], ranked[level, taken[level]] = ranked[level, taken[level]], corner
            taken[level] += 1
        seen[level] += 1
    return taken[level] - before


@kernel
def select(
    image: ndarray,
    pixels: ndarray,
    levels: ndarray,
    quotas: ndarray,
    ranked: ndarray,
    counts: ndarray,
    claims: ndarray,
    separation: float,
    upright: bool,
) -> ndarray:
    """Return each level's quota of keypoints, or others' where it falls short. Twins fill what is still missing."""
    taken, seen, missing = zeros(len(quotas), np.int64), zeros(len(quotas), np.int64), 0
    for level in range(len(quotas)):
        missing += quotas[level]
    for turn in range(1, _ROUNDS + 2):
        for level in range(len(quotas)):
            most = quotas[level] * turn // _ROUNDS - taken[level] if turn <= _ROUNDS else missing
            missing -= _take(ranked, counts, level, most, claims, separation, taken, seen)
    count = 0
    for level in range(len(quotas)):
        twins = min(counts[level] - taken[level], missing)
        taken[level], missing = taken[level] + twins, missing - twins
        count += taken[level]
    out, row = empty(count, KEYPOINT_DTYPE), 0
    for level in range(len(quotas)):
        source, stride = pixels if level else image, levels[level, LEVEL.stride] if level else levels[0, LEVEL.width]
        for item in range(taken[level]):
            corner, keypoint = ranked[level, item], out[row]
            centre = levels[level, LEVEL.offset] + (corner >> 16 & 0xFFFF) * stride + (corner & 0xFFFF)
            keypoint.x, keypoint.y = _position(corner, level)
            keypoint["size"] = KEYPOINT_SIZE * LEVEL_SCALES[level]
            keypoint.angle = -1.0 if upright else orientation(source, centre, stride)
            keypoint.response, keypoint.octave = _CONTRAST[corner >> 32 & 255], level
            row += 1
    return out
