"""The first stage of a frame: the caller's arrays to the pyramids that the other stages read."""

from __future__ import annotations

from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.gray import GrayConverter
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.tracking.camera_setup import CameraSetup
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.stages.hot_pixels import HotPixels


class Images(NamedTuple):
    """`last` is the left image before this one.

    `right` and `depth` are there only if they fit the calibration. `problems` says what was left out.
    """

    left: Pyramid
    last: Pyramid
    right: Pyramid | None
    depth: np.ndarray | None
    setup: CameraSetup
    problems: tuple[str, ...]
    mask: np.ndarray | None

    def build_pyramids(self) -> None:
        self.left.fill(0)
        if self.right:
            self.right.start_filling()


class ImageLoader:
    """Converts, shrinks and equalises images, and fits the calibration and the mask to their size."""

    def __init__(self) -> None:
        self._left, self._last, self._right = Pyramid(), Pyramid(), Pyramid()
        self._cameras: tuple[Camera | None, Camera | None] = (None, None)
        self._mask: np.ndarray | None = None
        self._setup: CameraSetup | None = None
        self._hot_pixels = HotPixels(), HotPixels()
        self.reset()

    @property
    def finding(self) -> Finding | None:
        return self._hot_pixels[0].finding or self._hot_pixels[1].finding

    def reset(self) -> None:
        self._left_gray, self._right_gray = GrayConverter(), GrayConverter()

    def set_cameras(self, left: Camera | None, right: Camera | None) -> None:
        if (left, right) != self._cameras:
            self._cameras, self._setup = (left, right), None

    def set_mask(self, mask: np.ndarray | None) -> None:
        self._mask, self._setup = mask, None

    def load(
        self, image: np.ndarray, right: np.ndarray | None, depth: np.ndarray | None, settings: FrontEndSettings
    ) -> Images:
        gray = self._left_gray(image)
        if self._setup is None or (self._setup.shape, self._setup.downscale) != (gray.shape, settings.downscale):
            self._setup = CameraSetup(gray.shape, settings.downscale, *self._cameras, self._mask)
        setup = self._setup
        learns = settings.learn_mask and setup.camera is not None
        gray = self._hot_pixels[0].mended(gray) if learns else gray
        self._left, self._last = self._last.load(_prepared(gray, setup, settings)), self._left
        images = Images(self._left, self._last, None, None, setup, tuple(setup.problems), setup.mask)
        try:
            if right is not None:
                right = self._right_gray(right)
                setup.check_right(right.shape)
                right = self._hot_pixels[1].mended(right) if learns else right
                return images._replace(right=self._right.load(_prepared(right, setup, settings)))
            if depth is not None:
                _check_depth(depth, setup.shape)
                if setup.camera is None:
                    raise InputError("depth needs the camera's calibration")
                return images._replace(depth=depth)
        except InputError as error:
            return images._replace(problems=(*images.problems, f"no depths: {error}"))
        return images


def _prepared(gray: np.ndarray, setup: CameraSetup, settings: FrontEndSettings) -> np.ndarray:
    gray = setup.shrink(gray)
    return cv2.createCLAHE(3.0, (8, 8)).apply(gray) if settings.equalize else gray


def _check_depth(depth: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(depth, np.ndarray) or depth.ndim != 2 or depth.dtype.str[1:] not in ("u2", "f4", "f8"):
        kind = f"{depth.dtype} {depth.shape}" if isinstance(depth, np.ndarray) else type(depth).__name__
        raise InputError(f"depth must be one channel of uint16 (16UC1) or floats (32FC1), not {kind}")
    # Registered depth may be decimated, but it keeps the image's field of view.
    if not depth.size or abs(depth.shape[1] * shape[0] / (depth.shape[0] * shape[1]) - 1) > 0.01:
        raise InputError(
            f"depth is {depth.shape[1]}x{depth.shape[0]} and the image {shape[1]}x{shape[0]}: register it to the image"
        )
