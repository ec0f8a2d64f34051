"""Calibration files: ROS (YAML and INI), Kalibr, EuRoC, OpenCV, ORB-SLAM and KITTI."""

from __future__ import annotations

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import BeblidError, FileError, InputError, first_line
from beblid_ros.files import read_text
from beblid_ros.formats.documents import MAX_DOCUMENT_BYTES, parse_yaml
from beblid_ros.formats.messages.camera_info import camera_from_matrices
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid

Document = dict[Any, Any]
_INI_BLOCKS = ("camera matrix", "distortion", "rectification", "projection", "width", "height")


def _numbers(value: Any, name: str, count: int | None = None) -> np.ndarray:
    if isinstance(value, dict):
        shape, value = (value.get("rows"), value.get("cols")), value.get("data")
        count = count or (shape[0] * shape[1] if isinstance(shape[0], int) and isinstance(shape[1], int) else None)
    rows = value if isinstance(value, list) else [value]
    try:
        if len(rows) > 64 or any(isinstance(row, list) and any(isinstance(cell, list) for cell in row) for row in rows):
            raise ValueError
        numbers = np.array(rows, np.float64).ravel()
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"'{name}' must be numbers with decimal points") from None
    if count not in (None, len(numbers)) or not (np.abs(numbers) < 1e9).all():
        raise InputError(f"'{name}' must be {count or 'finite'} numbers, not {numbers.tolist()}")
    return numbers


def _get(document: Document, name: str, count: int | None = None, default: Any = None) -> np.ndarray:
    if name not in document and default is None:
        raise InputError(f"it lacks '{name}'")
    return _numbers(document[name], name, count) if name in document else np.array(default, np.float64)


def _distortion(document: Document, name: str) -> list[float]:
    numbers = _get(document, name).tolist()
    if len(numbers) not in (0, 4, 5, 8, 12, 14):
        raise InputError(f"'{name}' must be 4, 5 or 8 numbers with decimal points, not {numbers}")
    return numbers


def _size(document: Document, width: str, height: str) -> tuple[int, int] | None:
    size = int(_get(document, width, 1, [0])[0]), int(_get(document, height, 1, [0])[0])
    return size if all(size) else None


def _ros(document: Document, rectified: bool) -> list[Camera]:
    """Also OpenCV's own single-camera file, which has the same names and no R or P."""
    model = document.get("distortion_model", "equidistant" if document.get("fisheye_model") else "plumb_bob")
    camera = camera_from_matrices(
        _get(document, "camera_matrix", 9),
        _distortion(document, "distortion_coefficients"),
        _get(document, "rectification_matrix", 9, np.zeros(9)),
        _get(document, "projection_matrix", 12, np.zeros(12)),
        model,
        _size(document, "image_width", "image_height"),
        rectified,
    )
    if camera is None:
        raise InputError("its matrices are all zeros")
    return [camera]


def _pinhole(document: Document, coefficients: str, pose: np.ndarray) -> Camera:
    """One camera of Kalibr or EuRoC."""
    if document.get("camera_model", "pinhole") != "pinhole":
        raise InputError(
            f"camera_model '{document['camera_model']}' is not supported. Calibrate as pinhole-radtan or pinhole-equi"
        )
    fx, fy, cx, cy = _get(document, "intrinsics", 4)
    width, height = _get(document, "resolution", 2).astype(int).tolist()
    if "distortion_model" not in document:
        raise InputError("it lacks 'distortion_model'")
    return Camera(
        fx, fy, cx, cy, _distortion(document, coefficients), document["distortion_model"], (width, height), pose
    )


def _kalibr(document: Document) -> list[Camera]:
    cameras: list[Camera] = []
    for entry in (document[name] for name in ("cam0", "cam1") if name in document):
        if not isinstance(entry, dict):
            raise InputError("'cam0' and 'cam1' must hold indented `name: value` lines")
        if cameras and "T_cn_cnm1" in entry:
            pose = np.reshape(cameras[0].pose, (4, 4)) @ np.linalg.inv(_get(entry, "T_cn_cnm1", 16).reshape(4, 4))
        elif "T_cam_imu" in entry:
            pose = np.linalg.inv(_get(entry, "T_cam_imu", 16).reshape(4, 4))
        else:
            pose = _get(entry, "T_imu_cam", 16, np.eye(4))
        cameras.append(_pinhole(entry, "distortion_coeffs", pose))
    return cameras


def _opencv_stereo(document: Document) -> list[Camera]:
    """R and T are often in a second file. Without them the pair has no baseline, which stereo then says."""
    right_from_left = rigid(_get(document, "R", 9, np.eye(3)).reshape(3, 3), _get(document, "T", 3, np.zeros(3)))
    cameras = []
    for side, pose in (("1", np.eye(4)), ("2", np.linalg.inv(right_from_left))):
        k = _get(document, "M" + side, 9)
        cameras.append(Camera(k[0], k[4], k[2], k[5], _distortion(document, "D" + side), pose=pose))
    return cameras


def _orb_slam(document: Document) -> list[Camera]:
    model = str(document.get("Camera.type", "PinHole"))
    terms = ("k1", "k2", "k3", "k4") if model == "KannalaBrandt8" else ("k1", "k2", "p1", "p2", "k3")

    def camera(prefix: str, pose: np.ndarray) -> Camera:
        fx, fy, cx, cy = (_get(document, f"{prefix}.{name}", 1)[0] for name in ("fx", "fy", "cx", "cy"))
        distortion = [_get(document, f"{prefix}.{name}", 1, [0])[0] for name in terms]
        return Camera(fx, fy, cx, cy, distortion, model, _size(document, "Camera.width", "Camera.height"), pose)

    left = camera("Camera" if "Camera.fx" in document else "Camera1", np.eye(4))
    if "Stereo.T_c1_c2" in document:
        return [left, camera("Camera2", _get(document, "Stereo.T_c1_c2", 16))]
    baseline = _get(document, "Stereo.b", 1, _get(document, "Camera.bf", 1, [0]) / left.fx)[0]
    # An RGB-D file has a baseline too, but a made-up one.
    if baseline and not any("DepthMapFactor" in str(name) for name in document):
        return [left, dataclasses.replace(left, pose=rigid(np.eye(3), np.array([baseline, 0, 0])))]
    return [left]


def _ini(lines: list[str], rectified: bool) -> list[Camera]:
    """Videre's format. A stereo file repeats the blocks."""
    blocks: dict[str, list[list[str]]] = {name: [] for name in _INI_BLOCKS}
    current: list[str] = []
    for line in lines:
        if line[0].isalpha() or line[0] == "[":
            current = []
            blocks.get(line.lower(), []).append(current)
        else:
            current += line.split()
    names = (
        "camera_matrix",
        "distortion_coefficients",
        "rectification_matrix",
        "projection_matrix",
        "image_width",
        "image_height",
    )
    documents = [
        {name: found[min(side, len(found) - 1)] for name, found in zip(names, blocks.values()) if found}
        for side in range(min(len(blocks["camera matrix"]), 2))
    ]
    return [_ros(document, rectified)[0] for document in documents]


def _kitti(lines: list[str], colour: bool) -> list[Camera]:
    """Projection matrices, one a line, with or without their `P0:` labels."""
    rows = [
        re.split(r"[\s,]+", line.rpartition(":")[2].strip(" ,\t")) for line in lines if not re.match(r"(Tr|R)", line)
    ]
    matrices = [_numbers(row, f"P{index}", 12).reshape(3, 4) for index, row in enumerate(rows)]
    chosen = matrices[2:4] if colour and len(matrices) >= 4 else matrices[:2]
    return [
        Camera(p[0, 0], p[1, 1], p[0, 2], p[1, 2], pose=rigid(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3])))
        for p in chosen
    ]


def _parse(text: str, rectified: bool, colour: bool) -> list[Camera]:
    lines = [line for line in (" ".join(re.sub(r"(^\s*;|#).*", "", line).split()) for line in text.split("\n")) if line]
    if "camera matrix" in (line.lower() for line in lines):
        return _ini(lines, rectified)
    if lines and re.match(r"P0:|[-+.\d]+[eE\d\s,]", lines[0]) and not lines[0].startswith("--"):
        return _kitti(lines, colour)
    document = parse_yaml(text, "it")
    if "camera_matrix" in document:
        return _ros(document, rectified)
    if rectified:
        raise InputError("it describes raw images only. Use the raw topic, or set rectified to never")
    if "cam0" in document:
        return _kalibr(document)
    if "intrinsics" in document:
        return [_pinhole(document, "distortion_coefficients", _get(document, "T_BS", 16, np.eye(4)))]
    if "M1" in document:
        return _opencv_stereo(document)
    if "Camera.fx" in document or "Camera1.fx" in document:
        return _orb_slam(document)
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
