"""Tells a calibration's format by what it holds."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from beblid_ros.errors import BeblidError, FileError, InputError, first_line
from beblid_ros.files import read_text
from beblid_ros.formats.calibration.kalibr import kalibr_camera, read_kalibr
from beblid_ros.formats.calibration.kitti import read_kitti
from beblid_ros.formats.calibration.opencv import read_opencv_stereo
from beblid_ros.formats.calibration.orb_slam import read_orb_slam
from beblid_ros.formats.calibration.ros import read_ros
from beblid_ros.formats.calibration.values import numbers_of
from beblid_ros.formats.calibration.videre import read_videre
from beblid_ros.formats.documents import MAX_DOCUMENT_BYTES, parse_yaml
from beblid_ros.geometry.camera import Camera


def _parse(text: str, rectified: bool, colour: bool) -> list[Camera]:
    lines = [line for line in (" ".join(re.sub(r"(^\s*;|#).*", "", line).split()) for line in text.split("\n")) if line]
    if "camera matrix" in (line.lower() for line in lines):
        return read_videre(lines, rectified)
    if lines and re.match(r"P0:|[-+.\d]+[eE\d\s,]", lines[0]) and not lines[0].startswith("--"):
        return read_kitti(lines, colour)
    document = parse_yaml(text, "it")
    if "camera_matrix" in document:
        return read_ros(document, rectified)
    if rectified:
        raise InputError("it describes raw images only. Use the raw topic, or set rectified to never")
    if "cam0" in document:
        return read_kalibr(document)
    if "intrinsics" in document:
        return [kalibr_camera(document, "distortion_coefficients", numbers_of(document, "T_BS", 16, np.eye(4)))]
    if "M1" in document:
        return read_opencv_stereo(document)
    if "Camera.fx" in document or "Camera1.fx" in document:
        return read_orb_slam(document)
    raise InputError("it has none of camera_matrix (ROS, OpenCV), cam0 (Kalibr), intrinsics (EuRoC), M1 and Camera.fx")


def read_cameras(path: Path, rectified: bool = False, colour: bool = False) -> tuple[Camera, ...]:
    """Read one file. `colour` takes KITTI's second pair."""
    text = read_text(path, MAX_DOCUMENT_BYTES)
    try:
        return tuple(_parse(text, rectified, colour))
    except (BeblidError, np.linalg.LinAlgError) as error:
        raise FileError(f"{path} is not a usable calibration: {first_line(error)}") from error


def load_cameras(
    path: str | Path, right_path: str | Path | None = None, *, rectified: bool = False
) -> tuple[Camera, ...]:
    """Return (camera,) or (left, right) from one calibration file, or from one for each side."""
    cameras = read_cameras(Path(path), rectified)
    return (cameras[0], read_cameras(Path(right_path), rectified)[-1]) if right_path else cameras
