"""The real nodes, driven from a recording under simulated time. Leaves a report, then ends."""

from launch import LaunchDescription

from beblid_ros.nodes.launching import describe


def generate_launch_description() -> LaunchDescription:
    return describe("replay")
