"""RVL, the lossless depth codec of compressed_depth_image_transport (Wilson, 2017)."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel


@inline
def _next_number(words: ndarray, at: int) -> tuple[int, int]:
    """Return the number that starts at a nibble, or -1 if it is damaged, and the next one's start.

    Nibbles fill a word from its top. Each holds three bits, lowest first, under a flag that more follow.
    """
    number = 0
    for shift in range(0, 33, 3):
        if at >= 8 * len(words):
            break
        nibble = (np.int64(words[at >> 3]) >> (28 - 4 * (at & 7))) & 15
        number |= (nibble & 7) << shift
        at += 1
        if nibble < 8:
            return number, at
    return -1, at


@kernel
def decode(words: ndarray, pixels: ndarray) -> bool:
    """Fill `pixels`, which are zeros, from runs of holes and runs of differences. Say whether the data was whole."""
    at, done, depth = np.int64(0), 0, 0
    while done < len(pixels):
        holes, at = _next_number(words, at)
        filled, at = _next_number(words, at)
        if holes < 0 or filled < 0 or done + holes + filled > len(pixels):
            return False
        done += holes
        for _ in range(filled):
            zigzag, at = _next_number(words, at)
            if zigzag < 0:
                return False
            depth += (zigzag >> 1) ^ -(zigzag & 1)
            pixels[done] = depth
            done += 1
    return True
