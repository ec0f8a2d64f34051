"""Runs every kernel that an IMU adds once, so that none compiles on a live frame."""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.imu import Imu
from beblid_ros.inertial.odometry import InertialOdometry
from beblid_ros.kernels.inertial.layouts import GRAVITY
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.odometry.warmup import made_up_features, warm_up_odometry


def warm_up_inertial() -> None:
    warm_up_odometry()
    odometry = InertialOdometry(Imu(np.eye(4)))
    for number in range(10):
        features = made_up_features(number * 10**8)
        features.columns[FEATURE.z] = np.nan
        for sample in range(10):
            odometry.add_imu(features.stamp_ns + (sample - 8) * 10**7, (0, 0, 0), (0, -GRAVITY, 0))
        odometry.update(features)
