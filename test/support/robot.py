"""A probe as the rest of a robot: its camera's features, its TF and other nodes."""

import rclpy
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from beblid_ros.nodes.common.messages import (
    cloud_message,
    header_message,
    pose_message,
    transform_message,
    vector_message,
)
from support.vehicle import stamp_at

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def links(stamp_ns, *given):
    """Return a TFMessage of parents, children and poses."""
    from tf2_msgs.msg import TFMessage

    return TFMessage(transforms=[transform_message(header_message(stamp_ns, a), b, pose) for a, b, pose in given])


def tf_publisher(probe, topic="tf"):
    return probe.publisher(topic, type(links(0)), LATCHED if topic == "tf_static" else 100)


def odometry_of(reading):
    message = Odometry(header=header_message(reading.stamp_ns, "odom"), child_frame_id="base_link")
    message.pose.pose, message.twist.covariance = pose_message(reading.pose), reading.velocity_covariance.ravel()
    message.twist.twist.linear, message.twist.twist.angular = map(vector_message, reading.velocity.reshape(2, 3))
    return message


def other_node(probe, name):
    return rclpy.create_node(name, namespace=probe.namespace, context=probe.node.context)


class Camera:
    """Sends odometry_node one frame at a time, and returns its answer."""

    def __init__(self, probe):
        self._probe = probe
        probe.listen("odom", Odometry)
        self._publisher = probe.publisher("features", PointCloud2)

    def send(self, number, records, then=lambda: None):
        message = cloud_message(header_message(stamp_at(number), "optical"), records)
        return self._probe.answer(self._publisher, message, "odom", then)
