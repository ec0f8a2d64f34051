"""Plays a recording to nodes of its own, for the demo and the self-check."""

from __future__ import annotations

import dataclasses
import os
import tempfile
import time
from collections.abc import Callable

from beblid_ros.cli.play import play
from beblid_ros.errors import BeblidError
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.calibration.kalibr_writer import write_kalibr
from beblid_ros.formats.recording import Recording
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.launching.supervisor import Supervisor
from beblid_ros.nodes.common.middleware import check_installed, check_router, middleware
from beblid_ros.tracking.image_set import ImageSet

# The callers have compiled the kernels, so the nodes only load them.
_SECONDS_FOR_NODES = 120


def play_to_own_nodes(recording: Recording, rate: float, on_answer: Callable[[ImageSet, Result | None], None]) -> None:
    check_installed()
    check_router()
    # A namespace of their own, on this machine only, so that they never talk to a robot.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"
    namespace = f"/beblid_{os.getpid()}"
    private = [(topic, namespace + topic) for topic in ("/clock", "/tf", "/tf_static", "/diagnostics")]
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"namespace": namespace, "imu": "auto" if recording.imu else ""}
        # ROS from PyPI may have no TF to carry the IMU's place.
        if recording.imu and recording.imu.pose is not None:
            write_kalibr(path := f"{folder}/imu.yaml", recording.imu)
            arguments["imu_calibration"] = path
        # The nodes' warnings are about a robot's TF and a camera that is late. The answers say how the frames went.
        plans = [
            dataclasses.replace(plan, remappings=[*plan.remappings, *private], log_level="error")
            # The caller finds loops itself, and needs the features that place_node would get.
            for plan in plan_nodes("slam" if recording.has_odometry else "features", arguments)
            if plan.executable != "place_node"
        ]
        with Supervisor(plans) as supervisor:
            deadline = time.monotonic() + _SECONDS_FOR_NODES

            def while_waiting() -> None:
                supervisor.revive()
                if time.monotonic() > deadline:
                    raise BeblidError(
                        f"the nodes run, but do not find each other over {middleware()}. Check that a firewall lets "
                        "it use the loopback, and try without its own configuration or RMW_IMPLEMENTATION"
                    )

            play(recording, namespace, rate, False, on_answer, private, while_waiting)
