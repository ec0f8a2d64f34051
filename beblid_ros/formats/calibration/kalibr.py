"""Kalibr's camera chains."""

from __future__ import annotations

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import Document, distortion_of, numbers_of
from beblid_ros.geometry.camera import Camera


def kalibr_camera(document: Document, coefficients: str, pose: np.ndarray) -> Camera:
    """One camera of Kalibr or EuRoC."""
    if document.get("camera_model", "pinhole") != "pinhole":
        raise InputError(
            f"camera_model '{document['camera_model']}' is not supported. Calibrate as pinhole-radtan or pinhole-equi"
        )
    fx, fy, cx, cy = numbers_of(document, "intrinsics", 4)
    width, height = numbers_of(document, "resolution", 2).astype(int).tolist()
    if "distortion_model" not in document:
        raise InputError("it lacks 'distortion_model'")
    return Camera(
        fx, fy, cx, cy, distortion_of(document, coefficients), document["distortion_model"], (width, height), pose
    )


def read_kalibr(document: Document) -> list[Camera]:
    cameras: list[Camera] = []
    for entry in (document[name] for name in ("cam0", "cam1") if name in document):
        if not isinstance(entry, dict):
            raise InputError("'cam0' and 'cam1' must hold indented `name: value` lines")
        if cameras and "T_cn_cnm1" in entry:
            pose = np.reshape(cameras[0].pose, (4, 4)) @ np.linalg.inv(numbers_of(entry, "T_cn_cnm1", 16).reshape(4, 4))
        elif "T_cam_imu" in entry:
            pose = np.linalg.inv(numbers_of(entry, "T_cam_imu", 16).reshape(4, 4))
        else:
            pose = numbers_of(entry, "T_imu_cam", 16, np.eye(4))
        cameras.append(kalibr_camera(entry, "distortion_coeffs", pose))
    return cameras
