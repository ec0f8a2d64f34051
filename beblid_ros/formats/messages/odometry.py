"""nav_msgs/Odometry from any source, as a reading."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import pose_of
from beblid_ros.places.odometry_buffer import Reading

_HUGE = 1e12
# The message has no status. A twist whose variances are all 1 or more says "lost", and a measured one stays below this.
MOST_MEASURED_VARIANCE = 0.99


def read_odometry(message: Any) -> Reading:
    """Drivers write infinity, NaN or -1 for a variance that they do not know."""
    twist = message.twist.twist
    velocity = np.array([[part.x, part.y, part.z] for part in (twist.linear, twist.angular)], float).ravel()
    if not (np.abs(velocity) < _HUGE).all():
        raise InputError(f"a twist is not a velocity: {velocity.tolist()}")
    covariance = np.array(message.twist.covariance, float).reshape(6, 6)
    variances = covariance.diagonal()
    if not (np.abs(covariance) <= _HUGE).all() or (variances < 0).any():
        covariance = np.diag(np.where((variances >= 0) & (variances <= _HUGE), variances, _HUGE))
    # Turning a variance of exactly 1 to other axes rounds it either way.
    measured = bool(covariance.diagonal().min() < 1 - 1e-9)
    return Reading(stamp_of(message), pose_of(message), velocity, covariance, measured)
