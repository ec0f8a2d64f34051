"""What was written for a release still works. Its recording and results are those of its program, run on it."""

import json
import runpy

import numpy as np
import pytest
import yaml

from beblid_ros import FrontEnd, Matcher, Odometry, Places, read_features, read_matches
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import pose_of
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.settings.nodes import NODE_SETTINGS
from support import FIXTURES, beblid, environment, need, panned
from support.folders import put
from support.surface import surface

# The camera moves 4 pixels a frame along a wall 2.5 m away, with a focal length of 300.
TRAVEL = 4 * 4 * 2.5 / 300


@pytest.fixture(params=["1.0", "1.1"])
def release(request):
    return FIXTURES / f"release-{request.param}"


@pytest.fixture
def wall(tmp_path):
    images = {f"image_{side}/{n:06}.png": panned(4 * n + 12 * side) for n in range(5) for side in (0, 1)}
    rows = [f"P{side}: 300 0 160 {-30 * side} 0 300 120 0 0 0 1 0\n" for side in (0, 1)]
    return put(tmp_path / "wall", images | {"calib.txt": "".join(rows)})


def recorded(path, topic):
    need("rosbags", "mcap")
    from beblid_ros.formats.bags.bag import Bag

    return [raw for raw in Bag(path).messages(bool) if raw.topic == topic]


def test_its_program_runs_and_finds_what_it_read_in_the_results(release, wall, monkeypatch):
    need("rosbags", "mcap", *["gtsam"] * ("--loops" in (release / "program.py").read_text()))
    monkeypatch.chdir(wall.parent)
    monkeypatch.setenv("PYTHONPATH", environment()["PYTHONPATH"])
    runpy.run_path(str(release / "program.py"))
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (release, wall.parent / "results"))
    assert [key for key, value in then.items() if value is not None and type(now[key]) is not type(value)] == []
    assert then.keys() <= now.keys() and then["median_ms"].keys() <= now["median_ms"].keys()
    then, now = (set((f / "frames.csv").read_text().split()[0].split(",")) for f in (release, wall.parent / "results"))
    assert then <= now


def _still_takes(then, now):
    """Arguments keep their places and defaults, and new ones have a default."""
    if not isinstance(then, list):
        return then == now
    fixed = [argument for argument in then if not argument.startswith("**")]
    added = now[len(fixed) :]
    return now[: len(fixed)] == fixed and set(then) <= set(now) and all("=" in a or "*" in a for a in added)


def test_its_names_flags_and_fields_are_all_there(release):
    then, now = json.loads((release / "surface.json").read_text()), surface()
    for name, promised in then.pop("python").items():
        if name == "Frame":
            assert now["python"][name][: len(promised)] == promised
        elif isinstance(promised, dict):
            assert [m for m, was in promised.items() if not _still_takes(was, now["python"][name][m])] == [], name
        else:
            assert _still_takes(promised, now["python"][name]), name
    for name, fields in then.pop("messages").items():
        assert fields.items() <= now["messages"][name].items()
    for part, groups in then.items():
        assert [(group, name) for group in groups for name in groups[group] if name not in now[part][group]] == []


def test_its_parameter_file_reaches_each_node_and_the_replay(release, wall):
    path = release / "parameters.yaml"
    stored = {name[4:]: node["ros__parameters"] for name, node in yaml.safe_load(path.read_text()).items()}
    for name, values in stored.items():
        assert NODE_SETTINGS[name].parse(values).given() == values
    plans = [plan for kind in ("slam", "train") for plan in plan_nodes(kind, {"params_file": str(path)})]
    assert len(plans) == 4 and all(plan.parameters == stored.get(plan.executable, {}) for plan in plans)
    assert beblid("replay", wall, "--config", path, "--out", wall.parent / "out") == 0
    summary = json.loads((wall.parent / "out/summary.json").read_text())
    assert summary["outcome"] == "worked" and summary["settings"]["spread"] == stored["feature_node"]["spread"]


def test_its_recording_gives_poses_places_and_matches_with_todays_features(release):
    raws = [recorded(release / "features.mcap", topic) for topic in ("/features", "/matches")]
    from beblid_ros.formats.bags.bag import deserialize

    clouds, links = ([deserialize(raw) for raw in part] for part in raws)
    frames, odometry, places = [read_features(cloud) for cloud in clouds], Odometry(), Places()
    for before, after, matches in zip(frames, frames[1:], map(read_matches, links[1:])):
        good = matches[matches["inlier"] == 1]
        assert len(good) > 20 and np.array_equal(after["id"][good["query"]], before["id"][good["train"]])
    estimates = [odometry.update(frame, stamp_of(cloud)) for frame, cloud in zip(frames, clouds)]
    assert len(estimates) == 5 and all(estimate.tracking for estimate in estimates)
    assert np.allclose(estimates[-1].pose[:3, 3], [TRAVEL, 0, 0], atol=0.03)
    places.add(frames[0], stamp_of(clouds[0]))
    assert places.find(frames[1]).train_stamp_ns == stamp_of(clouds[0])
    today = FrontEnd().process(panned(7))
    matches = Matcher().match(frames[0]["descriptor"], today.descriptors)
    shifts = frames[0]["u"][matches["query"]] - today.keypoints["x"][matches["train"]]
    assert today.fingerprint == frames[0]["model"][0] and np.count_nonzero(np.abs(shifts - 7) < 3) > 30


def test_its_recording_drives_an_odometry_node_with_its_parameter_file(release):
    need("rclpy")
    from nav_msgs import msg
    from rclpy.serialization import deserialize_message
    from sensor_msgs.msg import PointCloud2

    from support.ros import Probe

    clouds = [deserialize_message(bytes(r.data), PointCloud2) for r in recorded(release / "features.mcap", "/features")]
    _, plan = plan_nodes("odometry", {"params_file": str(release / "parameters.yaml")})
    with Probe() as probe:
        probe.start(plan.executable, **plan.parameters)
        probe.listen("odom", msg.Odometry)
        publisher = probe.publisher("features", PointCloud2)
        last = [probe.answer(publisher, cloud, "odom") for cloud in clouds][-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert np.allclose(pose_of(last)[:3, 3], [0, -TRAVEL, 0], atol=0.03)
