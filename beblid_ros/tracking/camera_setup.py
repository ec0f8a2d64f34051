"""Calibration, mask and downscaling, fitted to one image size."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.keypoints import positions
from beblid_ros.geometry.camera import Camera, fitted, rescaled
from beblid_ros.tracking.stereo import StereoRig


class CameraSetup:
    """`camera`, `rig` and `mask` are in working pixels: those of the downscaled image.

    Whatever does not fit the image is left out and named in `problems`, so that pixels still flow.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        downscale: float,
        left: Camera | None,
        right: Camera | None,
        mask: np.ndarray | None,
    ) -> None:
        self.shape, self.downscale = shape, downscale
        self.working_shape = self._shrunk(shape)
        self.problems: list[str] = []
        self.camera: Camera | None = None
        self.rig: StereoRig | None = None
        self.mask: np.ndarray | None = None
        self._right, self._right_shape = right, (0, 0)
        try:
            self.camera = left and self._working(left, shape)
        except InputError as error:
            self.problems.append(f"pixels only: {error}")
        if mask is not None and mask.shape != shape:
            self.problems.append("no mask: it is {1}x{0}, and the image is {3}x{2}".format(*mask.shape, *shape))
        elif mask is not None:
            self.mask = (self.shrink((mask != 0) * np.uint8(255)) == 255).view(np.uint8)

    def _shrunk(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(max(round(side / self.downscale), 1) for side in shape)

    def _working(self, camera: Camera, shape: tuple[int, ...]) -> Camera:
        height, width = self._shrunk(shape)
        return rescaled(fitted(camera, shape[1], shape[0]), width / shape[1], height / shape[0], (width, height))

    def check_right(self, shape: tuple[int, ...]) -> None:
        """Make `rig` ready for right images of this shape, or raise."""
        if self.camera is None or self._right is None:
            raise InputError(f"stereo needs the {'right' if self.camera else 'left'} camera's calibration")
        if shape != self._right_shape:
            self.rig, self._right_shape = (
                StereoRig(self.camera, self._working(self._right, shape)),
                (shape[0], shape[1]),
            )

    def shrink(self, gray: np.ndarray) -> np.ndarray:
        if self.downscale == 1:
            return gray
        return cv2.resize(gray, self._shrunk(gray.shape)[::-1], interpolation=cv2.INTER_AREA)

    def normalize(self, locations: np.ndarray) -> np.ndarray:
        """Take rows that start with x and y. Without a camera there is no result."""
        return self.camera.normalize(locations[:, :2]) if self.camera else locations[:0, :2]

    def right_pixels(self, normalized: np.ndarray) -> np.ndarray:
        assert self._right is not None
        return self._right.project(normalized)

    def in_original_pixels(self, keypoints: np.ndarray) -> np.ndarray:
        if self.downscale != 1:
            keypoints = keypoints.copy()
            scale = np.divide(self.shape, self.working_shape)[::-1]
            positions(keypoints)[:] = (positions(keypoints) + 0.5) * scale - 0.5
            keypoints["size"] *= scale.mean()
        return keypoints
