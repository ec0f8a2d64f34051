"""The real nodes, driven from a recording under simulated time. Leaves a report, then ends."""

from launch import LaunchDescription

from beblid_ros.launching.description import describe


def generate_launch_description() -> LaunchDescription:
    return describe("replay")
