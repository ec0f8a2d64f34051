"""Writes an IMU and its cameras as Kalibr's camchain-imucam.yaml."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from beblid_ros.errors import BeblidError
from beblid_ros.files import write_atomically
from beblid_ros.formats.calibration.imu import KALIBR_NOISES
from beblid_ros.geometry.camera import Camera, left_from_right
from beblid_ros.geometry.imu import NOISES, Imu, pose_of_imu
from beblid_ros.geometry.poses import inverse

# Our model, then Kalibr's projection and distortion, and how many of our coefficients each takes.
_MODELS = {
    "plumb_bob": ("pinhole", "radtan", 0, 4),
    "equidistant": ("pinhole", "equidistant", 0, 4),
    "fov": ("pinhole", "fov", 0, 1),
    "unified": ("omni", "radtan", 1, 4),
    "double_sphere": ("ds", "none", 2, 0),
    "extended_unified": ("eucm", "none", 2, 0),
}


def _lens(camera: Camera) -> dict[str, Any]:
    """Return nothing for a lens that Kalibr cannot state."""
    projection, distortion, own, terms = _MODELS.get(camera.model, ("", "", 0, 0))
    if not projection or any(camera.distortion[own + terms :]) or camera.skew or not camera.size:
        return {}
    return {
        "camera_model": projection,
        "intrinsics": [*map(float, [*camera.distortion[:own], camera.fx, camera.fy, camera.cx, camera.cy])],
        "distortion_model": distortion,
        "distortion_coeffs": list(camera.distortion[own : own + terms]),
        "resolution": list(camera.size),
    }


def write_kalibr(path: str | PathLike[str], imu: Imu, cameras: Sequence[Camera] = ()) -> None:
    """The IMU's pose is in the left optical frame. Without `cameras`, the file serves as `imu_calibration` only."""
    if (pose := pose_of_imu(imu)) is None:
        raise BeblidError(
            "the IMU's axes are not known yet, so there is nothing to save. Turn the camera about two axes"
        )
    document: dict[str, Any] = {"cam0": {"T_cam_imu": pose.tolist(), "timeshift_cam_imu": imu.time_offset}}
    for number, camera in enumerate(cameras):
        back = inverse(left_from_right(cameras[0], camera)) if number else np.eye(4)
        entry = {
            **document["cam0"],
            **({"T_cam_imu": (back @ pose).tolist(), "T_cn_cnm1": back.tolist()} if number else {}),
        }
        document[f"cam{number}"] = {name: entry[name] for name in entry if name.startswith(("T_", "time"))} | _lens(
            camera
        )
    document["imu0"] = {theirs: getattr(imu, ours) for ours, theirs in zip(NOISES, KALIBR_NOISES)}
    write_atomically(Path(path), yaml.safe_dump(document, default_flow_style=None, sort_keys=False, width=120))
