"""Buffers that start on a cache line, so that no vector straddles two."""

from __future__ import annotations

import contextlib
import mmap

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel

_HUGE_PAGE = 2 << 20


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
    """Return `count` zero bytes, for use outside kernels. Large buffers ask for huge pages, which spare TLB misses."""
    if count < _HUGE_PAGE // 8 or not hasattr(mmap, "MADV_HUGEPAGE"):
        memory, alignment = np.zeros(count + 64, np.uint8), 64
    else:
        mapping, alignment = mmap.mmap(-1, count + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE), _HUGE_PAGE
        with contextlib.suppress(OSError):  # A kernel without them.
            mapping.madvise(mmap.MADV_HUGEPAGE)
        memory = np.frombuffer(mapping, np.uint8)
    skip = -memory.ctypes.data % alignment
    return memory[skip : skip + count]
