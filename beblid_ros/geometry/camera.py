"""The camera model. Keypoints are undistorted, never images."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.wide_lenses import WIDE_LENSES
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
_MODELS = {
    **dict.fromkeys(_BROWN, "plumb_bob"),
    **dict.fromkeys(_FISHEYE, "equidistant"),
    **{name.replace("_", ""): name for name in WIDE_LENSES},
    "ds": "double_sphere",
    "eucm": "extended_unified",
}
# The most coefficients that each model takes. The unified model's xi is followed by k1, k2, p1 and p2.
TERMS = {**{name: len(wide.parameters) for name, wide in WIDE_LENSES.items()}, "unified": 5}
TERMS |= {"plumb_bob": 14, "equidistant": 4}
_RATIONAL_TERMS, _PRISM_TERMS = 8, 12
_IDENTITY = tuple(np.eye(4).ravel().tolist())


def _finite(values: Any, name: str, owner: str = "camera") -> tuple[float, ...]:
    try:
        numbers = np.asarray(values, np.float64).ravel()
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the {owner}'s {name} must be numbers") from error
    if not (np.abs(numbers) < 1e9).all():
        raise InputError(f"the {owner}'s {name} must be finite, not {numbers.tolist()}")
    return tuple(numbers.tolist())


def checked_pose(given: Any, owner: str) -> tuple[float, ...]:
    """Return a 4x4 as 16 numbers."""
    pose = _finite(given, "pose", owner)
    rotation = np.reshape(pose, (4, 4))[:3, :3] if len(pose) == 16 else np.zeros((3, 3))
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) or np.linalg.det(rotation) < 0:
        raise InputError(f"the {owner}'s pose must be a 4x4 matrix of a rotation and a translation")
    if not np.allclose(pose[12:], _IDENTITY[12:], atol=1e-6):
        raise InputError(f"the last row of the {owner}'s pose must be 0 0 0 1, not {list(pose[12:])}")
    return pose


@dataclasses.dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, for images of `size` (width, height) if that is known.

    `model` is plumb_bob (which takes all of OpenCV's 14 terms) or equidistant, in any usual spelling, or one
    of `WIDE_LENSES`. `skew` is K[0, 1].
    `pose` is the 4x4 from the optical frame to a frame that a stereo pair shares.
    """

    fx: float
    fy: float
    cx: float
    cy: float
    distortion: Sequence[float] = ()
    model: str = "plumb_bob"
    size: tuple[int, int] | None = None
    pose: Any = _IDENTITY
    skew: float = 0.0

    def __post_init__(self) -> None:
        fx, fy, cx, cy = _finite([self.fx, self.fy, self.cx, self.cy], "fx, fy, cx and cy")
        if min(fx, fy) < 1e-3:
            raise InputError(f"the camera's focal lengths must be positive, not {fx:g} and {fy:g}")
        distortion, pose = _finite(self.distortion, "distortion"), checked_pose(self.pose, "camera")
        model, distortion = _checked_lens(self.model, distortion)
        size = None if self.size is None else tuple(int(side) for side in _finite(self.size, "size"))
        if size is not None and (len(size) != 2 or min(size) < 1):
            raise InputError(f"the camera's size must be a width and a height, not {self.size}")
        values = fx, fy, cx, cy, distortion, model, size, pose, *_finite(self.skew, "skew")
        for field, value in zip(dataclasses.fields(self), values):
            object.__setattr__(self, field.name, value)
        if model in WIDE_LENSES and not 1e-3 < central_focal_length(self) < 1e9:
            raise InputError(f"the {model} model has no valid lens with the parameters {distortion[: TERMS[model]]}")

    @cached_property
    def _lens(self) -> tuple[np.ndarray, bool]:
        """The kernels' part of the model. They map to the sensor themselves, unless it is skewed or tilted."""
        row = np.zeros(lens.S4 + 1)
        row[: lens.K1] = (self.fx, self.fy, self.cx, self.cy) if self._sensor is None else (1, 1, 0, 0)
        terms = self.distortion[len(self._wide_parameters) : _PRISM_TERMS]
        row[lens.K1 : lens.K1 + len(terms)] = terms
        return row, self.model == "equidistant"

    @cached_property
    def _wide_parameters(self) -> Sequence[float]:
        return self.distortion[: len(WIDE_LENSES[self.model].parameters)] if self.model in WIDE_LENSES else ()

    @cached_property
    def _sensor(self) -> np.ndarray | None:
        """The homography from the image plane to the pixels of a skewed or tilted sensor."""
        tilt = self.distortion[_PRISM_TERMS:]
        if not self.skew and not any(tilt):
            return None
        return np.array([[self.fx, self.skew, self.cx], [0, self.fy, self.cy], [0, 0, 1]]) @ _tilted(*tilt)

    def normalize(self, pixels: np.ndarray) -> np.ndarray:
        """Return (N, 2) points on the plane z = 1, with NaN for a pixel that the model cannot reach."""
        points = _points(pixels)
        if self._sensor is not None:
            points = _mapped(points, np.linalg.pinv(self._sensor))
        points = lens.normalize(*self._lens, points)
        if self._wide_parameters:
            with np.errstate(all="ignore"):
                squares = (points * points).sum(1, keepdims=True)
                gain = WIDE_LENSES[self.model].unbend(squares, *self._wide_parameters)
                points *= np.where((gain > 0) & (gain * np.sqrt(squares) < math.tan(lens.MAX_ANGLE)), gain, np.nan)
        return points

    def project(self, normalized: np.ndarray) -> np.ndarray:
        """Return the (N, 2) pixels of points on the plane z = 1."""
        points = _points(normalized)
        if self._wide_parameters:
            with np.errstate(all="ignore"):
                points *= WIDE_LENSES[self.model].bend((points * points).sum(1, keepdims=True), *self._wide_parameters)
        points = lens.project(*self._lens, points)
        return points if self._sensor is None else _mapped(points, self._sensor)


def _checked_lens(spelling: str, distortion: tuple[float, ...]) -> tuple[str, tuple[float, ...]]:
    """Return the model's own name, and its coefficients padded to 8, or to 14 if they go beyond."""
    model = _MODELS.get(re.sub(r"[^a-z0-9]", "", str(spelling).lower()))
    if not any(distortion) and model != "equidistant":
        model = "plumb_bob"
    if model is None:
        raise InputError(
            f"distortion model '{spelling}' is not plumb_bob, rational_polynomial, equidistant, "
            + ", ".join(WIDE_LENSES)
        )
    if any(distortion[TERMS[model] :]):
        raise InputError(f"distortion model '{spelling}' takes {TERMS[model]} coefficients, not {len(distortion)}")
    length = TERMS[model] if any(distortion[_RATIONAL_TERMS:]) else _RATIONAL_TERMS
    return model, (distortion + (0.0,) * length)[:length]


def _tilted(about_x: float = 0.0, about_y: float = 0.0) -> np.ndarray:
    """OpenCV's homography for a sensor that is not square to the lens."""
    (cos_x, cos_y), (sin_x, sin_y) = np.cos([about_x, about_y]), np.sin([about_x, about_y])
    turn = np.array([[cos_y, 0, -sin_y], [0, 1, 0], [sin_y, 0, cos_y]]) @ [
        [1, 0, 0],
        [0, cos_x, sin_x],
        [0, -sin_x, cos_x],
    ]
    return np.array([[turn[2, 2], 0, -turn[0, 2]], [0, turn[2, 2], -turn[1, 2]], [0, 0, 1]]) @ turn


def _mapped(points: np.ndarray, homography: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        mapped = points @ homography[:, :2].T + homography[:, 2]
        return np.ascontiguousarray(mapped[:, :2] / mapped[:, 2:])


def central_focal_length(camera: Camera) -> float:
    """Return pixels per unit of z = 1 on the axis. That is fx, except in some of the wide-angle models."""
    if camera.model not in WIDE_LENSES:
        return camera.fx
    wide = WIDE_LENSES[camera.model]
    with np.errstate(all="ignore"):
        return camera.fx * float(wide.bend(np.float64(0), *camera.distortion[: len(wide.parameters)]))


@lru_cache(maxsize=16)
def _magnifications(camera: Camera) -> np.ndarray:
    """Return the table that `lens.look_up` reads."""
    steps = np.linspace(0, 1, 512, endpoint=False).clip(1e-3, 1 - 1 / (1 + math.tan(lens.MAX_ANGLE - 1e-3)))
    radii = np.maximum.accumulate(steps / (1 - steps)) + 1e-9 * np.arange(len(steps))
    ends = [camera.project(np.outer(side * radii, (1, 0)))[:, 0] for side in (1, -1)]
    bent = (ends[0] - ends[1]) / (2 * central_focal_length(camera))
    # A polynomial runs wild beyond the image that it was fitted to.
    radial, tangential = (np.nan_to_num(gain).clip(1e-3, 10) for gain in (np.gradient(bent, radii), bent / radii))
    return np.array([radial, tangential])


def magnification(camera: Camera, normalized: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the focal length at each ray, along its radius and across it, as a share of that on the axis."""
    found = np.empty((2, len(normalized)), np.float32)
    lens.look_up(_magnifications(camera), np.ascontiguousarray(normalized, np.float32), found)
    return found[0], found[1]


def pose_of_camera(camera: Camera) -> np.ndarray:
    return np.reshape(camera.pose, (4, 4))


def left_from_right(left: Camera, right: Camera) -> np.ndarray:
    return np.linalg.inv(pose_of_camera(left)) @ pose_of_camera(right)


def placed(left: Camera, right: Camera, pose: np.ndarray) -> Camera:
    """Return the right camera at a pose in the left one's optical frame."""
    return dataclasses.replace(right, pose=pose_of_camera(left) @ pose)


def _points(points: np.ndarray) -> np.ndarray:
    copy = np.array(points, np.float64, order="C")
    if copy.shape[1:] != (2,):
        raise InputError(f"points must have shape (N, 2), not {copy.shape}")
    return copy


def rescaled(camera: Camera, scale_x: float, scale_y: float, size: tuple[int, int] | None) -> Camera:
    """Return the camera of a resized or binned image."""
    return dataclasses.replace(
        camera,
        fx=camera.fx * scale_x,
        fy=camera.fy * scale_y,
        skew=camera.skew * scale_x,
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
