import os
from xml.etree import ElementTree

import pytest

from beblid_ros import BeblidError
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.launching.boards import board_defaults, board_profiles, parse_cores
from beblid_ros.launching.plans import plan_nodes
from beblid_ros.nodes.common import dds
from beblid_ros.settings.nodes import FeatureNodeSettings


def test_boards_are_valid_and_found_in_the_device_tree(tmp_path):
    assert set(board_profiles()) == {"raspberry_pi_4", "raspberry_pi_5", "jetson_orin_nano", "rk3588", "qrb5165"}
    for name in board_profiles():
        settings = FeatureNodeSettings.parse(board_defaults(name))
        assert settings.threads <= len(parse_cores(settings.cores)) and settings.budget_ms > 0
    (tmp_path / "tree").write_bytes(b"raspberrypi,5-model-b\0brcm,bcm2712\0")
    assert (
        board_defaults("auto", tmp_path / "tree") == board_defaults("raspberry_pi_5")
        and board_defaults("auto", tmp_path / "none") == {}
    )
    assert parse_cores("0, 4-6") == {0, 4, 5, 6}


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
    assert features.parameters == {"ratio": 0.7, "weights": "beblid-256", "cores": "3", "use_sim_time": True}
    assert (features.remappings, odometry.parameters) == (
        [("image", "/cam/raw")],
        {"odom_frame": "o", "use_sim_time": True},
    )
    assert plan_nodes("features", {})[0].remappings == []


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"mode": "sterio"}, "one of"),
        ({"weights": "x"}, "no weights"),
        ({"image": "a b"}, "not a valid ROS name"),
        ({"params_file": "/nowhere"}, "cannot read"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_node_starts(given, cause):
    with pytest.raises(BeblidError, match=cause):
        plan_nodes("features", given)


@pytest.mark.parametrize(
    "own", [None, "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE", "FASTDDS_BUILTIN_TRANSPORTS"]
)
def test_a_users_own_dds_configuration_is_never_overridden(monkeypatch, own):
    monkeypatch.setattr(os, "environ", {own: "mine"} if own else {})
    monkeypatch.setattr(dds, "_SHARED_MEMORY_NEEDED", 0)
    dds.use_shipped_profile()
    assert os.environ == (
        {own: "mine"} if own else {"FASTRTPS_DEFAULT_PROFILES_FILE": str(shipped("config") / "dds/fastdds.xml")}
    )


def test_shipped_profiles_and_the_rviz_file_parse():
    assert {ElementTree.parse(path).getroot().tag.split("}")[1] for path in (shipped("config") / "dds").iterdir()} == {
        "profiles",
        "CycloneDDS",
    }
    displays = read_yaml(shipped("config") / "beblid.rviz")["Visualization Manager"]["Displays"]
    assert {display["Topic"]["Value"] for display in displays if "Topic" in display} == {
        "/debug_image",
        "/features",
        "/path",
        "/odom",
    }
