"""The pyramid that a frame's detector, describer and stereo share."""

from __future__ import annotations

import threading

import numpy as np

from beblid_ros.kernels import pyramid as kernels
from beblid_ros.kernels.memory import aligned_bytes


class Pyramid:
    """Holds a copy of one image at a time. Fresh memory would cost more than filling it."""

    def __init__(self) -> None:
        self._resize(1, 1)
        self._lock = threading.Lock()
        self._complete = False

    def _resize(self, width: int, height: int) -> None:
        self.levels, self.stride, size = kernels.layout(width, height)
        self.pixels = aligned_bytes(size)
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


_scratch = threading.local()


def scratch_pyramid(gray: np.ndarray) -> Pyramid:
    """Load an image into this thread's own pyramid, which is good until its next call."""
    if not hasattr(_scratch, "pyramid"):
        _scratch.pyramid = Pyramid()
    return _scratch.pyramid.load(gray)
