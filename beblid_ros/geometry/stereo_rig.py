"""The geometry of a calibrated pair."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import Camera


@lru_cache(maxsize=32)
def rectifying_rotations(left: Camera, right: Camera) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the baseline, and each camera's rotation into a frame whose x axis runs from left to right.

    The result must not be changed.
    """
    right_to_left = np.linalg.inv(np.reshape(left.pose, (4, 4))) @ np.reshape(right.pose, (4, 4))
    baseline = float(np.linalg.norm(right_to_left[:3, 3]))
    if baseline < 1e-6:
        raise InputError("the stereo calibration has no baseline: the right camera's P[3] or pose must hold it")
    along = right_to_left[:3, 3] / baseline
    down = np.cross(right_to_left[:3, 2] + (0, 0, 1), along)
    if np.linalg.norm(down) < 0.5:
        raise InputError("the stereo cameras must look the same way, across their baseline")
    down /= np.linalg.norm(down)
    rectify = np.array([along, down, np.cross(along, down)])
    return baseline, rectify, rectify @ right_to_left[:3, :3]
