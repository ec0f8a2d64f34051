"""Learns a constant error in inverse depth, which is what a stereo rig gets as it flexes.

A fifth of a pixel of disparity costs a car one percent of its path. Parallax knows nothing of the
rig, so when the camera moves, near and far points disagree with it in a way that only this explains.
"""

from __future__ import annotations

import math

from beblid_ros.kernels.odometry.adjustment import Evidence

# Before any evidence, the offset is within about this share of the noise. Evidence halves in 140 keyframes.
_PRIOR_SIGMAS, _MEMORY = 0.5, 0.995
# A larger offset, as a share of the usual inverse depth, comes from a wrong pose.
_MOST_SHARE = 0.1
# A point is far if its inverse depth is within this many sigmas of zero.
_FAR_SIGMAS = 120.0
# Noise beyond this, in 1/m, comes from depths that were taken a moment apart from the image, and not from a rig.
_MOST_SIGMA = 0.003


class DepthOffset:
    def __init__(self) -> None:
        self.value = self._evidence = self._doubt = self._limit = 0.0
        self._sigma = math.inf

    def note_scene(self, sigma: float, far: float, usual: float) -> None:
        """Take the noise, and the inverse depths of a keyframe's far points and of its usual ones."""
        self._sigma, self._limit = min(sigma, _MOST_SIGMA), _MOST_SHARE * usual
        # Only far points tell the offset from errors of the lens and the tracks. Without them it is held near zero.
        self._doubt = (far / (_FAR_SIGMAS * self._sigma)) ** 4

    @property
    def information(self) -> float:
        return (self._evidence + 1 / (_PRIOR_SIGMAS * self._sigma) ** 2) * (1 + self._doubt)

    def learn(self, evidence: Evidence) -> None:
        pull = evidence.information * self._doubt
        value = self.value + evidence.change - self.value * pull / (self.information + evidence.information + pull)
        self.value = min(max(value, -self._limit), self._limit)
        self._evidence = _MEMORY * self._evidence + evidence.information
