"""Kalibr's camera chains, which OpenVINS and TUM-VI use too, and EuRoC's sensor.yaml."""

from __future__ import annotations

import itertools

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    distortion_of,
    numbers_of,
    section_of,
    transform_of,
)
from beblid_ros.geometry.camera import Camera, pose_of_camera
from beblid_ros.geometry.wide_lenses import WIDE_LENSES

_WIDE_MODELS = {"omni": "unified", "ds": "double_sphere", "eucm": "extended_unified"}


def _camera(entry: Document, coefficients: str, pose: np.ndarray) -> Camera:
    projection = str(entry.get("camera_model", "pinhole")).lower()
    if projection != "pinhole" and projection not in _WIDE_MODELS:
        raise InputError(f"camera_model '{projection}' is not pinhole, omni, ds or eucm")
    model = _WIDE_MODELS.get(projection, "")
    # A wide-angle model's own parameters come before the focal lengths.
    *own, fx, fy, cx, cy = numbers_of(entry, "intrinsics", 4 + (len(WIDE_LENSES[model].parameters) if model else 0))
    width, height = numbers_of(entry, "resolution", 2).astype(int).tolist()
    if "distortion_model" not in entry:
        raise InputError("it lacks 'distortion_model'")
    distortion = str(entry["distortion_model"]).lower()
    if model and distortion != "none" and (projection, distortion) != ("omni", "radtan"):
        raise InputError(f"camera_model '{projection}' cannot have the distortion_model '{distortion}'")
    if distortion == "none":
        terms = numbers_of(entry, coefficients, default=[]).tolist()
        if any(terms):
            raise InputError(f"distortion_model is none, and '{coefficients}' holds {terms}")
    else:
        terms = (
            numbers_of(entry, coefficients, 1).tolist() if distortion == "fov" else distortion_of(entry, coefficients)
        )
    return Camera(fx, fy, cx, cy, [*own, *terms], model or distortion, (width, height), pose)


def _pose(entry: Document, earlier: list[Camera]) -> np.ndarray:
    if earlier and "T_cn_cnm1" in entry:
        return pose_of_camera(earlier[-1]) @ np.linalg.inv(transform_of(entry, "T_cn_cnm1"))
    if "T_cam_imu" in entry:
        return np.linalg.inv(transform_of(entry, "T_cam_imu"))
    if "T_imu_cam" in entry:
        return transform_of(entry, "T_imu_cam")
    return pose_of_camera(earlier[-1]) if earlier else np.eye(4)


def read_kalibr(document: Document) -> Calibration:
    names = itertools.takewhile(document.__contains__, map("cam{}".format, itertools.count()))
    entries, cameras = [section_of(document, name) for name in names], list[Camera]()
    for entry in entries:
        cameras.append(_camera(entry, "distortion_coeffs", _pose(entry, cameras)))
    return Calibration(tuple(cameras), topics=tuple(str(entry.get("rostopic", "")) for entry in entries))


def read_euroc(document: Document) -> Calibration:
    pose = transform_of(document, "T_BS") if "T_BS" in document else np.eye(4)
    return Calibration((_camera(document, "distortion_coefficients", pose),))
