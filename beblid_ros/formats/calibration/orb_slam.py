"""The settings files of ORB-SLAM 2 and 3.

`Camera.newWidth`, `newHeight` and `imageScale` resize images inside ORB-SLAM, so they change nothing here.
"""

from __future__ import annotations

import dataclasses
import re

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
    refuse_unread,
    size_of,
    transform_of,
)
from beblid_ros.formats.messages.camera_info import camera_from_matrices
from beblid_ros.geometry.camera import Camera, left_from_right, pose_of_camera

_BROWN = ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
_TERMS = {"pinhole": _BROWN, "rectified": (), "kannalabrandt8": ("k1", "k2", "k3", "k4")}
_DEPTH_FACTORS = ("RGBD.DepthMapFactor", "DepthMapFactor")


def _camera(document: Document, prefix: str, pose: np.ndarray) -> Camera:
    kind = str(document.get("Camera.type", "PinHole"))
    if kind.lower() not in _TERMS:
        raise InputError(f"Camera.type '{kind}' is not PinHole, Rectified or KannalaBrandt8")
    terms = tuple(f"{prefix}.{name}" for name in _TERMS[kind.lower()])
    if terms:
        lens = {
            name: value
            for name, value in document.items()
            if re.fullmatch(rf"(?i){prefix}\.([kpsd]\d|xi|skew)", str(name))
        }
        refuse_unread(lens, terms, f"a {kind} camera")
    fx, fy, cx, cy = (number_of(document, f"{prefix}.{name}") for name in ("fx", "fy", "cx", "cy"))
    distortion = [number_of(document, name, 0) for name in terms]
    return Camera(fx, fy, cx, cy, distortion, kind, size_of(document, "Camera.width", "Camera.height"), pose)


def _raw_camera(document: Document, side: str) -> Camera:
    """ORB-SLAM 2 rectifies raw images with these blocks, into the camera that `Camera.*` describes."""
    k, r, p = (numbers_of(document, f"{side}.{name}", count) for name, count in (("K", 9), ("R", 9), ("P", 12)))
    size = size_of(document, f"{side}.width", f"{side}.height")
    camera = camera_from_matrices(k, distortion_of(document, f"{side}.D"), r, p, "plumb_bob", size, False)
    if camera is None:
        raise InputError(f"the matrices of {side} are all zeros")
    return camera


def read_orb_slam(document: Document) -> Calibration:
    left = _camera(document, "Camera" if "Camera.fx" in document else "Camera1", np.eye(4))
    placement = next((name for name in ("Stereo.T_c1_c2", "Tlr") if name in document), None)
    if placement and "Camera2.fx" in document:
        return Calibration((left, _camera(document, "Camera2", transform_of(document, placement))))
    # An RGB-D file has a baseline too, but a made-up one.
    if any(name in document for name in _DEPTH_FACTORS):
        return Calibration((left,), depth_scale=depth_scale_of(document, *_DEPTH_FACTORS))
    cameras = rectified_pair(left, number_of(document, "Stereo.b", number_of(document, "Camera.bf", 0) / left.fx))
    if placement and len(cameras) == 1:
        raise InputError(f"it has '{placement}', and lacks 'Camera2.fx'")
    if any(str(name).startswith(("LEFT.", "RIGHT.")) for name in document):
        raw = _raw_camera(document, "LEFT"), _raw_camera(document, "RIGHT")
        if not left_from_right(*raw)[:3, 3].any() and len(cameras) == 2:
            # ORB-SLAM takes the baseline from Camera.bf, so some files leave it out of RIGHT.P.
            raw = raw[0], dataclasses.replace(raw[1], pose=pose_of_camera(cameras[1]) @ pose_of_camera(raw[1]))
        return Calibration(raw, cameras)
    if "Camera2.fx" in document and len(cameras) == 1:
        return Calibration((left, _camera(document, "Camera2", np.eye(4))))
    return Calibration(cameras)
