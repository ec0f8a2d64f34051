"""Runs every kernel that a front end may need, so that none compiles on a live frame."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.tracking.frontend import FrontEnd


def warm_up(weights: str) -> None:
    """Process a small stereo sequence of a wall."""
    wall = np.kron(np.random.default_rng(0).integers(0, 256, (20, 30), np.uint8), np.ones((6, 6), np.uint8))
    left, pose = Camera(150, 150, 80, 60), np.eye(4)
    pose[0, 3] = 0.1
    front_end = FrontEnd(150, camera=left, right_camera=dataclasses.replace(left, pose=pose), weights=weights)
    for shift in (1, 3):
        front_end.process(wall[:, shift : shift + 160], shift, right=wall[:, shift + 5 : shift + 165])
