"""Holds a wheeled robot's pose to its floor: x, y and the heading."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from beblid_ros.geometry.poses import heading
from beblid_ros.odometry.estimate import Estimate

_OFF_THE_FLOOR = np.array([0, 0, 1, 1, 1, 0], bool)
# How uneven a floor is, in metres and radians.
_UNEVENNESS = 0.01
# The slope is judged over this many metres, and is no floor's beyond this many degrees.
_JUDGED_METRES, _STEEPEST_DEGREES = 1.0, 8.0


def on_floor(pose: np.ndarray) -> np.ndarray:
    flat = heading(pose[:3, :3])
    flat[:2, 3] = pose[:2, 3]
    return flat


def covariance_on_floor(covariance: np.ndarray) -> np.ndarray:
    """Take a pose's covariance on the floor's axes."""
    return covariance * np.outer(~_OFF_THE_FLOOR, ~_OFF_THE_FLOOR) + np.diag(_OFF_THE_FLOOR * _UNEVENNESS**2)


def body_on_floor(body: Estimate) -> Estimate:
    """What is taken out of the twist stays in its covariance."""
    dropped = body.velocity * _OFF_THE_FLOOR
    return dataclasses.replace(
        body,
        pose=on_floor(body.pose),
        covariance=covariance_on_floor(body.covariance),
        velocity=body.velocity - dropped,
        velocity_covariance=body.velocity_covariance + np.diag(dropped**2),
    )


class FloorCheck:
    """A base that seems to climb on its own axes has a camera that is pitched otherwise than stated."""

    def __init__(self) -> None:
        self._way, self.problem = np.zeros(2), ""

    def add(self, body: Estimate, seconds: float) -> None:
        if body.has_velocity and seconds > 0:
            forward, _, up = (body.velocity[:3] * seconds).tolist()
            self._way += abs(forward), up * math.copysign(1, forward)
        if np.hypot(*self._way) > _JUDGED_METRES:
            degrees, self._way = math.degrees(math.atan2(self._way[1], self._way[0])), np.zeros(2)
            self.problem = (
                f"planar is set, but the base moves {abs(degrees):.0f} degrees off its floor, so distances come out "
                "short. Correct the camera's pitch in TF or camera_mount"
            ) * (abs(degrees) > _STEEPEST_DEGREES)
