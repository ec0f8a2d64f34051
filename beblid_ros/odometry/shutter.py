"""Learns a rolling shutter, which exposes each row a little later and so shears the image of a moving camera."""

from __future__ import annotations

from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.adjustment import Evidence


class Shutter:
    def __init__(self) -> None:
        self.readout = self._weighted = self._information = 0.0

    def learn(self, evidence: Evidence) -> None:
        least, most = tuning.READOUTS
        suggested = min(max(self.readout + evidence.change, -most), most)
        self._weighted = tuning.READOUT_MEMORY * self._weighted + evidence.information * suggested
        self._information = tuning.READOUT_MEMORY * self._information + evidence.information
        mean = self._weighted / (self._information + tuning.READOUT_PRIOR**-2)
        self.readout = mean * mean**4 / (mean**4 + least**4)
