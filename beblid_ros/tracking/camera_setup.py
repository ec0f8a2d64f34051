"""Calibration, mask and downscaling, fitted to one image size."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.keypoints import filled, positions
from beblid_ros.geometry.camera import Camera, fitted, rescaled
from beblid_ros.tracking.stages.stereo import StereoMatcher


class CameraSetup:
    """`camera`, `stereo` and `mask` are in working pixels: those of the downscaled image.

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
        self.shape, self.downscale, self.original_camera = shape, downscale, left
        self.working_shape = self._shrunk(shape)
        self._scales = np.divide(shape, self.working_shape)[::-1]
        self.problems: list[str] = []
        self.camera: Camera | None = None
        self.stereo: StereoMatcher | None = None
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
        """Make `stereo` ready for right images of this shape, or raise."""
        if self.camera is None or self._right is None:
            raise InputError(f"stereo needs the {'right' if self.camera else 'left'} camera's calibration")
        if shape != self._right_shape:
            self.stereo, self._right_shape = (
                StereoMatcher(self.camera, self._working(self._right, shape), self.working_shape),
                (shape[0], shape[1]),
            )

    def shrink(self, gray: np.ndarray) -> np.ndarray:
        if self.downscale == 1:
            return gray
        return cv2.resize(gray, self._shrunk(gray.shape)[::-1], interpolation=cv2.INTER_AREA)

    def normalize(self, keypoints: np.ndarray) -> np.ndarray:
        """Return the keypoints' rays on z = 1, or NaN without a camera."""
        if self.camera is None:
            return filled((len(keypoints), 2), np.nan, np.float64)
        return self.camera.normalize(positions(keypoints))

    def right_pixels(self, normalized: np.ndarray) -> np.ndarray:
        assert self._right is not None
        return self._right.project(normalized)

    def original_positions(self, pixels: np.ndarray) -> np.ndarray:
        return pixels if self.downscale == 1 else ((pixels + 0.5) * self._scales - 0.5).astype(np.float32)

    def in_original_pixels(self, keypoints: np.ndarray) -> np.ndarray:
        """Change keypoints in place, and return them."""
        if self.downscale != 1:
            positions(keypoints)[:] = self.original_positions(positions(keypoints))
            keypoints["size"] *= self._scales.mean()
        return keypoints
