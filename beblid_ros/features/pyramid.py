"""The pyramid that a frame's detector, describer and stereo share."""

from __future__ import annotations

import threading

import numpy as np

from beblid_ros.kernels import patches
from beblid_ros.kernels import pyramid as kernels
from beblid_ros.kernels.memory import aligned_bytes


class Pyramid:
    """Holds a copy of one image at a time. Fresh memory would cost more than filling it."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}
        self._resize(1, 1)
        self._lock = threading.Lock()
        self._complete = False

    def buffer(self, name: str, size: int) -> np.ndarray:
        """Return bytes that are kept for the next frame. They are shared with every caller of this name."""
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = aligned_bytes(size)
        return self._buffers[name][:size]

    def _resize(self, width: int, height: int) -> None:
        self.levels, self.stride, size = kernels.layout(width, height)
        self.pixels = self.buffer("pixels", size)
        self._area = int(((self.levels[:, 1] + 32) * self.levels[:, 2]).sum())
        self.image = self.pixels[: height * self.stride].reshape(height, self.stride)[:, :width]

    def load(self, gray: np.ndarray) -> Pyramid:
        """Take an image as level 0."""
        if gray.shape != self.image.shape:
            self._resize(gray.shape[1], gray.shape[0])
        self.image[...] = gray
        self._complete = False
        return self

    def complete(self) -> None:
        """Fill the other levels, or wait for the thread that is doing so."""
        with self._lock:
            if not self._complete:
                kernels.shrink(self.pixels, self.stride, self.levels)
                self._complete = True

    def paired(self, rows: np.ndarray, scale_factor: float, grid: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels that these keypoints need, as the patch kernels read them."""
        self.complete()
        pairs = self.buffer("pairs", 2 * self._area).view(np.int16)
        return pairs, patches.pair_rows(self.pixels, self.stride, self.levels, rows, scale_factor, grid, pairs)


_scratch = threading.local()


def scratch_pyramid() -> Pyramid:
    """Return this thread's own pyramid, for calls that keep no state."""
    if not hasattr(_scratch, "pyramid"):
        _scratch.pyramid = Pyramid()
    return _scratch.pyramid
