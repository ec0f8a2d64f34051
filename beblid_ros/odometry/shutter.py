"""Learns a rolling shutter, which exposes each row a little later and so shears the image of a moving camera."""

from __future__ import annotations

from beblid_ros.kernels.odometry.adjustment import Evidence

# In seconds for each unit of y, which is about an image's height. Other errors can pass for a readout of a few
# milliseconds, so below the first a shutter is taken to be global.
_LEAST_READOUT, _MOST_READOUT = 0.005, 0.08
# As an adjustment counts its evidence, which takes all errors for independent. That halves in 700 keyframes.
_PRIOR_SIGMA, _MEMORY = 1e-3, 0.999


class Shutter:
    def __init__(self) -> None:
        self.readout = self._weighted = self._information = 0.0

    def learn(self, evidence: Evidence) -> None:
        suggested = min(max(self.readout + evidence.change, -_MOST_READOUT), _MOST_READOUT)
        self._weighted = _MEMORY * self._weighted + evidence.information * suggested
        self._information = _MEMORY * self._information + evidence.information
        mean = self._weighted / (self._information + _PRIOR_SIGMA**-2)
        self.readout = mean * mean**4 / (mean**4 + _LEAST_READOUT**4)
