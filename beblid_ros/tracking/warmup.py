"""Runs every kernel that a front end may need, so that none compiles on a live frame."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.kernels.team import warm_up_team
from beblid_ros.tracking.feature_frame import lens_fields
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.stages.stereo import warm_up_stereo
from beblid_ros.tracking.steering import warm_up_steering


def warm_up(weights: str, *, stereo: bool = True, gyro: bool = True) -> None:
    """Process a small sequence of a wall, with a pan, a jump, a blank frame and each source of depth."""
    warm_up_team()
    if stereo:
        warm_up_stereo()
    if gyro:
        warm_up_steering()
    wall = np.kron(np.random.default_rng(0).integers(0, 256, (20, 50), np.uint8), np.ones((6, 6), np.uint8))
    left, pose = Camera(150, 150, 80, 60), np.eye(4)
    pose[0, 3] = 0.1
    front_end = FrontEnd(150, camera=left, right_camera=dataclasses.replace(left, pose=pose), weights=weights)
    for shift in (1, 3, 23):
        right = wall[:, shift + 5 : shift + 165] if stereo else None
        lens_fields(front_end.process(wall[:, shift : shift + 160], right=right))
    view = wall[:, :160]
    front_end.process(view[::-1, ::-1], depth=np.ones(view.shape, np.uint16))
    front_end.process(view[::-1], depth=np.ones(view.shape, np.float32))
    front_end.process(view * 0)
    front_end.configure(guided=False)
    for shift in range(2):
        front_end.process(wall[:, shift : shift + 160])
    front_end.configure(guided=True, align=False)
    front_end.process(view)
    front_end.configure(detector="fast")
    front_end.process(view)
