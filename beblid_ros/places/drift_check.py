"""Whether the odometry has drifted since a place, by the recognitions of that place.

An odometry that tracks a map of its own does not drift as its steps' variances add up. Loops would only add their noise
to it. So where a recognition agrees with the odometry, the odometry's pose is taken.
"""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import inverse
from beblid_ros.places.belief import Constraint

# The 95% point of chi-squared with six degrees of freedom.
_NO_DRIFT = 12.6


class DriftCheck:
    def __init__(self) -> None:
        # The camera in odom at the places that were taken since the odometry was last lost.
        self.in_odom: dict[int, np.ndarray] = {}
        self._agreed = self._disagreed = False

    def checked(self, seen: list[Constraint], in_odom: np.ndarray) -> list[Constraint]:
        """Take a search's constraints. Drift lasts, so one that disagrees after some that agree must do so twice."""
        agreeing, disagreeing, unchecked = list[Constraint](), list[Constraint](), list[Constraint]()
        for own in seen:
            if own.place not in self.in_odom:
                unchecked.append(own)
            elif own.relative.mahalanobis(pose := inverse(self.in_odom[own.place]) @ in_odom) < _NO_DRIFT:
                agreeing.append(own._replace(relative=own.relative._replace(pose=pose)))
            else:
                disagreeing.append(own)
        is_outlier = (self._agreed or agreeing) and not self._disagreed
        if agreeing or disagreeing:
            self._agreed, self._disagreed = bool(agreeing), bool(disagreeing)
        return [*agreeing, *unchecked, *([] if is_outlier else disagreeing)]
