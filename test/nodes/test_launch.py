"""These run wherever `ros2 launch` and this package are installed, as under .ci/test-installed."""

import importlib.util
import json
import os
import shutil
import signal
import subprocess

import pytest

from beblid_ros import read_features
from beblid_ros.launching.arguments import ARGUMENTS
from support import flight, texture
from support.installed import check_kitti_answers, run_installed

pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("launch_ros") and shutil.which("ros2")), reason="needs ros2 launch"
)


def launch(probe, name, **arguments):
    pairs = [f"{key}:={value}" for key, value in {"namespace": probe.namespace, **arguments}.items()]
    return run_installed(probe, "ros2", "launch", "beblid_ros", f"{name}.launch.py", *pairs)


def launch_own_file(probe, tmp_path, actions):
    (tmp_path / "robot.launch.py").write_text(f"""
from launch import LaunchDescription
from launch.actions import *
from launch.substitutions import *
from launch_ros.actions import PushRosNamespace
from launch_ros.substitutions import FindPackageShare

def ours(name, **arguments):
    path = PathJoinSubstitution([FindPackageShare("beblid_ros"), "launch", name + ".launch.py"])
    return IncludeLaunchDescription(path, launch_arguments=arguments.items())

def generate_launch_description():
    return LaunchDescription([PushRosNamespace("{probe.namespace[1:]}"), {actions}])
""")
    return run_installed(probe, "ros2", "launch", tmp_path / "robot.launch.py")


@pytest.mark.parametrize("name", ARGUMENTS)
def test_arguments_are_listed_with_help(name):
    listing = subprocess.check_output(["ros2", "launch", "beblid_ros", f"{name}.launch.py", "--show-args"], text=True)
    assert all(f"'{key}'" in listing and argument.help in listing for key, argument in ARGUMENTS[name].items())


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


def test_slam_starts_three_nodes_and_keeps_its_map(probe, tmp_path):
    process = launch(probe, "slam", map_file=tmp_path / "map")
    probe.until(lambda: probe.node.count_subscribers(f"{probe.namespace}/features") == 2)
    assert probe.status("place_node")[1]["saving_to"] == str(tmp_path / "map") and process.stop() == 0


def test_replay_leaves_a_report_and_ends(probe, tmp_path):
    pytest.importorskip("rosbags")
    from support.bags import write_bag

    process = launch(probe, "replay", input=write_bag(flight(), tmp_path / "bag"), out=tmp_path / "out")
    assert process.popen.wait(240) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["frames"] == 12 and summary["ate_m"] < 0.02 and (tmp_path / "out" / "report.html").exists()


def test_a_preset_gives_right_matches_on_a_real_drive(probe, data):
    launch(probe, "features", camera="realsense", camera_prefix=probe.namespace)
    check_kitti_answers(probe, data, "infra1/image_rect_raw", "infra2/image_rect_raw")


def test_two_cameras_under_a_pushed_namespace_share_no_arguments(probe, tmp_path):
    from nav_msgs.msg import Odometry

    process = launch_own_file(
        probe,
        tmp_path,
        """ours("odometry", namespace="front", camera="zed", downscale="2"),
        ours("features", namespace="rear", image="raw"),
        DeclareLaunchArgument("params_file", default_value="theirs"),
        LogInfo(msg=["later: ", LaunchConfiguration("params_file"), " ", LaunchConfiguration("camera")]),
        """,
    )
    probe.until(lambda: process.output.count("active on") == 2)

    def inputs(name):
        topics = probe.node.get_subscriber_names_and_types_by_node("feature_node", f"{probe.namespace}/{name}")
        return {topic.removeprefix(probe.namespace) for topic, kinds in topics if kinds == ["sensor_msgs/msg/Image"]}

    probe.listen("front/odom", Odometry)
    probe.spin(1)
    assert inputs("front") == {"/zed/zed_node/rgb/color/rect/image", "/zed/zed_node/depth/depth_registered"}
    assert inputs("rear") == {"/rear/raw", "/rear/right/image", "/rear/depth/image"}
    assert "later: theirs zed" in process.output and process.stop() == 0


def test_an_included_replay_plays_in_the_pushed_namespace(probe, tmp_path, data):
    arguments = f'input="{data}/sequences/tum_fr1_xyz", out="{tmp_path}/out", downscale="2"'
    process = launch_own_file(probe, tmp_path, f'ours("replay", {arguments})')
    assert process.popen.wait(240) == 0 and f"active on {probe.namespace}/image" in process.output
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["ate_m"] < 0.05


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("features", {"calibration": __file__}, "not a usable calibration"),
        ("odometry", {"base_frame": "odom"}, "two different names"),
        ("features", {"rectified": "no"}, "one of auto, always, never"),
        ("features", {"imag": "raw"}, "Did you mean 'image'"),
        ("replay", {"input": "/nowhere", "out": "unused"}, "/nowhere does not exist"),
        ("train", {"recipe": "nope", "autostart": "true"}, "nope"),
    ],
)
def test_a_mistake_ends_the_launch_with_status_1(probe, name, arguments, cause):
    process = launch(probe, name, **arguments)
    assert process.popen.wait(120) == 1 and cause in process.output and "Traceback" not in process.output
    assert process.output.count("process has died") <= 1
