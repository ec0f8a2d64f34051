"""The pyramid that a frame's detector, describer and stereo share."""

from __future__ import annotations

import threading
from functools import lru_cache, partial

import numpy as np

from beblid_ros.kernels import pyramid as kernels
from beblid_ros.kernels.description import patches
from beblid_ros.kernels.layouts import PyramidBuffers
from beblid_ros.kernels.memory import aligned_bytes
from beblid_ros.threads import get_threads, run_tasks

_PIXELS_FOR_TWO_THREADS = 600_000
_layout = lru_cache(maxsize=16)(kernels.layout)


class Pyramid:
    """Serves one image at a time, and fills levels when they are asked for. Fresh memory would cost more than that."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()
        self.load(np.zeros((1, 1), np.uint8))

    def buffer(self, name: str, size: int) -> np.ndarray:
        """Return at least `size` bytes that are kept for the next frame."""
        if name not in self._buffers or len(self._buffers[name]) < size:
            # Pages cost nothing until they are touched, so leave room for a larger image.
            self._buffers[name] = aligned_bytes(2 * size)
        return self._buffers[name]

    def load(self, gray: np.ndarray) -> Pyramid:
        """Take an image, which must not change while the pyramid serves it."""
        self.image, self.flat = gray, gray.ravel()
        # Always read-only, because Numba compiles once for each kind.
        self.flat.flags.writeable = False
        self.levels, self._size = _layout(gray.shape[1], gray.shape[0])
        self.pixels, self._finest = self.buffer("pixels", self._size), 2
        self.buffers = PyramidBuffers(self.pixels, self.levels)
        self._pairs: tuple[int, np.ndarray] | None = None
        return self

    def fill(self, finest: int) -> None:
        """Have the levels from 0 or from 1 on in `pixels`, or wait for the thread that is filling them."""
        with self._lock:
            if finest < self._finest:
                stop = len(self.levels) if self._finest > 1 else 1
                shrink = partial(kernels.shrink, self.flat, self.pixels, self.levels, finest, stop)
                if get_threads() > 1 and self.image.size > _PIXELS_FOR_TWO_THREADS:
                    run_tasks([partial(shrink, kernels.TOP), partial(shrink, kernels.BOTTOM)])
                    shrink(kernels.SEAM)
                else:
                    shrink(kernels.WHOLE)
                self._finest = finest

    def paired(self, rows: np.ndarray, scale_factor: float, grid: int) -> np.ndarray:
        """Return the levels that these keypoints need, as the patch kernels read them."""
        finest = patches.finest_level(rows, scale_factor, grid, len(self.levels))
        if self._pairs is None or finest < self._pairs[0]:
            self.fill(min(finest, 1))
            self._pairs = (
                finest,
                patches.pair_rows(self.pixels, self.levels, finest, self.buffer("pairs", 2 * self._size)),
            )
        return self._pairs[1]


_scratch = threading.local()


def scratch_pyramid(gray: np.ndarray) -> Pyramid:
    """Load an image into this thread's own pyramid, which is good until its next call."""
    if not hasattr(_scratch, "pyramid"):
        _scratch.pyramid = Pyramid()
    return _scratch.pyramid.load(gray)
