"""The camera model. Keypoints are undistorted, never images."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.geometry import lens

_BROWN = {
    "plumbbob",
    "rationalpolynomial",
    "rational",
    "radtan",
    "radialtangential",
    "brownconrady",
    "pinhole",
    "none",
    "",
}
_FISHEYE = {"equidistant", "equi", "fisheye", "kannalabrandt", "kannalabrandt4", "kannalabrandt8"}
_IDENTITY = tuple(np.eye(4).ravel().tolist())


def _finite(values: Any, name: str) -> tuple[float, ...]:
    try:
        numbers = np.asarray(values, np.float64).ravel()
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the camera's {name} must be numbers") from error
    if not (np.abs(numbers) < 1e9).all():
        raise InputError(f"the camera's {name} must be finite, not {numbers.tolist()}")
    return tuple(numbers.tolist())


@dataclasses.dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, for images of `size` (width, height) if that is known.

    `model` is plumb_bob (which takes the rational terms too) or equidistant, in any usual
    spelling. `pose` is the 4x4 from the optical frame to a frame that a stereo pair shares.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    distortion: Sequence[float] = ()
    model: str = "plumb_bob"
    size: tuple[int, int] | None = None
    pose: Any = _IDENTITY

    def __post_init__(self) -> None:
        fx, fy, cx, cy = _finite([self.fx, self.fy, self.cx, self.cy], "fx, fy, cx and cy")
        if min(fx, fy) < 1e-3:
            raise InputError(f"the camera's focal lengths must be positive, not {fx:g} and {fy:g}")
        distortion, pose = _finite(self.distortion, "distortion"), _finite(self.pose, "pose")
        spelling = re.sub(r"[^a-z0-9]", "", str(self.model).lower())
        if spelling not in _BROWN | _FISHEYE and any(distortion):
            raise InputError(f"distortion model '{self.model}' is not plumb_bob, rational_polynomial or equidistant")
        model, terms = ("equidistant", 4) if spelling in _FISHEYE else ("plumb_bob", 8)
        if any(distortion[terms:]):
            raise InputError(f"distortion model '{self.model}' takes {terms} coefficients, not {len(distortion)}")
        rotation = np.reshape(pose, (4, 4))[:3, :3] if len(pose) == 16 else np.zeros((3, 3))
        if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) or np.linalg.det(rotation) < 0:
            raise InputError("the camera's pose must be a 4x4 matrix of a rotation and a translation")
        size = None if self.size is None else tuple(int(side) for side in _finite(self.size, "size"))
        if size is not None and (len(size) != 2 or min(size) < 1):
            raise InputError(f"the camera's size must be a width and a height, not {self.size}")
        padded = (distortion + (0.0,) * 8)[:8]
        for field, value in zip(dataclasses.fields(self), (fx, fy, cx, cy, padded, model, size, pose)):
            object.__setattr__(self, field.name, value)

    @cached_property
    def _lens(self) -> tuple[np.ndarray, bool]:
        return np.array([self.fx, self.fy, self.cx, self.cy, *self.distortion]), self.model == "equidistant"

    def normalize(self, pixels: np.ndarray) -> np.ndarray:
        """Return (N, 2) points on the plane z = 1, with NaN for a pixel that the model cannot reach."""
        return lens.normalize(*self._lens, _points(pixels))

    def project(self, normalized: np.ndarray) -> np.ndarray:
        """Return the (N, 2) pixels of points on the plane z = 1."""
        return lens.project(*self._lens, _points(normalized))


def _points(points: np.ndarray) -> np.ndarray:
    if np.ndim(points) != 2 or np.shape(points)[1] != 2:
        raise InputError(f"points must have shape (N, 2), not {np.shape(points)}")
    return np.array(points, np.float64, order="C")


def rescaled(camera: Camera, scale_x: float, scale_y: float, size: tuple[int, int] | None) -> Camera:
    """Return the camera of a resized or binned image."""
    return dataclasses.replace(
        camera,
        fx=camera.fx * scale_x,
        fy=camera.fy * scale_y,
        cx=(camera.cx + 0.5) * scale_x - 0.5,
        cy=(camera.cy + 0.5) * scale_y - 0.5,
        size=size,
    )


def fitted(camera: Camera, width: int, height: int) -> Camera:
    """Check a camera against an image. A crop and a resize look alike, so nothing is guessed."""
    if camera.size not in (None, (width, height)):
        raise InputError(
            "the calibration is for {}x{} images, and these are {}x{}".format(*camera.size or (), width, height)
        )
    if not (-width < camera.cx < 2 * width and -height < camera.cy < 2 * height):
        raise InputError(
            f"the calibration's centre ({camera.cx:g}, {camera.cy:g}) is far outside a {width}x{height} image"
        )
    return camera


def focal_length(pixels: np.ndarray, rays: np.ndarray) -> float:
    """A message has no intrinsics. Its pixels against its rays give the focal length well enough for thresholds."""
    return max(float(np.sqrt(pixels.var(0).sum() / (rays.var(0).sum() + 1e-12))), 1.0) if len(rays) else 1.0
