"""An estimate of the base as nav_msgs/Odometry: as ROS defines it, and as RTAB-Map reads it."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from nav_msgs.msg import Odometry

from beblid_ros.formats.messages.odometry import MOST_MEASURED_VARIANCE
from beblid_ros.geometry.poses import to_quaternion
from beblid_ros.odometry.estimate import Estimate

# RTAB-Map starts a new map when both variances are this.
_BROKEN_VARIANCE = 9999.0


def odometry_message(header: Any, base_frame: str, body: Estimate) -> Any:
    # Filled in place, because a message makes all its parts anyway.
    message = Odometry(header=header, child_frame_id=base_frame)
    position, orientation = message.pose.pose.position, message.pose.pose.orientation
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    position.x, position.y, position.z = body.pose[:3, 3].tolist()
    orientation.x, orientation.y, orientation.z, orientation.w = to_quaternion(body.pose).tolist()
    linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = body.velocity.tolist()
    message.pose.covariance, message.twist.covariance = body.covariance.ravel(), body.velocity_covariance.ravel()
    return message


def with_loss_marked(body: Estimate) -> Estimate:
    """Keep a tracked frame's twist variances under 1, if it has a velocity of its own."""
    largest = body.velocity_covariance.diagonal().max()
    if not body.has_velocity or largest <= MOST_MEASURED_VARIANCE:
        return body
    return dataclasses.replace(body, velocity_covariance=body.velocity_covariance * (MOST_MEASURED_VARIANCE / largest))


def for_rtabmap(body: Estimate, seconds: float) -> Estimate | None:
    """RTAB-Map takes the twist's covariance for that of the motion between its nodes, which are a second apart.

    It would link a frame whose motion is unknown like any other, so that gives None.
    """
    if body.restarted:
        broken = _BROKEN_VARIANCE * np.eye(6)
        return dataclasses.replace(body, covariance=broken, velocity_covariance=broken)
    if not body.has_velocity:
        return None
    # A second has 1 / seconds steps, each with the twist's covariance times seconds squared.
    return dataclasses.replace(body, velocity_covariance=body.velocity_covariance * seconds)
