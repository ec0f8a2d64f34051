"""Basalt's calibration.json."""

from __future__ import annotations

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    as_numbers,
    number_of,
    refuse_unread,
    section_of,
)
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import from_quaternion

_INTRINSICS = ("fx", "fy", "cx", "cy")
# Basalt's name, then ours and the coefficients.
_MODELS = {
    "pinhole": ("plumb_bob", ()),
    "pinhole-radtan8": ("plumb_bob", ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")),
    "kb4": ("equidistant", ("k1", "k2", "k3", "k4")),
    "ds": ("double_sphere", ("xi", "alpha")),
    "eucm": ("extended_unified", ("alpha", "beta")),
}


def _camera(lens: Document, place: Document, resolution: list[int]) -> Camera:
    kind, values = str(lens.get("camera_type")), section_of(lens, "intrinsics")
    if kind not in _MODELS:
        raise InputError(f"camera_type '{kind}' is not {', '.join(_MODELS)}")
    model, terms = _MODELS[kind]
    refuse_unread(values, (*_INTRINSICS, *terms, "rpmax"), kind)
    fx, fy, cx, cy, *distortion = (number_of(values, name) for name in _INTRINSICS + terms)
    position, xyzw = (
        np.array([number_of(place, kind + axis) for axis in axes]) for kind, axes in (("p", "xyz"), ("q", "xyzw"))
    )
    if not xyzw.any():
        raise InputError("a quaternion of 'T_imu_cam' is all zeros")
    width, height = as_numbers(resolution, "resolution", 2).astype(int).tolist()
    return Camera(fx, fy, cx, cy, distortion, model, (width, height), from_quaternion(position, xyzw))


def read_basalt(document: Document) -> Calibration:
    rig = section_of(document, "value0")
    lenses, places, sizes = (rig.get(name) or None for name in ("intrinsics", "T_imu_cam", "resolution"))
    if not (isinstance(lenses, list) and isinstance(places, list) and isinstance(sizes, list)) or not (
        len(lenses) == len(places) == len(sizes) and all(isinstance(entry, dict) for entry in lenses + places)
    ):
        raise InputError("'intrinsics', 'T_imu_cam' and 'resolution' must each list every camera")
    return Calibration(tuple(map(_camera, lenses, places, sizes)))
