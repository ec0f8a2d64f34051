"""beblid run"""

from __future__ import annotations

import argparse
import contextlib
import importlib.util

from beblid_ros.cli.common import IMU_FLAG
from beblid_ros.errors import SettingError
from beblid_ros.launching.arguments import ARGUMENTS
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.launching.processes import wants_separate
from beblid_ros.launching.supervisor import Supervisor
from beblid_ros.nodes.common.process import import_rclpy

# `beblid run features` has always ignored these.
_ALWAYS_TAKEN = {"base_frame", "odom_frame"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "nodes",
        nargs="?",
        default="features",
        choices=("features", "odometry", "slam"),
        help="as the launch file of this name",
    )
    for name, argument in ARGUMENTS["slam"].items():
        bare = IMU_FLAG if name == "imu" else {}
        parser.add_argument("--" + name.replace("_", "-"), default="", metavar="TEXT", help=argument.help, **bare)


def run(options: argparse.Namespace) -> None:
    for name in ARGUMENTS["slam"].keys() - ARGUMENTS[options.nodes].keys() - _ALWAYS_TAKEN:
        if getattr(options, name):
            takers = "`beblid run odometry` or `slam`" if name in ARGUMENTS["odometry"] else "`beblid run slam`"
            raise SettingError(f"--{name.replace('_', '-')} is for {takers}")
    plans = plan_nodes(options.nodes, vars(options))
    # This process only watches the others, so it spares itself the memory of ROS.
    if not all(map(importlib.util.find_spec, ("rclpy", "sensor_msgs"))):
        import_rclpy()
    with contextlib.suppress(KeyboardInterrupt), Supervisor(plans, wants_separate(vars(options))) as supervisor:
        supervisor.keep_alive()
