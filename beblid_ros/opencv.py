"""Drop-ins for cv2.xfeatures2d's BEBLID and TEBLID, with the same bits. Run `beblid weights import-opencv` once."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import InputError, SettingError
from beblid_ros.features.describer import Describer
from beblid_ros.features.opencv_import import MODELS

__all__ = [
    "BEBLID_SIZE_256_BITS",
    "BEBLID_SIZE_512_BITS",
    "TEBLID_SIZE_256_BITS",
    "TEBLID_SIZE_512_BITS",
    "BEBLID_create",
    "TEBLID_create",
]

BEBLID_SIZE_512_BITS, BEBLID_SIZE_256_BITS, TEBLID_SIZE_256_BITS, TEBLID_SIZE_512_BITS = 100, 101, 102, 103


class _Extractor:
    def __init__(self, family: str, scale_factor: float, n_bits: int) -> None:
        names = [name for name, model in MODELS.items() if model == (family, n_bits)]
        if not names:
            raise SettingError(f"n_bits must be {family}_SIZE_256_BITS or {family}_SIZE_512_BITS, not {n_bits!r}")
        self._family, self._name = family, names[0]
        self.setScaleFactor(scale_factor)

    def compute(
        self, image: Any = None, keypoints: Any = None, descriptors: Any = None, *, images: Any = None
    ) -> tuple[tuple[Any, ...], Any]:
        """Return (keypoints, descriptors), with None for no keypoints. Lists of images and keypoints give tuples."""
        keypoints = () if keypoints is None else keypoints
        if images is not None or isinstance(image, (list, tuple)):
            images = image if images is None else images
            if len(images) != len(keypoints):
                raise InputError(f"there are {len(images)} images and {len(keypoints)} lists of keypoints")
            results = [self.compute(*pair) for pair in zip(images, keypoints)]
            return tuple(kept for kept, _ in results), tuple(rows for _, rows in results)
        if isinstance(image, cv2.UMat):
            kept, rows = self.compute(image.get(), keypoints)
            return kept, cv2.UMat() if rows is None else cv2.UMat(rows)
        if image is None or not np.size(image) or not len(keypoints):
            return tuple(keypoints), None
        return tuple(keypoints), self._describer.compute(image, keypoints)

    def empty(self) -> bool:
        """Always true, as in OpenCV, whose extractors do not override it."""
        return True

    def setScaleFactor(self, scale_factor: float) -> None:
        self._describer, self._scale_factor = Describer(self._name, scale_factor), float(np.float32(scale_factor))

    def getScaleFactor(self) -> float:
        return self._scale_factor

    def descriptorSize(self) -> int:
        return int(self._name[-3:]) // 8

    def descriptorType(self) -> int:
        return cv2.CV_8U

    def defaultNorm(self) -> int:
        return cv2.NORM_HAMMING

    def getDefaultName(self) -> str:
        return f"Feature2D.{self._family}"


def BEBLID_create(scale_factor: float, n_bits: int = BEBLID_SIZE_512_BITS) -> _Extractor:
    return _Extractor("BEBLID", scale_factor, n_bits)


def TEBLID_create(scale_factor: float, n_bits: int = TEBLID_SIZE_256_BITS) -> _Extractor:
    return _Extractor("TEBLID", scale_factor, n_bits)
