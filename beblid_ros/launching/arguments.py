"""The launch files' arguments, and which process takes each. Those that are settings come from their declarations."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from beblid_ros.settings.declaration import Settings
from beblid_ros.settings.inputs import CameraSettings, InputSettings
from beblid_ros.settings.nodes import FeatureNodeSettings, OdometryNodeSettings, PlaceNodeSettings, TrainerNodeSettings


class Argument(NamedTuple):
    """An empty value leaves the choice to the camera preset, the parameter file or the node."""

    help: str
    default: str = ""


def _declared(group: type[Settings], names: Iterable[str]) -> dict[str, Argument]:
    arguments = {}
    for name in names:
        declaration = group.declarations()[name]
        choices = f" One of {', '.join(declaration.choices)}." if declaration.choices else ""
        default = "" if declaration.default == "" else f" Default: {str(declaration.default).lower()}."
        arguments[name] = Argument(declaration.help + choices + default)
    return arguments


# An argument, and the topic that it remaps.
TOPICS = {
    "image": "image",
    "camera_info": "camera_info",
    "right_image": "right/image",
    "right_camera_info": "right/camera_info",
    "depth_image": "depth/image",
    "depth_camera_info": "depth/camera_info",
}
_CAMERA_PARAMETERS = _declared(
    FeatureNodeSettings, [*CameraSettings.declarations(), "compressed", "depth_scale", "downscale", "imu"]
)
_IMU_FILE = _declared(OdometryNodeSettings, ["imu_calibration"])
# What differs from one camera to the next, and so what a preset may hold.
CAMERA_ARGUMENTS = {
    "camera": Argument("Camera preset: a name from config/cameras, or such a file."),
    "camera_prefix": Argument("What the preset's topics start with, if not the driver's default."),
    **{name: Argument(f"Remaps the `{topic}` topic.") for name, topic in TOPICS.items()},
    **_CAMERA_PARAMETERS,
    **_IMU_FILE,
}
_FRONT_END = _declared(FeatureNodeSettings, ["board", "weights"])
_ROBOT = _declared(OdometryNodeSettings, ["base_frame", "camera_mount", "planar"])
_ODOMETRY = {
    **_ROBOT,
    **_declared(OdometryNodeSettings, ["odom_frame", "publish_tf", "odom_hz", "learnt_imu_file"]),
    **_declared(OdometryNodeSettings, ["flight_controller", "flight_prefix"]),
    **_IMU_FILE,
}
_ODOM_TOPIC = {"odom_topic": Argument("Remaps the `odom` topic.")}
_PLACES = _declared(PlaceNodeSettings, ["map_file", "extend_map", "map_frame", "publish_map_tf"])
_OWN_ODOMETRY = {"visual_odometry": Argument("false to start no odometry_node, and map with the robot's own `odom`.")}
_PROCESSES = {"separate_processes": Argument("true to give each node a process of its own.")}
_TRAINER = _declared(TrainerNodeSettings, TrainerNodeSettings.declarations())
_COMMON = {
    "namespace": Argument("Namespace of the nodes and their topics."),
    "params_file": Argument("ROS parameter file. The default is this package's config/features.yaml."),
    "use_sim_time": Argument("true to follow /clock."),
}

# The player publishes images and CameraInfo with the input's settings applied, so the node must not apply them again.
# These act on the images later.
AFTER_THE_PLAYER = ("mask",)
PLAYER_SETTINGS = [name for name in InputSettings.declarations() if name not in AFTER_THE_PLAYER]
# `mode` and `depth_scale` do no harm twice.
_REPLAY_FRONT_END = _FRONT_END | _declared(FeatureNodeSettings, [*AFTER_THE_PLAYER, "downscale", "mode", "depth_scale"])

ARGUMENTS: dict[str, dict[str, Argument]] = {
    "features": {**_FRONT_END, **{name: a for name, a in CAMERA_ARGUMENTS.items() if name not in _IMU_FILE}, **_COMMON},
    "odometry": {**_FRONT_END, **CAMERA_ARGUMENTS, **_ODOMETRY, **_ODOM_TOPIC, **_PROCESSES, **_COMMON},
    "slam": {
        **_FRONT_END,
        **CAMERA_ARGUMENTS,
        **_ODOMETRY,
        **_ODOM_TOPIC,
        **_OWN_ODOMETRY,
        **_PLACES,
        **_PROCESSES,
        **_COMMON,
    },
    "replay": {
        "input": Argument("Bag, data set, folder of images or video."),
        "out": Argument("Folder for the report."),
        "overwrite": Argument("true to replace an earlier report there."),
        "rate": Argument("Speed against real time. 0 sends each frame when the last has been answered.", "0"),
        **_declared(InputSettings, PLAYER_SETTINGS),
        **_REPLAY_FRONT_END,
        **_PROCESSES,
        **_COMMON,
        "use_sim_time": _COMMON["use_sim_time"]._replace(default="true"),
    },
    "train": {**_TRAINER, **_COMMON},
}
# Each launch file's nodes, and the arguments that become their parameters.
NODES: dict[str, dict[str, Iterable[str]]] = {
    "features": {"feature_node": [*_FRONT_END, *_CAMERA_PARAMETERS]},
    "odometry": {"feature_node": [*_FRONT_END, *_CAMERA_PARAMETERS], "odometry_node": _ODOMETRY},
    "slam": {
        "feature_node": [*_FRONT_END, *_CAMERA_PARAMETERS],
        "odometry_node": _ODOMETRY,
        "place_node": [*_PLACES, *_ROBOT],
    },
    "replay": {"feature_node": _REPLAY_FRONT_END, "odometry_node": _IMU_FILE},
    "train": {"trainer_node": _TRAINER},
}
