"""CamOdoCal's camera files, alone or inside a VINS-Mono configuration, and VINS-Fusion's, which names them."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    number_of,
    refuse_unread,
    section_of,
    size_of,
    transform_of,
)
from beblid_ros.formats.documents import read_yaml
from beblid_ros.geometry.camera import Camera

_RADTAN = ("k1", "k2", "p1", "p2")
# Their name, then ours, their fx, fy, cx and cy, and the coefficients.
_MODELS = {
    "PINHOLE": ("plumb_bob", ("fx", "fy", "cx", "cy"), _RADTAN),
    "PINHOLE_FULL": ("plumb_bob", ("fx", "fy", "cx", "cy"), (*_RADTAN, "k3", "k4", "k5", "k6")),
    "KANNALA_BRANDT": ("equidistant", ("mu", "mv", "u0", "v0"), ("k2", "k3", "k4", "k5")),
    "MEI": ("unified", ("gamma1", "gamma2", "u0", "v0"), ("xi", *_RADTAN)),
}


def _camera(document: Document) -> Camera:
    kind = str(document.get("model_type", "")).upper()
    if kind not in _MODELS:
        raise InputError(f"model_type '{kind}' is not {', '.join(_MODELS)}")
    model, intrinsics, terms = _MODELS[kind]
    values: Document = {}
    for name in ("mirror_parameters", "distortion_parameters", "projection_parameters"):
        values |= section_of(document, name) if name in document else {}
    refuse_unread(values, intrinsics + terms, f"a {kind} camera")
    fx, fy, cx, cy, *distortion = (number_of(values, name) for name in intrinsics + terms)
    return Camera(fx, fy, cx, cy, distortion, model, size_of(document, "image_width", "image_height"))


def read_camodocal(document: Document) -> Calibration:
    return Calibration((_camera(document),), topics=(str(document.get("image_topic", "")),))


def read_vins_fusion(document: Document, folder: Path) -> Calibration:
    cameras, sides = [], range(2 if number_of(document, "num_of_cam", 1 + ("cam1_calib" in document)) > 1 else 1)
    for side in sides:
        if not isinstance(name := document.get(f"cam{side}_calib"), str):
            raise InputError(f"'cam{side}_calib' must name a camera file")
        camera = _camera(read_yaml(folder / name))
        if len(sides) == 2 or "body_T_cam0" in document:
            camera = dataclasses.replace(camera, pose=transform_of(document, f"body_T_cam{side}"))
        cameras.append(camera)
    return Calibration(tuple(cameras), topics=tuple(str(document.get(f"image{side}_topic", "")) for side in sides))
