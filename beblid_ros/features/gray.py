"""Any image array to the 8-bit grey that the kernels take."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import InputError

MAX_SIDE = 32_000
MAX_PIXELS = 1 << 26


def check_size(width: int, height: int) -> None:
    if min(width, height) < 1:
        raise InputError(f"the image is empty ({width}x{height})")
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(f"the image is {width}x{height}: the limit is {MAX_SIDE} a side and {MAX_PIXELS >> 20} MP")


def check_image(image: Any) -> None:
    if not isinstance(image, np.ndarray) or image.dtype.kind not in "uifb":
        kind = image.dtype if isinstance(image, np.ndarray) else type(image).__name__
        raise InputError(f"an image must be a NumPy array of numbers, not {kind}")
    if image.ndim != 2 and not (image.ndim == 3 and image.shape[2] in (1, 3, 4)):
        raise InputError(f"an image must be grey, BGR or BGRA, not of shape {image.shape}")
    check_size(image.shape[1], image.shape[0])


def _is_gray(image: Any) -> bool:
    """The usual case, checked in few steps."""
    if type(image) is not np.ndarray or image.ndim != 2 or image.dtype.char != "B":
        return False
    height, width = image.shape
    return 0 < height <= MAX_SIDE and 0 < width <= MAX_SIDE and height * width <= MAX_PIXELS


class GrayConverter:
    """Converts a stream's frames, and keeps the scale of deep frames steady from one to the next.

    Integers are scaled by the bits in use, which only ever grow. A signal that fills little
    of that range, as a thermal camera's does, is stretched between limits that follow slowly.
    """

    def __init__(self) -> None:
        self._start(np.dtype(np.uint8))

    def _start(self, dtype: np.dtype) -> None:
        self._dtype, self._bits = dtype, 8
        self._limits: tuple[float, float] | None = None

    def __call__(self, image: Any) -> np.ndarray:
        if _is_gray(image):
            return image
        check_image(image)
        if image.ndim == 3 and image.shape[2] == 1:
            image = image[:, :, 0]
        if image.dtype != np.uint8:
            image = self._to_bytes(image)
        return image if image.ndim == 2 else cv2.cvtColor(np.ascontiguousarray(image), cv2.COLOR_BGR2GRAY)

    def _to_bytes(self, image: np.ndarray) -> np.ndarray:
        if image.dtype != self._dtype:
            self._start(image.dtype)
        if image.dtype.kind == "u" and image.dtype.itemsize == 2:
            image = np.ascontiguousarray(image, np.uint16)
        else:
            with np.errstate(over="ignore"):
                image = np.nan_to_num(np.ascontiguousarray(image, np.float32), nan=0, posinf=0, neginf=0)
        darkest, brightest = float(image.min()), float(image.max())
        if image.dtype == np.float32 and self._limits is None and darkest >= 0 and brightest <= 1 and self._bits == 8:
            return cv2.convertScaleAbs(image, alpha=255)
        self._bits = max(self._bits, int(brightest).bit_length())
        low, high = 0.0, 2.0**self._bits - 1
        stretch = self._limits is not None or darkest < 0 or self._bits > 8
        if stretch:
            # Percentiles, because one dead or hot pixel must not set the scale.
            step = max(int((image.size / 16384) ** 0.5), 1)
            floor, ceiling = (float(value) for value in np.percentile(image[::step, ::step], (0.1, 99.9)))
            narrow = 0 < ceiling - floor < high / (4 if self._limits else 8)
            if narrow or darkest < 0:
                before = self._limits or (floor, ceiling)
                low, high = before[0] + 0.05 * (floor - before[0]), before[1] + 0.05 * (ceiling - before[1])
                if floor > high or ceiling < low:
                    low, high = floor, ceiling
                self._limits = low, high
                image = np.maximum(image, image.dtype.type(low))
            else:
                self._limits = None
        gain = 255 / max(high - low, 1e-12)
        return cv2.convertScaleAbs(image, alpha=gain, beta=-low * gain)


def to_gray(image: Any) -> np.ndarray:
    """Convert one image on its own. 8-bit grey is returned as it is."""
    return image if _is_gray(image) else GrayConverter()(image)
