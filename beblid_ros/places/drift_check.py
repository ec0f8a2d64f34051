"""Whether the odometry has drifted since a place, by the recognitions of that place.

An odometry that tracks a map of its own does not drift as its steps' variances add up. Loops would only add their noise
to it. So where a recognition agrees with the odometry, the odometry's pose is taken.
"""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.places.belief import Constraint

# The 95% point of chi-squared with six degrees of freedom. Drift is shown once the misses beyond that add up to this.
_AGREES, _SHOWN = 12.6, 100.0


class DriftCheck:
    """A CUSUM test, because a recognition's errors have heavy tails and drift lasts."""

    def __init__(self) -> None:
        # The camera in odom at the places that were taken since the odometry was last lost, or drifted.
        self.in_odom: dict[int, np.ndarray] = {}
        self._excess = 0.0

    def checked(self, seen: list[Constraint], in_odom: np.ndarray) -> list[Constraint]:
        """Take a search's constraints, and leave out those that disagree while no drift is shown."""
        kept = list[Constraint]()
        for own in seen:
            if own.place not in self.in_odom:
                kept.append(own)
                continue
            miss = own.relative.mahalanobis(pose := inverse(self.in_odom[own.place]) @ in_odom)
            self._excess = max(self._excess + miss - _AGREES, 0.0)
            if self._excess > _SHOWN:
                # One that has drifted agrees with those places only by chance.
                self.in_odom, self._excess = {}, 0.0
                return seen
            if miss < _AGREES:
                kept.append(own._replace(relative=own.relative._replace(pose=pose)))
        return kept
