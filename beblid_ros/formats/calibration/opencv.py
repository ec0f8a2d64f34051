"""Files of cv::FileStorage, under the names that OpenCV's samples, tutorials and tools give the matrices."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import cv2
import numpy as np

from beblid_ros.errors import InputError, first_line
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    distortion_of,
    number_of,
    numbers_of,
    size_of,
)
from beblid_ros.formats.messages.camera_info import camera_of_matrix
from beblid_ros.geometry.camera import Camera, pose_of_camera
from beblid_ros.geometry.poses import rigid

_MATRIX, _TERMS = "(cameramatrix|intrinsics?matrix|mtx|[km])", "(dist(ortion)?(coef(f|fs|s|ficients))?|d)"
_LEFT, _RIGHT = "(1|l|left)", "(2|r|right)"
# Our name for a value, and the pattern of its names in lower case without punctuation.
_NAMES = {
    "camera_matrix": _MATRIX,
    "distortion_coefficients": _TERMS,
    "M1": f"{_MATRIX}{_LEFT}|left{_MATRIX}",
    "M2": f"{_MATRIX}{_RIGHT}|right{_MATRIX}",
    "D1": f"{_TERMS}{_LEFT}|left{_TERMS}",
    "D2": f"{_TERMS}{_RIGHT}|right{_TERMS}",
    "R": "r|rot|rotation(matrix)?",
    "T": "t|trans|translation(vector)?",
    "R1": f"r{_LEFT}",
    "R2": f"r{_RIGHT}",
    "P1": f"p{_LEFT}",
    "P2": f"p{_RIGHT}",
    "image_width": "(image)?width",
    "image_height": "(image)?height",
    "image_size": "(image)?size|(camera)?resolution",
    "fisheye_model": "fisheye(model)?",
    "distortion_model": "distortionmodel",
    "xi": "xi",
    "xi1": "xi1",
    "xi2": "xi2",
}


def parse_xml(text: str) -> Document:
    def value(element: ElementTree.Element) -> Any:
        if len(element):
            return {child.tag: value(child) for child in element}
        words = (element.text or "").split()
        return words if len(words) != 1 else int(words[0]) if re.fullmatch("[0-9]{1,9}", words[0]) else words[0]

    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which OpenCV's files never do")
    try:
        document = value(ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text)))
    except (ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"it is not valid XML: {first_line(error)}") from error
    return document if isinstance(document, dict) else {}


def opencv_values(document: Document) -> Document:
    """Return the values that we know, under our names."""
    values: Document = {}
    for name, value in document.items():
        plain = re.sub("[^a-z0-9]", "", str(name).lower())
        ours = next((ours for ours, pattern in _NAMES.items() if re.fullmatch(pattern, plain)), None)
        # On their own, k1 and p1 are distortion coefficients.
        if ours in ("M1", "M2", "P1", "P2") and isinstance(value, (int, float)):
            continue
        if ours and values.setdefault(ours, value) != value:
            raise InputError(f"'{name}' gives a second value for {ours}")
    return values


def extrinsics_beside(path: Path) -> Path | None:
    """OpenCV's stereo sample writes intrinsics.yml and extrinsics.yml."""
    other = path.with_name(path.name.replace("intrinsic", "extrinsic"))
    return other if other != path and other.is_file() else None


def _size(values: Document) -> tuple[int, int] | None:
    if "image_size" not in values or "image_width" in values:
        return size_of(values, "image_width", "image_height")
    width, height = numbers_of(values, "image_size", 2).astype(int).tolist()
    return width, height


def _camera(values: Document, matrix: str, terms: str, xi: str, pose: np.ndarray) -> Camera:
    fisheye = str(values.get("fisheye_model", 0)).lower() not in ("0", "0.0", "false")
    model, distortion = values.get("distortion_model", "equidistant" if fisheye else ""), distortion_of(values, terms)
    if xi in values:
        model, distortion = "unified", [number_of(values, xi), *distortion]
    return camera_of_matrix(numbers_of(values, matrix, 9).reshape(3, 3), distortion, model, _size(values), pose)


def _left_from_right(values: Document) -> np.ndarray:
    """Without R and T, or what stereoRectify made of them, there is no baseline, which the rig check then says."""
    if "R" not in values and "T" not in values:
        if "R1" not in values:
            return np.eye(4)
        left, right = (
            pose_of_camera(_rectified(values, f"P{n}"))
            @ rigid(numbers_of(values, f"R{n}", 9).reshape(3, 3), np.zeros(3))
            for n in (1, 2)
        )
        return np.linalg.inv(left) @ right
    turn = numbers_of(values, "R")
    rotation = cv2.Rodrigues(turn)[0] if len(turn) == 3 else numbers_of(values, "R", 9).reshape(3, 3)
    return np.linalg.inv(rigid(rotation, numbers_of(values, "T", 3)))


def _rectified(values: Document, name: str) -> Camera:
    p = numbers_of(values, name, 12).reshape(3, 4)
    return camera_of_matrix(p, size=_size(values), pose=rigid(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3])))


def _doubts(values: Document, terms: str) -> tuple[str, ...]:
    coefficients = distortion_of(values, terms)
    if (
        len(coefficients) != 4
        or not any(coefficients)
        or values.keys() & {"fisheye_model", "distortion_model", "xi", "xi1"}
    ):
        return ()
    return (
        "the calibration has 4 distortion coefficients and names no model, so they were taken as k1, k2, p1, p2. "
        "If they are cv::fisheye's, add `fisheye_model: 1` to the file",
    )


def read_opencv(values: Document) -> Calibration:
    if "M1" not in values:
        camera = _camera(values, "camera_matrix", "distortion_coefficients", "xi", np.eye(4))
        # cv::undistort keeps the camera matrix.
        ideal = Camera(camera.fx, camera.fy, camera.cx, camera.cy, size=camera.size)
        return Calibration(
            (camera,), () if "xi" in values else (ideal,), notes=_doubts(values, "distortion_coefficients")
        )
    raw = _camera(values, "M1", "D1", "xi1", np.eye(4)), _camera(values, "M2", "D2", "xi2", _left_from_right(values))
    rectified = tuple(_rectified(values, name) for name in ("P1", "P2") if "P1" in values)
    return Calibration(raw, rectified, notes=_doubts(values, "D1"))
