"""What the odometry says of a frame, and what its parts tell each other."""

from __future__ import annotations

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

# A stamp that repeats or goes back says nothing of the time that passed: assume a slow camera's period.
_USUAL_SECONDS = 0.1


class Status(str, enum.Enum):
    """No pose yet or a new start; one by vision; one by the IMU alone; one by the last velocity; one that holds."""

    INITIALISING = "initialising"
    TRACKING = "tracking"
    INERTIAL = "inertial"
    COASTING = "coasting"
    LOST = "lost"


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """The camera's optical frame in the world. docs/estimation.md has the conventions.

    `velocity` and both covariances are in the current optical frame: translation, then rotation.
    `has_velocity` if this frame measured it, and `restarted` if the motion up to this frame is lost. `resets` counts
    the restarts after the first. `level` if the world's z points up.
    """

    pose: np.ndarray
    covariance: np.ndarray
    velocity: np.ndarray
    velocity_covariance: np.ndarray
    tracking: bool
    inliers: int
    has_velocity: bool
    restarted: bool
    stamp_ns: int
    status: Status
    resets: int
    level: bool = False


class Interval(NamedTuple):
    """From the last frame to this one. `seconds` is by their stamps, so it may be zero or negative."""

    stamp_ns: int
    seconds: float

    @property
    def elapsed(self) -> float:
        return self.seconds if self.seconds > 0 else _USUAL_SECONDS


class Step(NamedTuple):
    """A frame's measured motion. `back` is the last frame's pose in this one, and `covariance` is in this one."""

    back: np.ndarray
    covariance: np.ndarray
    inliers: int
