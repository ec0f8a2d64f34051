from xml.etree import ElementTree

import pytest

from beblid_ros import BeblidError
from beblid_ros.cli.main import build_parser
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.launching.arguments import ARGUMENTS
from beblid_ros.launching.plans import plan_nodes, player_arguments, unused_arguments
from beblid_ros.launching.restarts import Restarts
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.settings.nodes import FeatureNodeSettings


def test_arguments_win_over_the_file_and_each_node_gets_its_own(tmp_path):
    text = "/**:\n  ros__parameters: {ratio: 7e-1, weights: beblid-512, odom_frame: o, other_nodes: 1}\n"
    text += "robot:\n  feature_node:\n    ros__parameters: {cores: '3'}\n"
    text += "feature_node:\n  ros__parameters: {levels: 2}\n"
    (tmp_path / "p.yaml").write_text(text, encoding="utf-16")
    features, odometry = plan_nodes(
        "odometry",
        {
            "params_file": str(tmp_path / "p.yaml"),
            "weights": "beblid-256",
            "namespace": "robot",
            "image": "/cam/raw",
            "use_sim_time": "true",
        },
    )
    assert features.parameters == {
        "ratio": 0.7,
        "weights": "beblid-256",
        "cores": "3",
        "use_sim_time": True,
        "min_features": 300,
    }
    assert (features.remappings, odometry.parameters) == (
        [("image", "/cam/raw")],
        {"odom_frame": "o", "use_sim_time": True},
    )
    assert plan_nodes("features", {})[0].remappings == []


def test_slam_fills_up_as_often_as_places_are_searched_unless_the_odometry_is_anothers(tmp_path):
    (tmp_path / "p.yaml").write_text("place_node:\n  ros__parameters: {search_hz: 2.0}\n")
    assert plan_nodes("slam", {"params_file": str(tmp_path / "p.yaml")})[0].parameters == {
        "min_features": 300,
        "full_hz": 2.0,
    }
    assert "min_features" not in plan_nodes("slam", {"visual_odometry": "false"})[0].parameters


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"mode": "sterio"}, "one of"),
        ({"weights": "x"}, "no weights"),
        ({"image": "a b"}, "not a valid ROS name"),
        ({"params_file": "/nowhere"}, "cannot read"),
        ({"rectified": "no"}, "one of auto, always, never"),
        ({"namespace": "1st"}, "not a valid ROS name"),
        ({"camera": "realsence"}, "Did you mean 'realsense'"),
        ({"camera_prefix": "front"}, "needs camera too"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_node_starts(given, cause):
    with pytest.raises(BeblidError, match=cause):
        plan_nodes("features", given)


@pytest.mark.parametrize(
    ("pushed", "given", "full"),
    [
        ("", "", "/"),
        ("", "front/", "/front"),
        ("/robot1", "", "/robot1"),
        ("/robot1", "front", "/robot1/front"),
        ("/robot1", "/front", "/front"),
        ("/robot1", "/", "/"),
        ("/fleet/robot1", "robot1", "/fleet/robot1"),
        ("/robot11", "t11", "/robot11/t11"),
    ],
)
def test_a_relative_namespace_goes_under_a_pushed_one(tmp_path, pushed, given, full):
    (tmp_path / "p.yaml").write_text(f"{full.rstrip('/')}/feature_node:\n  ros__parameters: {{levels: 2}}\n")
    arguments = {"namespace": given, "params_file": str(tmp_path / "p.yaml"), "input": "bag", "out": "out"}
    plans = plan_nodes("replay", arguments, pushed)
    assert [plan.namespace for plan in plans] == [full, full] and plans[0].parameters["levels"] == 2
    assert f"--namespace={full}" in player_arguments(arguments, pushed)


@pytest.mark.parametrize("name", [*CameraSettings.declarations(), "depth_scale", "downscale"])
def test_every_camera_setting_is_an_argument_that_reaches_whoever_applies_it(name):
    declaration = FeatureNodeSettings.declarations()[name]
    value = "file" if declaration.default == "" else declaration.default
    given = {name: str(value), "input": "bag", "out": "out"}
    assert all(plan_nodes(kind, given)[0].parameters[name] == value for kind in ("features", "odometry"))
    to_player = getattr(build_parser("play").parse_args(player_arguments(given)[1:]), name, None) == str(value)
    to_node = name in plan_nodes("replay", given)[0].parameters
    # The player sends depths that it has scaled as floats, which the node does not scale again.
    assert to_player + to_node == (2 if name in ("mode", "depth_scale") else 1)


def test_a_choice_that_the_player_has_applied_is_not_made_again():
    given = {"rectified": "always", "input": "bag", "out": "out"}
    assert "--rectified=always" in player_arguments(given)
    assert plan_nodes("replay", given)[0].parameters["rectified"] == "never"


def test_a_tilde_is_the_home_folder_except_in_a_topic(monkeypatch):
    monkeypatch.setenv("HOME", "/home/robot")
    (plan,) = plan_nodes("features", {"calibration": "~/a.yaml", "image": "~/raw"})
    assert (plan.parameters["calibration"], plan.remappings) == ("/home/robot/a.yaml", [("image", "~/raw")])
    assert player_arguments({"input": "~/bag", "out": "o", "overwrite": "true"})[-3:] == [
        "--overwrite",
        "--",
        "/home/robot/bag",
    ]


def test_an_argument_that_would_do_nothing_is_named():
    assert unused_arguments("features", ["image", "launch-prefix", "emulate_tty"]) == []
    assert "Set it in params_file" in unused_arguments("features", ["max_features"])[0]
    with pytest.raises(BeblidError, match="Did you mean 'calibration'"):
        unused_arguments("features", ["calibraton"])


def test_a_node_is_started_again_unless_it_refused_or_keeps_dying():
    with pytest.raises(BeblidError, match="feature_node could not start"):
        Restarts("feature_node").note_death(1)
    restarts = Restarts("feature_node", iter([0, 100, 200, 300, 301, 302, 303, 304]).__next__)
    for _ in range(7):
        restarts.note_death(-9)
    with pytest.raises(BeblidError, match="died 5 times within 60 s"):
        restarts.note_death(-9)


def test_shipped_profiles_and_the_rviz_file_parse():
    assert {ElementTree.parse(path).getroot().tag.split("}")[1] for path in (shipped("config") / "dds").iterdir()} == {
        "profiles",
        "CycloneDDS",
    }
    for name, topics in (("beblid", {"/path", "/odom"}), ("slam", {"/map_path", "/loop_markers"})):
        displays = read_yaml(shipped("config") / f"{name}.rviz")["Visualization Manager"]["Displays"]
        assert {shown["Topic"]["Value"] for shown in displays if "Topic" in shown} == {
            "/debug_image",
            "/features",
            *topics,
        }


def test_slam_takes_the_odometrys_arguments_and_tells_both_nodes_the_base():
    assert ARGUMENTS["odometry"].items() <= ARGUMENTS["slam"].items()
    _, odometry, places = plan_nodes("slam", {"base_frame": "body", "map_file": "a.map", "extend_map": "false"})
    assert odometry.parameters["base_frame"] == places.parameters["base_frame"] == "body"
    assert (places.parameters["map_file"], places.parameters["extend_map"]) == ("a.map", False)
