"""OpenCV's stereo calibration."""

from __future__ import annotations

import numpy as np

from beblid_ros.formats.calibration.values import Document, distortion_of, numbers_of
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid


def read_opencv_stereo(document: Document) -> list[Camera]:
    """R and T are often in a second file. Without them the pair has no baseline, which stereo then says."""
    right_from_left = rigid(
        numbers_of(document, "R", 9, np.eye(3)).reshape(3, 3), numbers_of(document, "T", 3, np.zeros(3))
    )
    cameras = []
    for side, pose in (("1", np.eye(4)), ("2", np.linalg.inv(right_from_left))):
        k = numbers_of(document, "M" + side, 9)
        cameras.append(Camera(k[0], k[4], k[2], k[5], distortion_of(document, "D" + side), pose=pose))
    return cameras
