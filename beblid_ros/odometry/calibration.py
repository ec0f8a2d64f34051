"""What the window's adjustment learns of the camera, from the evidence of one keyframe after another."""

from __future__ import annotations

import math
from typing import NamedTuple

from beblid_ros.kernels.odometry import tuning


class Evidence(NamedTuple):
    """What a step says of one of the sensor's terms: its information, and the change that it asks for."""

    information: float
    change: float


class DepthOffset:
    """A constant error in inverse depth, as a stereo rig gets when it flexes. Parallax knows nothing of the rig."""

    def __init__(self) -> None:
        self.value = self._evidence = self._doubt = self._limit = 0.0
        self._sigma = math.inf

    def note_scene(self, sigma: float, far: float, usual: float) -> None:
        """Take the noise, and the inverse depths of a keyframe's far points and of its usual ones."""
        self._sigma, self._limit = min(sigma, tuning.RIG_SIGMA), tuning.MOST_OFFSET * usual
        # Only far points tell the offset from errors of the lens and the tracks. Without them it is held near zero.
        self._doubt = (far / (tuning.FAR_SIGMAS * self._sigma)) ** 4

    @property
    def information(self) -> float:
        return (self._evidence + 1 / (tuning.OFFSET_PRIOR * self._sigma) ** 2) * (1 + self._doubt)

    def learn(self, evidence: Evidence) -> None:
        pull = evidence.information * self._doubt
        value = self.value + evidence.change - self.value * pull / (self.information + evidence.information + pull)
        self.value = min(max(value, -self._limit), self._limit)
        self._evidence = tuning.OFFSET_MEMORY * self._evidence + evidence.information


class Shutter:
    """A rolling shutter exposes each row a little later, and so shears the image of a moving camera."""

    def __init__(self) -> None:
        self.readout = self._weighted = self._information = 0.0

    def learn(self, evidence: Evidence) -> None:
        least, most = tuning.READOUTS
        suggested = min(max(self.readout + evidence.change, -most), most)
        self._weighted = tuning.READOUT_MEMORY * self._weighted + evidence.information * suggested
        self._information = tuning.READOUT_MEMORY * self._information + evidence.information
        mean = self._weighted / (self._information + tuning.READOUT_PRIOR**-2)
        self.readout = mean * mean**4 / (mean**4 + least**4)
