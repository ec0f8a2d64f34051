"""These run wherever `ros2 launch` and this package are installed, as under `colcon test`."""

import importlib.util
import json
import os
import shutil
import signal
import subprocess

import pytest

from beblid_ros import read_features
from beblid_ros.launching.plans import ARGUMENTS
from support import flight, texture

pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("launch_ros") and shutil.which("ros2")), reason="needs ros2 launch"
)


def launch(probe, name, **arguments):
    pairs = [f"{key}:={value}" for key, value in {"namespace": probe.namespace, **arguments}.items()]
    return probe.run("ros2", "launch", "beblid_ros", f"{name}.launch.py", *pairs)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_are_listed_with_help(name):
    listing = subprocess.check_output(["ros2", "launch", "beblid_ros", f"{name}.launch.py", "--show-args"], text=True)
    assert all(f"'{argument}'" in listing and help in listing for argument, (_, help) in ARGUMENTS[name].items())


def test_one_line_starts_a_board_and_a_dead_node_respawns(probe):
    process = launch(probe, "features", board="raspberry_pi_5", image="camera/image_raw", weights="beblid-256")
    probe.listen("features")
    publisher = probe.publisher("camera/image_raw")
    assert read_features(probe.answer(publisher, probe.image(texture())))["descriptor"].shape == (800, 32)
    os.kill(int(subprocess.check_output(["pgrep", "-P", str(process.popen.pid)])), signal.SIGKILL)
    probe.until(lambda: process.output.count("active on") == 2)
    probe.got["features"].clear()
    probe.node.create_timer(0.1, lambda: publisher.publish(probe.image(texture())))
    probe.until(lambda: probe.got["features"])
    assert process.stop() == 0 and "Traceback" not in process.output


def test_odometry_and_training_start_their_nodes(probe):
    launch(probe, "odometry", use_sim_time="true")
    launch(probe, "train")
    probe.until(
        lambda: (
            {"feature_node", "odometry_node", "trainer_node"}
            <= {name for name, space in probe.node.get_node_names_and_namespaces() if space == probe.namespace}
        )
    )
    assert probe.status("odometry_node")[1]["frames"] == "0"


def test_replay_leaves_a_report_and_ends(probe, tmp_path):
    pytest.importorskip("rosbags")
    from support.bags import write_bag

    process = launch(probe, "replay", input=write_bag(flight(), tmp_path / "bag"), out=tmp_path / "out")
    assert process.popen.wait(240) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["frames"] == 12 and summary["ate_m"] < 0.02 and (tmp_path / "out" / "report.html").exists()
