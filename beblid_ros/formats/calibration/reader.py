"""Tells a calibration's format by what it holds."""

from __future__ import annotations

import contextlib
import json
import re
from pathlib import Path

import numpy as np

from beblid_ros.errors import BeblidError, FileError, InputError, first_line
from beblid_ros.files import read_text
from beblid_ros.formats.calibration import (
    basalt,
    depthai,
    kalibr,
    kitti,
    opencv,
    orb_slam,
    realsense,
    replica,
    ros,
    stella,
    videre,
    vins,
    zed,
)
from beblid_ros.formats.calibration.choice import choose_cameras, joined
from beblid_ros.formats.calibration.device import narrowed, split_selection
from beblid_ros.formats.calibration.values import Calibration, Document
from beblid_ros.formats.documents import MAX_DOCUMENT_BYTES, parse_yaml
from beblid_ros.geometry.camera import Camera


def document_of(text: str) -> Document:
    if text.lstrip().startswith("<"):
        return opencv.parse_xml(text)
    if text.lstrip().startswith("{"):
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            with contextlib.suppress(BeblidError):
                return parse_yaml(text, "it")  # YAML's flow style.
            raise InputError(f"it is not valid JSON: {first_line(error)}") from error
    # `ros2 topic echo` ends a message with a separator.
    return parse_yaml(re.sub(r"\n---\s*$", "\n", text), "it")


def _from_document(document: Document, path: Path, extrinsics: Path | None) -> Calibration:
    if ros.is_ros(document):
        return ros.read_ros(document)
    if "cameraData" in document:
        return depthai.read_depthai(document)
    if "rectified.0.fx" in document:
        return realsense.read_realsense_table(document)
    if isinstance(document.get("camera"), dict) and {"w", "h", "fx"} <= document["camera"].keys():
        return replica.read_replica(document["camera"])
    if "cam0" in document:
        return kalibr.read_kalibr(document)
    if "intrinsics" in document:
        return kalibr.read_euroc(document)
    if "value0" in document:
        return basalt.read_basalt(document)
    if "cam0_calib" in document:
        return vins.read_vins_fusion(document, path.parent)
    if "model_type" in document:
        return vins.read_camodocal(document)
    if stella.is_stella(document):
        return stella.read_stella(document)
    if "Camera.fx" in document or "Camera1.fx" in document:
        return orb_slam.read_orb_slam(document)
    values = opencv.opencv_values(document)
    if "M1" in values and "T" not in values and (extrinsics := extrinsics or opencv.extrinsics_beside(path)):
        values |= opencv.opencv_values(document_of(read_text(extrinsics, MAX_DOCUMENT_BYTES)))
    if "M1" in values or "camera_matrix" in values:
        return opencv.read_opencv(values)
    raise InputError(
        "it has none of camera_matrix (ROS, OpenCV), M1 (OpenCV), cam0 (Kalibr), intrinsics (EuRoC), value0 (Basalt), "
        "model_type or cam0_calib (VINS), Camera (stella_vslam), Camera.fx (ORB-SLAM), P0 and P_rect_00 (KITTI), "
        "[LEFT_CAM_HD] (ZED), cameraData (OAK), `Intrinsic of` and rectified.0.fx (RealSense)"
    )


def _parse(text: str, path: Path, extrinsics: Path | None) -> Calibration:
    lines = [line for line in (" ".join(re.sub(r"(^\s*;|#).*", "", line).split()) for line in text.split("\n")) if line]
    if zed.is_zed(lines):
        return zed.read_zed(lines)
    if realsense.is_realsense_listing(lines):
        return realsense.read_realsense_listing(lines)
    if "camera matrix" in (line.lower() for line in lines):
        return videre.read_videre(lines)
    if any(re.match(r"P_rect_0[0-3] ?:", line) for line in lines):
        return kitti.read_kitti_raw(lines)
    if lines and re.match(r"P0:|[-+.\d]+[eE\d\s,]", lines[0]) and not lines[0].startswith("--"):
        return kitti.read_intrinsics(lines) or kitti.read_kitti(lines)
    return _from_document(document_of(text), path, extrinsics)


def _read(path: Path, extrinsics: Path | None = None) -> Calibration:
    path, selection = split_selection(path)
    text = read_text(path, MAX_DOCUMENT_BYTES)
    try:
        return narrowed(_parse(text, path, extrinsics), selection)
    except (BeblidError, np.linalg.LinAlgError) as error:
        cause = str(error) if isinstance(error, BeblidError) else "one of its matrices has no inverse"
        raise FileError(f"{path} is not a usable calibration: {cause[:400]}") from error


def _holds_extrinsics_only(path: Path) -> bool:
    text = read_text(split_selection(path)[0], MAX_DOCUMENT_BYTES)
    try:
        values = opencv.opencv_values(document_of(text))
    except BeblidError:
        return False
    return "T" in values and not values.keys() & {"M1", "camera_matrix"}


def read_calibration(path: str | Path, right_path: str | Path | None = None) -> Calibration:
    """Read one file, or one for each side. The second may also be OpenCV's file of R and T."""
    if not right_path:
        return _read(Path(path))
    if _holds_extrinsics_only(Path(right_path)):
        return _read(Path(path), Path(right_path))
    return joined(_read(Path(path)), _read(Path(right_path)))


def load_cameras(
    path: str | Path, right_path: str | Path | None = None, *, rectified: bool = False
) -> tuple[Camera, ...]:
    """Return (camera,) or (left, right) from one calibration file, or from one for each side."""
    calibration = read_calibration(path, right_path)
    return choose_cameras(calibration, path, "always" if rectified else "never").cameras
