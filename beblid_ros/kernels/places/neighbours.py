"""What a match's surroundings say about it."""

from __future__ import annotations

from collections import namedtuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, kernel
from beblid_ros.kernels.memory import empty

# float32, a row each: a match's two positions, and the turn and zoom from the first keypoint to the second as the
# complex number that multiplies an offset.
_Pair = namedtuple("_Pair", "x y to_x to_y real imaginary")
PAIR = _Pair(*range(6))
# A neighbour may miss where the keypoints' turn and zoom put it by this share of its distance, squared.
_SLACK = np.float32(0.5**2)
# A key has room for 4096 points, beside a distance up to this.
_INDEX_BITS, _FARTHEST = 12, np.float32(1 << 18)


@kernel
def count_agreeing(pairs: ndarray, nearest: float, farthest: float) -> ndarray:
    """Count for each match those that move with it, among the matches between two distances from it."""
    counts, low, high = empty(pairs.shape[1], np.int32), np.float32(nearest**2), np.float32(farthest**2)
    xs, ys, to_xs, to_ys = pairs[PAIR.x], pairs[PAIR.y], pairs[PAIR.to_x], pairs[PAIR.to_y]
    for own in range(len(counts)):
        real, imaginary, count = pairs[PAIR.real, own], pairs[PAIR.imaginary, own], np.int32(0)
        slack = _SLACK * (real * real + imaginary * imaginary)
        for other in range(len(counts)):
            dx, dy = xs[other] - xs[own], ys[other] - ys[own]
            miss_x = to_xs[other] - to_xs[own] - (real * dx - imaginary * dy)
            miss_y = to_ys[other] - to_ys[own] - (imaginary * dx + real * dy)
            apart = dx * dx + dy * dy
            count = np.int32(
                count + ((low < apart) & (apart < high) & (miss_x * miss_x + miss_y * miss_y < slack * apart))
            )
        counts[own] = count
    return counts


@kernel
def count_near(points: ndarray, others: ndarray, distance: float) -> ndarray:
    """Count for each point the others within a distance. Both are float32, with a row of x and a row of y."""
    counts, limit, xs, ys = empty(points.shape[1], np.int32), np.float32(distance**2), others[0], others[1]
    for own in range(len(counts)):
        x, y, count = points[0, own], points[1, own], np.int32(0)
        for other in range(len(xs)):
            count = np.int32(count + ((xs[other] - x) * (xs[other] - x) + (ys[other] - y) * (ys[other] - y) < limit))
        counts[own] = count
    return counts


@allocating
def find_nearest(points: ndarray, others: ndarray) -> ndarray:
    """Return for each point the nearest of the others, to the pixel. Both are as for `count_near`."""
    nearest, xs, ys = empty(points.shape[1], np.int32), others[0], others[1]
    for own in range(len(nearest)):
        x, y, best = points[0, own], points[1, own], np.int32(2**31 - 1)
        for other in range(len(xs)):
            apart = np.int32(min(abs(xs[other] - x) + abs(ys[other] - y), _FARTHEST))
            best = min(best, np.int32(apart << _INDEX_BITS | other))
        nearest[own] = best & ((1 << _INDEX_BITS) - 1)
    return nearest


@kernel
def nearest_of(points: ndarray, others: ndarray) -> ndarray:
    return find_nearest(points, others)
