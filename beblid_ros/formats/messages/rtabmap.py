"""The parts of rtabmap_msgs/RGBDImage that carry outside features."""

from __future__ import annotations

import struct
import zlib
from typing import Any

import numpy as np

from beblid_ros.tracking.frame import Frame

_OPENCV_TYPES = {"uint8": 0, "float32": 5}


def compressed_matrix(matrix: np.ndarray) -> bytes:
    """RTAB-Map's own packing: a zlib stream, then rows, columns and OpenCV type."""
    return zlib.compress(matrix.tobytes(), 1) + struct.pack("<3i", *matrix.shape, _OPENCV_TYPES[matrix.dtype.name])


def feature_fields(frame: Frame, messages: Any) -> dict[str, Any]:
    """Return `key_points`, `points` and `descriptors`. `messages` is the rtabmap_msgs.msg module."""
    return {
        "key_points": [
            messages.KeyPoint(
                pt=messages.Point2f(x=x, y=y), size=size, angle=angle, response=response, octave=octave, class_id=-1
            )
            for x, y, size, angle, response, octave in frame.keypoints.tolist()
        ],
        "points": [messages.Point3f(x=x, y=y, z=z) for x, y, z in frame.points.tolist()],
        "descriptors": np.frombuffer(compressed_matrix(frame.descriptors), np.uint8),
    }
