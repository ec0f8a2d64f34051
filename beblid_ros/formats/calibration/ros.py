"""ROS's camera_calibration YAML."""

from __future__ import annotations

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.values import Document, distortion_of, numbers_of, size_of
from beblid_ros.formats.messages.camera_info import camera_from_matrices
from beblid_ros.geometry.camera import Camera


def read_ros(document: Document, rectified: bool) -> list[Camera]:
    """Also OpenCV's own single-camera file, which has the same names and no R or P."""
    model = document.get("distortion_model", "equidistant" if document.get("fisheye_model") else "plumb_bob")
    camera = camera_from_matrices(
        numbers_of(document, "camera_matrix", 9),
        distortion_of(document, "distortion_coefficients"),
        numbers_of(document, "rectification_matrix", 9, np.zeros(9)),
        numbers_of(document, "projection_matrix", 12, np.zeros(12)),
        model,
        size_of(document, "image_width", "image_height"),
        rectified,
    )
    if camera is None:
        raise InputError("its matrices are all zeros")
    return [camera]
