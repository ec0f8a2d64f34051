"""beblid run"""

from __future__ import annotations

import argparse
import contextlib

from beblid_ros.cli.common import IMU_FLAG
from beblid_ros.errors import SettingError
from beblid_ros.launching.arguments import ARGUMENTS
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.launching.supervisor import Supervisor
from beblid_ros.nodes.common.process import import_rclpy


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
    for name in ARGUMENTS["slam"].keys() - ARGUMENTS["odometry"].keys():
        if getattr(options, name) and options.nodes != "slam":
            raise SettingError(f"--{name.replace('_', '-')} is for `beblid run slam`")
    for name in ARGUMENTS["odometry"].keys() & {"imu_calibration", "odom_hz", "learnt_imu_file"}:
        if getattr(options, name) and options.nodes == "features":
            raise SettingError(f"--{name.replace('_', '-')} is for `beblid run odometry` or `slam`")
    plans = plan_nodes(options.nodes, vars(options))
    import_rclpy()
    with contextlib.suppress(KeyboardInterrupt), Supervisor(plans) as supervisor:
        supervisor.keep_alive()
