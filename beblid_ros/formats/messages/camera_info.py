"""sensor_msgs/CameraInfo, both ways."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import TERMS, Camera, central_focal_length, rescaled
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
    offset = np.zeros(3)
    if has_p:
        offset = -np.array([(p[0, 3] - p[0, 2] * p[2, 3]) / p[0, 0], (p[1, 3] - p[1, 2] * p[2, 3]) / p[1, 1], p[2, 3]])
    if has_p and (rectified or not k[0, 0]):
        return camera_of_matrix(p, size=size, pose=rigid(np.eye(3), offset))
    pose = rigid(r if r.any() else np.eye(3), offset)
    return camera_of_matrix(k, () if rectified else d, "" if rectified else model, size, pose)


def camera_of_matrix(
    k: np.ndarray, distortion: Any = (), model: str = "", size: tuple[int, int] | None = None, pose: Any = Camera.pose
) -> Camera:
    if k[2, 0] or k[2, 1]:
        raise InputError(f"a camera matrix's last row must be 0 0 1, not {k[2, :3].tolist()}. Is it transposed?")
    return Camera(k[0, 0], k[1, 1], k[0, 2], k[1, 2], distortion, model, size, pose, k[0, 1])


def windowed(camera: Camera, roi: Any, binning_x: int, binning_y: int) -> Camera:
    """Apply a sensor_msgs/RegionOfInterest, then binning."""
    if roi.width and roi.height:
        camera = dataclasses.replace(
            camera, cx=camera.cx - roi.x_offset, cy=camera.cy - roi.y_offset, size=(roi.width, roi.height)
        )
    across, down, size = max(binning_x, 1), max(binning_y, 1), camera.size
    if across * down > 1:
        camera = rescaled(camera, 1 / across, 1 / down, size and (size[0] // across, size[1] // down))
    return camera


def camera_from_info(info: Any, rectified: bool = False) -> Camera | None:
    """Return the camera of a CameraInfo, with its region and binning applied, or None if it is all zeros."""
    k, d, r, p = (getattr(info, name if hasattr(info, name) else name.upper()) for name in "kdrp")
    size = (info.width, info.height) if info.width and info.height else None
    camera = camera_from_matrices(k, d, r, p, info.distortion_model, size, rectified)
    return camera and windowed(camera, info.roi, info.binning_x, info.binning_y)


class Readings(NamedTuple):
    """A camera as its images are said to be, raw or rectified, and as it would be if they were the other."""

    said: Camera
    other: Camera


def readings_of_info(info: Any, rectified: bool) -> Readings | None:
    if (said := camera_from_info(info, rectified)) is None:
        return None
    try:
        return Readings(said, camera_from_info(info, not rectified) or said)
    except InputError:
        return Readings(said, said)


def is_rectified(choice: str, topic: str) -> bool:
    """Resolve the `rectified` setting. By ROS's convention, a rectified topic has `rect` in its name."""
    return (
        any(word in ("rect", "rectified") for word in topic.replace("/", "_").split("_"))
        if choice == "auto"
        else choice == "always"
    )


def info_fields(cameras: tuple[Camera, ...], width: int, height: int) -> list[dict[str, Any]]:
    """Return the CameraInfo fields, other than header and region, of a camera or a stereo pair."""
    rotations, offsets = [np.eye(3)] * 2, [0.0, 0.0]
    if len(cameras) == 2:
        # A pair that cannot be rectified goes without a baseline, which its receiver will say.
        with contextlib.suppress(InputError):
            offsets[1], *rotations = rectifying_rotations(*cameras)
    first, messages = cameras[0], []
    fx = central_focal_length(first)
    fy = first.fy * (fx / first.fx)
    for camera, rotation, offset in zip(cameras, rotations, offsets):
        terms, model = TERMS[camera.model], camera.model
        if model == "plumb_bob":
            terms, model = (terms, "rational_polynomial") if any(camera.distortion[5:]) else (5, model)
        messages.append({
            "width": (camera.size or (width, height))[0],
            "height": (camera.size or (width, height))[1],
            "distortion_model": model,
            "d": np.array(camera.distortion[:terms]),
            "k": np.array([camera.fx, camera.skew, camera.cx, 0, camera.fy, camera.cy, 0, 0, 1]),
            "r": rotation.ravel(),
            "p": np.array([fx, 0, first.cx, -fx * offset, 0, fy, first.cy, 0, 0, 0, 1, 0]),
            "binning_x": 0,
            "binning_y": 0,
        })  # fmt: skip
    return messages
