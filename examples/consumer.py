"""Reads `features` as NumPy records. Run it beside feature_node."""

import numpy as np
import rclpy
from sensor_msgs.msg import PointCloud2

from beblid_ros import read_features


def on_features(message: PointCloud2) -> None:
    features = read_features(message)
    landmarks = features[(features["age"] >= 3) & np.isfinite(features["z"])]
    print(f"{len(features)} features, {len(landmarks)} of them tracked and with depth", flush=True)


rclpy.init()
node = rclpy.create_node("consumer")
node.create_subscription(PointCloud2, "features", on_features, 10)
rclpy.spin(node)
