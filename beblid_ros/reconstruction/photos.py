"""A photograph's features, found at a working size."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.features.describer import Describer
from beblid_ros.features.detector import Detector
from beblid_ros.features.keypoints import positions
from beblid_ros.formats.pictures import read_gray


@dataclasses.dataclass(eq=False)
class Photo:
    """`name` is its path within the folder, and `size` its own. The keypoints are in the working size's pixels."""

    name: str
    path: Path
    size: tuple[int, int]
    working_size: tuple[int, int]
    keypoints: np.ndarray
    descriptors: np.ndarray

    @staticmethod
    def of(folder: Path, path: Path, detector: Detector, describer: Describer, max_size: int) -> Photo:
        gray = read_gray(path)
        height, width = gray.shape
        scale = min(max_size / max(width, height), 1)
        working_size = max(round(width * scale), 1), max(round(height * scale), 1)
        gray = _resized(gray, working_size)
        keypoints, name = detector.detect(gray), path.relative_to(folder).as_posix()
        return Photo(name, path, (width, height), working_size, keypoints, describer.compute(gray, keypoints))

    def image(self) -> np.ndarray:
        return _resized(read_gray(self.path), self.working_size)

    @property
    def zoom(self) -> np.ndarray:
        """Its own pixels in a working one, across and down."""
        return np.divide(self.size, self.working_size)

    def pixels(self) -> np.ndarray:
        """Return the keypoints in its own pixels, of which the first has its centre at 0, 0."""
        return ((positions(self.keypoints) + 0.5) * self.zoom - 0.5).astype(np.float32)


def _resized(gray: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return gray if gray.shape[::-1] == size else cv2.resize(gray, size, interpolation=cv2.INTER_AREA)
