"""Learns a constant error in inverse depth, which is what a stereo rig gets as it flexes.

A fifth of a pixel of disparity costs a car one percent of its path. Parallax knows nothing of the
rig, so when the camera moves, near and far points disagree with it in a way that only this explains.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.odometry.landmarks import Landmarks, Observations
from beblid_ros.odometry.solver import MIN_INLIERS

# Before any evidence, the offset is within a few times the noise. Evidence halves in weight every 140 keyframes.
_PRIOR_SIGMAS, _MEMORY = 3.0, 0.995
_STEP = 1e-6


class DepthOffset:
    def __init__(self) -> None:
        self.value = self._information = 0.0
        self._key: Landmarks | None = None

    def corrected(self, seen: Observations) -> Observations:
        return dataclasses.replace(seen, values=seen.values + np.outer(seen.has_depth, (0, 0, self.value)))

    def learn(
        self, seen: Observations, variances: np.ndarray, frame_from_key: np.ndarray | None, inflation: float
    ) -> None:
        """Compare a new keyframe with the last one's own measurements, if there is a pose between them."""
        key, self._key = self._key, Landmarks.of(seen, variances)
        if key is None or frame_from_key is None:
            return
        links = key.by_track(seen)
        rows = np.flatnonzero((links >= 0) & seen.has_depth & (key.states[links, 2] > 0))
        if len(rows) < 2 * MIN_INLIERS:
            return
        states, covariances = key.states[links[rows]], key.covariances[links[rows]]
        expected, spread = kernels.carry(frame_from_key, states, covariances)
        slopes = (kernels.carry(frame_from_key, states + (0, 0, _STEP), covariances)[0] - expected) / _STEP - (0, 0, 1)
        information, gradient, _ = kernels.normal_equations(
            expected, spread, seen.values[rows], variances[rows], slopes
        )
        # What is left for the offset once the pose has taken what it can explain.
        shared = np.linalg.lstsq(information[:6, :6], information[:6, 6], rcond=None)[0]
        evidence, pull = information[6, 6] - information[6, :6] @ shared, gradient[6] - gradient[:6] @ shared
        prior = 1 / (_PRIOR_SIGMAS**2 * variances[rows[0], 2])
        self._information = _MEMORY * self._information + max(evidence, 0) / inflation
        change = pull / inflation / (self._information + prior)
        self.value += change
        self._key.states[seen.has_depth, 2] += change
