"""How wrong a frame's motion and the pose may be."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import adjoint, to_motion

_IDENTITY = np.eye(6)
# While lost, the camera may do this much per second: metres, then radians.
LOST_COVARIANCE = np.diag(np.repeat([2.0, 1.0], 3) ** 2)
# A fit takes its errors for independent, but a lens, a rolling shutter and creeping tracks give errors that features
# share. These cover them on real sequences. First, multiples of the fit's covariance and of its mean variances.
_SHAPED, _ROUND = 15.0, 55.0
# Then, errors that grow with the motion: as a share of it, and in radians a metre.
_OF_MOTION, _RADIANS_PER_METRE = 0.005, 3e-4
# A rolling shutter leaves the moment of a pose open by this share of its readout.
_OF_READOUT = 0.15
# No residual shows an error in the baseline or focal length, and it never averages out.
_CALIBRATION_ERROR = 0.01


def _growing_with(motion: np.ndarray, share: float) -> np.ndarray:
    x, y, z, a, b, c = (motion * motion).tolist()
    translation, rotation = share**2 * (x + y + z), share**2 * (a + b + c) + _RADIANS_PER_METRE**2 * (x + y + z)
    return np.array([translation] * 3 + [rotation] * 3)


def step_covariance(fit_covariance: np.ndarray, motion: np.ndarray, readout_share: float) -> np.ndarray:
    """Return the covariance of the motion between two frames. The shutter's readout takes a share of that time."""
    share = _OF_MOTION + _OF_READOUT * min(readout_share, 1.0)
    x, y, z, a, b, c = fit_covariance.diagonal().tolist()
    means = np.array([(x + y + z) / 3] * 3 + [(a + b + c) / 3] * 3)
    return _SHAPED * fit_covariance + _IDENTITY * (_ROUND * means + _growing_with(motion, share))


class Uncertainty:
    """The covariance of the pose, in its own frame. It grows with each step, and a known place takes that back."""

    def __init__(self) -> None:
        self._covariance = np.zeros((6, 6))

    @property
    def drift(self) -> float:
        """The variance of the rotation, which is the same in any frame and so measures what has added up."""
        return float(self._covariance[3:, 3:].trace())

    def add(self, back: np.ndarray, covariance: np.ndarray | float) -> None:
        """`back` is the last pose in the new one."""
        carried = adjoint(back)
        self._covariance = carried @ self._covariance @ carried.T + covariance

    def return_to(self, drift: float, share: float) -> None:
        if drift < self.drift:
            self._covariance *= 1 - share * (1 - drift / self.drift)

    def covariance(self, pose: np.ndarray, lost_seconds: float, lag: np.ndarray) -> np.ndarray:
        """Add the calibration's error, a loss that may yet be recovered, and the correction that has yet to arrive."""
        calibration = _IDENTITY * _growing_with(to_motion(pose), _CALIBRATION_ERROR)
        return self._covariance + calibration + LOST_COVARIANCE * lost_seconds**2 + lag[:, None] * lag
