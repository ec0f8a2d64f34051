"""Buffers that start on a cache line, so that no vector straddles two."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel


@kernel
def aligned_words(count: int) -> ndarray:
    """Return `count` uint32, not initialised."""
    memory = np.empty(count + 16, np.uint32)
    skip = (-np.int64(memory.ctypes.data) & 63) // 4
    return memory[skip : skip + count]


@kernel
def aligned_shorts(count: int) -> ndarray:
    """Return an even `count` of int16, not initialised."""
    return aligned_words(count // 2).view(np.int16)


def aligned_bytes(count: int) -> ndarray:
    """Return `count` zero bytes, for use outside kernels."""
    memory = np.zeros(count + 64, np.uint8)
    skip = -memory.ctypes.data & 63
    return memory[skip : skip + count]
