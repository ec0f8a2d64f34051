"""sensor_msgs/CameraInfo, both ways."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import Camera, rescaled
from beblid_ros.geometry.poses import rigid
from beblid_ros.geometry.stereo_rig import rectifying_rotations


def camera_from_matrices(
    k: Any, d: Any, r: Any, p: Any, model: str, size: tuple[int, int] | None, rectified: bool
) -> Camera | None:
    """Build a camera from whichever of ROS's four matrices are filled in, or return None if none is."""
    try:
        k, r, p = (np.reshape(np.asarray(m, np.float64), shape) for m, shape in ((k, (3, 3)), (r, (3, 3)), (p, (3, 4))))
    except (ValueError, TypeError, OverflowError) as error:
        raise InputError("K and R must have 9 numbers, and P 12") from error
    if not all((np.abs(matrix) < 1e9).all() for matrix in (k, r, p)):
        raise InputError("the calibration holds NaN or infinite numbers")
    has_p = min(p[0, 0], p[1, 1]) > 1e-3
    if not k[0, 0] and not has_p:
        return None
    # Cameras of a pair share the rectified frame, in which P's last column holds the offset.
    offset = (-p[0, 3] / p[0, 0], -p[1, 3] / p[1, 1], 0) if has_p else (0, 0, 0)
    if has_p and (rectified or not k[0, 0]):
        return Camera(p[0, 0], p[1, 1], p[0, 2], p[1, 2], size=size, pose=rigid(np.eye(3), np.array(offset)))
    pose = rigid(r if r.any() else np.eye(3), np.array(offset))
    return Camera(k[0, 0], k[1, 1], k[0, 2], k[1, 2], () if rectified else d, "" if rectified else model, size, pose)


def camera_from_info(info: Any, rectified: bool = False) -> Camera | None:
    """Return the camera of a CameraInfo, with its region and binning applied, or None if it is all zeros."""
    k, d, r, p = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdrp")
    size = (info.width, info.height) if info.width and info.height else None
    camera = camera_from_matrices(k, d, r, p, info.distortion_model, size, rectified)
    if camera is None:
        return None
    if info.roi.width and info.roi.height:
        size = (info.roi.width, info.roi.height)
        camera = dataclasses.replace(
            camera, cx=camera.cx - info.roi.x_offset, cy=camera.cy - info.roi.y_offset, size=size
        )
    across, down = max(info.binning_x, 1), max(info.binning_y, 1)
    if across * down > 1:
        camera = rescaled(camera, 1 / across, 1 / down, size and (size[0] // across, size[1] // down))
    return camera


def is_rectified(choice: str, topic: str) -> bool:
    """Resolve the `rectified` setting. By ROS's convention, a rectified topic has `rect` in its name."""
    return (
        any(word in ("rect", "rectified") for word in topic.replace("/", "_").split("_"))
        if choice == "auto"
        else choice == "always"
    )


def info_fields(cameras: tuple[Camera, ...], width: int, height: int) -> list[dict[str, Any]]:
    """Return the CameraInfo fields, other than header and region, of a camera or a stereo pair."""
    rotations, offsets = [np.eye(3)], [0.0]
    if len(cameras) == 2:
        baseline, *rotations = rectifying_rotations(*cameras)
        offsets.append(baseline)
    first, messages = cameras[0], []
    for camera, rotation, offset in zip(cameras, rotations, offsets):
        terms = 4 if camera.model == "equidistant" else 8 if any(camera.distortion[5:]) else 5
        messages.append({
            "width": (camera.size or (width, height))[0],
            "height": (camera.size or (width, height))[1],
            "distortion_model": "rational_polynomial" if terms == 8 else camera.model,
            "d": np.array(camera.distortion[:terms]),
            "k": np.array([camera.fx, 0, camera.cx, 0, camera.fy, camera.cy, 0, 0, 1]),
            "r": rotation.ravel(),
            "p": np.array([first.fx, 0, first.cx, -first.fx * offset, 0, first.fy, first.cy, 0, 0, 0, 1, 0]),
            "binning_x": 0,
            "binning_y": 0,
        })  # fmt: skip
    return messages
