"""The pyramid that a frame's detector, describer and stereo share."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from beblid_ros.kernels import pyramid as kernels
from beblid_ros.kernels.description import patches
from beblid_ros.kernels.layouts import PyramidBuffers
from beblid_ros.kernels.memory import aligned_bytes
from beblid_ros.kernels.team import parts_for, run_shared, start_shared

_PIXELS_PER_PART = 100_000
_layout = lru_cache(maxsize=16)(kernels.layout)


class Pyramid:
    """Serves one image at a time, and fills levels when they are asked for. Fresh memory would cost more than that."""

    def __init__(self) -> None:
        self._memory: dict[str, np.ndarray] = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._started: Callable[[], None] | None = None
        self.load(np.zeros((1, 1), np.uint8))

    def buffer(self, name: str, shape: tuple[int, ...], dtype: type[np.generic]) -> np.ndarray:
        """Return an array whose memory is kept for the next frame."""
        array = self._arrays.get(name)
        if array is None or array.shape != shape:
            size = math.prod(shape) * np.dtype(dtype).itemsize
            if name not in self._memory or len(self._memory[name]) < size:
                # Pages cost nothing until they are touched, so leave room for a larger image.
                self._memory[name] = aligned_bytes(2 * size)
            array = self._arrays[name] = np.ndarray(shape, dtype, self._memory[name])
        return array

    def load(self, gray: np.ndarray) -> Pyramid:
        """Take an image, which must not change while the pyramid serves it."""
        self.finish()
        self.image, self.flat = gray, gray.ravel()
        # Always read-only, because Numba compiles once for each kind.
        self.flat.setflags(write=False)
        self.levels, self._size = _layout(gray.shape[1], gray.shape[0])
        self.pixels, self._finest = self.buffer("pixels", (self._size,), np.uint8), 2
        self.buffers = PyramidBuffers(self.pixels, self.levels)
        self._finest_paired = len(self.levels)
        return self

    def finish(self) -> None:
        """Complete what was started."""
        if self._started:
            started, self._started = self._started, None
            started()

    def start_filling(self) -> None:
        """Let spare threads fill a new image's levels. `finish` must follow before they are read."""
        self._started = start_shared(kernels.shrink, 1, self.flat, self.pixels, self.levels, 0, len(self.levels))
        self._finest = 0

    def fill(self, finest: int) -> None:
        """Have the levels from 0 or from 1 on in `pixels`."""
        if finest < self._finest:
            arguments = self.flat, self.pixels, self.levels, finest, len(self.levels) if self._finest > 1 else 1
            parts = min(parts_for(self.flat.size, _PIXELS_PER_PART), kernels.HALVES)
            run_shared(kernels.shrink, parts, *arguments)
            if parts > 1:
                kernels.shrink(kernels.SEAM, *arguments)
            self._finest = finest

    @property
    def base(self) -> np.ndarray:
        """The image's copy, once level 0 is filled. The caller's own may have changed since."""
        offset, width, height, stride = self.levels[0].tolist()
        return self.pixels[offset : offset + height * stride].reshape(-1, stride)[:, :width]

    def repeats(self, other: Pyramid) -> bool:
        ours, theirs, middle = self.base, other.base, len(self.image) // 2
        return (
            ours.shape == theirs.shape and ours[middle].tobytes() == theirs[middle].tobytes() and (ours == theirs).all()
        )

    def start_pairing(self, finest: int) -> None:
        """Let spare threads lay out the levels from `finest` on for `paired`."""
        if finest < self._finest_paired:
            self.finish()
            self.fill(min(finest, 1))
            self._pairs, self._finest_paired = self.buffer("pairs", (self._size,), np.uint16), finest
            parts = parts_for(self.flat.size, _PIXELS_PER_PART)
            self._started = start_shared(patches.pair_rows, parts, self.pixels, self.levels, finest, self._pairs)

    def paired(self, finest: int) -> np.ndarray:
        """Return the levels from `finest` on, as the patch kernels read them."""
        self.start_pairing(finest)
        self.finish()
        return self._pairs


_scratch = threading.local()


def scratch_pyramid(gray: np.ndarray) -> Pyramid:
    """Load an image into this thread's own pyramid, which is good until its next call."""
    if not hasattr(_scratch, "pyramid"):
        _scratch.pyramid = Pyramid()
    return _scratch.pyramid.load(gray)
