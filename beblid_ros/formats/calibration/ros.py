"""ROS's camera_calibration YAML, and a CameraInfo message as `ros2 topic echo` prints it."""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import (
    Calibration,
    Document,
    distortion_of,
    number_of,
    numbers_of,
    section_of,
    size_of,
)
from beblid_ros.formats.messages.camera_info import camera_from_matrices, windowed
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.wide_lenses import WIDE_LENSES

_MESSAGE_NAMES = {
    "k": "camera_matrix",
    "d": "distortion_coefficients",
    "r": "rectification_matrix",
    "p": "projection_matrix",
    "width": "image_width",
    "height": "image_height",
}


def is_ros(document: Document) -> bool:
    names = {_MESSAGE_NAMES.get(str(name).lower(), name) for name in document}
    return "camera_matrix" in names and bool(names & {"distortion_model", "rectification_matrix", "projection_matrix"})


def _camera(document: Document, rectified: bool) -> Camera:
    model, terms = str(document.get("distortion_model", "plumb_bob")), "distortion_coefficients"
    camera = camera_from_matrices(
        numbers_of(document, "camera_matrix", 9),
        numbers_of(document, terms) if model in WIDE_LENSES else distortion_of(document, terms),
        numbers_of(document, "rectification_matrix", 9, np.zeros(9)),
        numbers_of(document, "projection_matrix", 12, np.zeros(12)),
        model,
        size_of(document, "image_width", "image_height"),
        rectified,
    )
    if camera is None:
        raise InputError("its matrices are all zeros")
    region = section_of(document, "roi") if "roi" in document else {}
    roi = {name: int(number_of(region, name, 0)) for name in ("x_offset", "y_offset", "width", "height")}
    binning = (int(number_of(document, name, 0)) for name in ("binning_x", "binning_y"))
    return windowed(camera, SimpleNamespace(**roi), *binning)


def read_ros(*documents: Document) -> Calibration:
    """Take a document for each camera."""
    named = [{_MESSAGE_NAMES.get(str(name).lower(), name): value for name, value in d.items()} for d in documents]
    raw, rectified = (tuple(_camera(document, rectified) for document in named) for rectified in (False, True))
    return Calibration(raw, rectified)
