"""trainer_node."""

from launch import LaunchDescription

from beblid_ros.launching.description import describe


def generate_launch_description() -> LaunchDescription:
    return describe("train")
