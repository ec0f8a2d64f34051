"""Which nodes to start and how, for the launch files and `beblid run` alike. It imports no ROS."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Mapping

from beblid_ros.errors import FileError, SettingError
from beblid_ros.features.weights import load_weights
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.launching.boards import board_defaults
from beblid_ros.settings.declaration import Declaration
from beblid_ros.settings.nodes import NODE_SETTINGS, checked_parameters

TOPICS = {
    "image": "image",
    "camera_info": "camera_info",
    "right_image": "right/image",
    "right_camera_info": "right/camera_info",
    "depth_image": "depth/image",
}
# Name, then default and help. An empty value leaves the parameter file or the node to decide.
_COMMON = {
    "namespace": ("", "Namespace of the nodes and their topics."),
    "params_file": ("", "ROS parameter file. The default is this package's config/features.yaml."),
    "use_sim_time": ("", "true to follow /clock."),
}
_FRONT_END = {
    "board": ("", "Board profile from config/boards, auto (the default) or none."),
    "weights": ("", "Name or path of the descriptor's weights."),
}
_CAMERA = {
    **{name: (topic, f"The {topic} topic.") for name, topic in TOPICS.items()},
    "mode": ("", "auto (the default), mono, stereo or rgbd."),
    "compressed": ("", "true to subscribe to the compressed form of the image topics."),
    "calibration": ("", "Calibration file, in place of CameraInfo."),
}
ARGUMENTS: dict[str, dict[str, tuple[str, str]]] = {
    "features": {**_FRONT_END, **_CAMERA, **_COMMON},
    "odometry": {
        **_FRONT_END,
        **_CAMERA,
        "base_frame": ("", "The robot's frame. The default is base_link."),
        "odom_frame": ("", "The odometry frame. The default is odom."),
        **_COMMON,
    },
    "replay": {
        "input": ("", "Bag, data set, folder of images or video."),
        "out": ("", "Folder for the report."),
        "rate": ("0", "Speed against real time. 0 sends each frame when the last has been answered."),
        "topic": ("", "The image topic, in a bag that has several cameras."),
        "calibration": _CAMERA["calibration"],
        **_FRONT_END,
        **_COMMON,
        "use_sim_time": ("true", _COMMON["use_sim_time"][1]),
    },
    "train": {
        "recipe": ("", "Name or path of the recipe."),
        "data": ("", "Training data in place of the recipe's: paths, separated by colons."),
        "data_root": ("", "Where the recipe's relative data paths start."),
        "out": ("", "The weights file to write."),
        "autostart": ("", "true to start without waiting for the start service."),
        **_COMMON,
    },
}
_NODES: dict[str, dict[str, tuple[str, ...]]] = {
    "features": {"feature_node": ("board", "weights", "mode", "compressed", "calibration")},
    "replay": {"feature_node": ("board", "weights"), "odometry_node": ()},
    "train": {"trainer_node": ("recipe", "data", "data_root", "out", "autostart")},
}
_NODES["odometry"] = {**_NODES["features"], "odometry_node": ("base_frame", "odom_frame")}


@dataclasses.dataclass(frozen=True)
class NodePlan:
    """`parameters` is a parameter file's content, flattened for this node, with the arguments over it."""

    executable: str
    namespace: str
    parameters: dict[str, object]
    remappings: list[tuple[str, str]]


def file_parameters(path: str, executable: str, namespace: str) -> dict[str, object]:
    """Read a ROS parameter file ourselves, since ROS's parser takes only plain UTF-8."""
    full_name, found = "/".join(filter(None, [*namespace.split("/"), executable])), dict[str, object]()

    def visit(section: object, name: str) -> None:
        if not isinstance(section, dict):
            raise FileError(f"{path}: '{name}' must hold `ros__parameters`, under a node's name or /**")
        for key, value in section.items():
            if key != "ros__parameters":
                visit(value, f"{name}/{str(key).strip('/')}".strip("/"))
            elif value is not None and not isinstance(value, dict):
                raise FileError(f"{path}: `ros__parameters` must hold indented `name: value` lines")
            elif re.fullmatch(
                re.escape(name + "/").replace(r"\*\*/", "(.+/)?").replace(r"\*", "[^/]+"), full_name + "/"
            ):
                found.update(value or {})

    visit(read_yaml(path), "")
    return found


def check_ros_name(name: str) -> str:
    if name != "/" and not re.fullmatch(r"(~?/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", name, re.ASCII):
        raise SettingError(f"'{name}' is not a valid ROS name")
    return name


def plan_nodes(kind: str, given: Mapping[str, str]) -> list[NodePlan]:
    """Wrong values are refused here, once, and not by a node that is started again and again."""
    values = {name: given.get(name) or default for name, (default, _) in ARGUMENTS[kind].items()}
    path = values["params_file"] or os.fspath(shipped("config") / "features.yaml")
    namespace = check_ros_name("/" + values["namespace"].strip("/"))
    remappings = [
        (topic, check_ros_name(values[name])) for name, topic in TOPICS.items() if values.get(name, topic) != topic
    ]
    plans = []
    for executable, names in _NODES[kind].items():
        parameters = file_parameters(path, executable, namespace) | {
            name: values[name] for name in names if values[name]
        }
        checked = checked_parameters(NODE_SETTINGS[executable], parameters)
        board_defaults(str(checked.get("board", "none")))
        if "weights" in checked:
            load_weights(str(checked["weights"]))
        if sim_time := values["use_sim_time"] or parameters.get("use_sim_time"):
            checked["use_sim_time"] = Declaration(False, "", None, ()).check("use_sim_time", sim_time)
        plans.append(NodePlan(executable, namespace, checked, list(remappings) if executable == "feature_node" else []))
    return plans


def player_arguments(given: Mapping[str, str]) -> list[str]:
    """Return the `beblid` command line that drives the replay's nodes."""
    if not given.get("input") or not given.get("out"):
        raise SettingError("a replay needs input:= and out:=")
    flags = [
        f"--{name}={given[name]}" for name in ("out", "rate", "topic", "calibration", "namespace") if given.get(name)
    ]
    return ["play", *flags, "--", given["input"]]
