"""The configuration of stella_vslam, and of OpenVSLAM before it, whose names are flat."""

from __future__ import annotations

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    depth_scale_of,
    distortion_of,
    number_of,
    numbers_of,
    rectified_pair,
    size_of,
)
from beblid_ros.formats.messages.camera_info import camera_of_matrix
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid

# Their name, then ours and the coefficients.
_MODELS = {
    "perspective": ("plumb_bob", ("k1", "k2", "p1", "p2", "k3")),
    "fisheye": ("equidistant", ("k1", "k2", "k3", "k4")),
    "radial_division": ("radial_division", ("distortion",)),
}


def is_stella(document: Document) -> bool:
    return isinstance(document.get("Camera"), dict) or "Camera.setup" in document or "Camera.cols" in document


def _flat(document: Document) -> Document:
    sections = {name: section for name, section in document.items() if isinstance(section, dict)}
    return document | {f"{name}.{key}": value for name, section in sections.items() for key, value in section.items()}


def _model(values: Document, name: str, default: str | None = None) -> tuple[str, tuple[str, ...]]:
    if str(values.get(name, default)) not in _MODELS:
        raise InputError(f"{name} '{values.get(name, '')}' is not {', '.join(_MODELS)}")
    return _MODELS[str(values.get(name, default))]


def _raw_camera(values: Document, side: str, offset: float, size: tuple[int, int] | None) -> Camera:
    k, r = (numbers_of(values, f"StereoRectifier.{name}_{side}", 9).reshape(3, 3) for name in "KR")
    model, _ = _model(values, "StereoRectifier.model", "perspective")
    distortion = distortion_of(values, f"StereoRectifier.D_{side}")
    return camera_of_matrix(k, distortion, model, size, rigid(r, np.array([offset, 0, 0])))


def read_stella(document: Document) -> Calibration:
    values = _flat(document)
    model, terms = _model(values, "Camera.model")
    fx, fy, cx, cy, *distortion = (number_of(values, f"Camera.{name}") for name in ("fx", "fy", "cx", "cy", *terms))
    left = Camera(fx, fy, cx, cy, distortion, model, size_of(values, "Camera.cols", "Camera.rows"))
    setup = str(values.get("Camera.setup", "stereo" if "Camera.focal_x_baseline" in values else "monocular")).lower()
    if setup not in ("monocular", "stereo", "rgbd"):
        raise InputError(f"Camera.setup '{setup}' is not monocular, stereo or RGBD")
    if setup != "stereo":
        factors = "Preprocessing.depthmap_factor", "Depth.depthmap_factor", "depthmap_factor"
        return Calibration((left,), depth_scale=depth_scale_of(values, *factors))
    baseline = number_of(values, "Camera.focal_x_baseline") / fx
    if not any(str(name).startswith("StereoRectifier.") for name in values):
        return Calibration(rectified_pair(left, baseline))
    raw = _raw_camera(values, "left", 0, left.size), _raw_camera(values, "right", baseline, left.size)
    return Calibration(raw, rectified_pair(left, baseline))
