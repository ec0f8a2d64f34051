"""feature_node, odometry_node and place_node on a stereo or RGB-D camera."""

from launch import LaunchDescription

from beblid_ros.launching.description import describe


def generate_launch_description() -> LaunchDescription:
    return describe("slam")
