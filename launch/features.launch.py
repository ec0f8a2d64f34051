"""feature_node on a mono, stereo or RGB-D camera, raw or compressed."""

from launch import LaunchDescription

from beblid_ros.launching.description import describe


def generate_launch_description() -> LaunchDescription:
    return describe("features")
