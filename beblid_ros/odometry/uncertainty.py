"""How wrong a frame's motion and the pose may be."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import carried, to_motion
from beblid_ros.kernels.odometry import tuning


def _growing_with(motion: np.ndarray, share: float) -> np.ndarray:
    x, y, z, a, b, c = (motion * motion).tolist()
    translation, rotation = share**2 * (x + y + z), share**2 * (a + b + c) + tuning.RADIANS_PER_METRE**2 * (x + y + z)
    return np.array([translation] * 3 + [rotation] * 3)


def step_covariance(fit_covariance: np.ndarray, features: int, motion: np.ndarray, readout_share: float) -> np.ndarray:
    """Return the covariance of the motion between two frames. The shutter's readout takes a share of that time."""
    fewest, most = tuning.SHARING_FEATURES
    fit_covariance = fit_covariance * (min(max(features, fewest), most) / most)
    share = tuning.OF_MOTION + tuning.OF_READOUT * min(readout_share, 1.0)
    x, y, z, a, b, c = fit_covariance.diagonal().tolist()
    means = np.array([(x + y + z) / 3] * 3 + [(a + b + c) / 3] * 3)
    return tuning.SHAPED * fit_covariance + np.diag(tuning.ROUND * means + _growing_with(motion, share))


class Uncertainty:
    """The covariance of the pose, in its own frame. It grows with each step, and a known place takes that back.

    `scale_sigma` is the share by which the window's scale may have drifted since it last had depths.
    """

    def __init__(self) -> None:
        self._covariance, self._doubt, self.scale_sigma = np.zeros((6, 6)), np.zeros(2), 0.0

    @property
    def drift(self) -> float:
        """The variance of the rotation, which is the same in any frame and so measures what has added up."""
        return float(self._covariance[3:, 3:].trace())

    def add(self, back: np.ndarray, covariance: np.ndarray | float, doubt: np.ndarray | None = None) -> None:
        """`back` is the last pose in the new one. A `doubt` is an error that may be the same in each step."""
        self._covariance = carried(back, self._covariance) + covariance
        if doubt is not None:
            # Such errors add up, and not their squares.
            before, self._doubt = self._doubt, self._doubt + np.linalg.norm(doubt.reshape(2, 3), axis=1)
            self._covariance += np.diag(np.repeat(self._doubt**2 - before**2, 3))

    def return_to(self, drift: float, share: float) -> None:
        if drift < self.drift:
            kept = 1 - share * (1 - drift / self.drift)
            self._covariance, self._doubt = self._covariance * kept, self._doubt * kept**0.5

    def covariance(self, pose: np.ndarray) -> np.ndarray:
        """Add the calibration's error."""
        return self._covariance + np.diag(_growing_with(to_motion(pose), tuning.CALIBRATION_ERROR))
