"""What the odometry says of a frame, and what its parts tell each other."""

from __future__ import annotations

import dataclasses
import enum
import math
from typing import NamedTuple

import numpy as np

from beblid_ros.kernels.odometry import tuning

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
    def is_jump(self) -> bool:
        """The clock has stepped, or the camera has paused. Only the images can tell which."""
        return not 0 <= self.seconds <= tuning.LONGEST_GAP_SECONDS

    @property
    def elapsed(self) -> float:
        return min(self.seconds, tuning.LONGEST_LOSS_SECONDS) if self.seconds > 0 else _USUAL_SECONDS


class Reach(NamedTuple):
    """After a loss, the camera is within `metres` of an `offset` from where it is taken to be, on its own axes."""

    offset: np.ndarray
    metres: float

    def allows(self, offset: np.ndarray) -> bool:
        return bool(np.linalg.norm(offset - self.offset) <= self.metres)


ANYWHERE = Reach(np.zeros(3), math.inf)


class Step(NamedTuple):
    """A frame's measured motion. `back` and `motion` are the last frame's pose in this one, as is `covariance`."""

    back: np.ndarray
    motion: np.ndarray
    covariance: np.ndarray
    inliers: int
