"""What tools/install leaves behind. .ci/test-installed runs these in a workspace."""

import json
import os
import subprocess

import pytest

from support.installed import check_kitti_answers, run_installed

pytestmark = pytest.mark.skipif(not os.environ.get("BEBLID_TEST_INSTALLED"), reason="needs an installed workspace")


def test_the_installed_node_gives_right_matches_on_a_real_drive(probe, data):
    remaps = [f"__ns:={probe.namespace}", "image:=left/image_rect", "right/image:=right/image_rect"]
    run_installed(probe, "feature_node", "--ros-args", *(part for remap in remaps for part in ("-r", remap)))
    check_kitti_answers(probe, data, "left/image_rect", "right/image_rect")


def test_the_installed_command_runs_the_odometry_and_keeps_a_map(probe, data, tmp_path):
    from nav_msgs.msg import Path
    from std_srvs.srv import Trigger

    run_installed(probe, "beblid", "run", "slam", "--namespace", probe.namespace, "--map-file", tmp_path / "map")
    paths = probe.listen("map_path", Path)
    arguments = data / "sequences" / "kitti_06", "--namespace", probe.namespace, "--out", tmp_path
    player = run_installed(probe, "beblid", "play", *arguments)
    assert player.popen.wait(240) == 0, player.output
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["frames"] == 51 and summary["ate_m"] < 0.2
    probe.until(lambda: paths and paths[-1].poses[-1].pose.position.x > 50)
    assert probe.call(Trigger, "place_node/save_graph").success
    script = "import sys; from beblid_ros import Places; assert len(Places.load(sys.argv[1])) > 5"
    reader = run_installed(probe, "python3", "-c", script, tmp_path / "map")
    assert reader.popen.wait(60) == 0, reader.output


def test_the_installed_command_reads_a_bag(probe, data, tmp_path):
    replay = run_installed(probe, "beblid", "replay", data / "bags" / "ros1_roboto_svo", "--out", tmp_path)
    assert replay.popen.wait(240) == 0, replay.output
    assert json.loads((tmp_path / "summary.json").read_text())["frames"] == 10


def test_a_users_script_runs_in_the_systems_python(probe):
    script = run_installed(probe, "python3", "-c", "from beblid_ros import FrontEnd, read_features")
    assert script.popen.wait(60) == 0, script.output


def test_we_use_the_systems_numpy_and_opencv_and_leave_its_python_alone():
    script = """
import importlib.util, cv2, numpy
assert not importlib.util.find_spec("numba")
print(f"NumPy {numpy.__version__}, OpenCV {cv2.__version__}")
"""
    theirs = subprocess.check_output(["python3", "-c", script], text=True).strip()
    assert theirs in subprocess.check_output(["beblid", "check", "--imports"], text=True)
