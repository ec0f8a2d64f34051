"""Leaves out a right or depth image that has stopped changing while the view moves."""

from __future__ import annotations

import zlib

import numpy as np

from beblid_ros.kernels.tracking.motion import Motion
from beblid_ros.tracking.findings import Finding, Severity
from beblid_ros.tracking.stages.images import Images

# Every so many rows or columns make a sample.
_EVERY = 13
# An unchanged image is out of date once the view has moved by this many pixels. This many in a row are a finding.
_MOVED_PIXELS, _PATIENCE = 1.0, 5
_TEXTS = {
    "second_frozen": "the {} image repeats while the view moves, so there are no depths. Restart its driver",
    "second_dead": "the {} image is blank, so there are no depths. Check its cable, cover, range and driver",
}


def _is_plane(depths: np.ndarray) -> bool:
    """A simulated camera that moves along a wall or a floor does get the same depths again."""
    with np.errstate(all="ignore"):
        inverse = 1 / depths.astype(float)
        bends = np.concatenate([np.abs(np.diff(inverse, 2, axis) / inverse.mean()).ravel() for axis in (0, 1)])
    return bool((bends < 0.005).all())


class Liveness:
    def __init__(self) -> None:
        self._rows, self._moved, self._bad_frames = b"", 0.0, 0
        self._checksum: int | None = None
        self.finding: Finding | None = None

    def _is_repeat(self, image: np.ndarray) -> bool:
        """A few rows tell most images apart. Once they do not, the whole image must."""
        rows, self._rows = self._rows, image[::_EVERY].tobytes()
        checksum, self._checksum = self._checksum, zlib.adler32(image.tobytes()) if rows == self._rows else None
        return rows == self._rows and checksum in (None, self._checksum)

    def without_dead(self, images: Images, motion: Motion) -> Images:
        """`motion` is the view's into this frame."""
        second = images.right.image if images.right else images.depth
        if second is None:
            self._bad_frames, self.finding = 0, None
            return images
        if not self._is_repeat(second):
            self._moved, self._bad_frames, self.finding = 0.0, 0, None
            return images
        sample = second[::_EVERY, ::_EVERY]
        height, width = images.left.image.shape
        self._moved += max(abs((motion.gain - 1) * corner + motion.shift) for corner in (0, complex(width, height)))
        is_blank = sample.min() == sample.max() if images.right else not (sample > 0).any()
        if self._moved < _MOVED_PIXELS or not (images.right or is_blank or not _is_plane(sample)):
            return images
        self._bad_frames += 1
        if self._bad_frames >= _PATIENCE:
            cause = "second_dead" if is_blank else "second_frozen"
            self.finding = Finding(cause, Severity.FAULT, _TEXTS[cause].format("right" if images.right else "depth"))
        return images._replace(right=None, depth=None)
