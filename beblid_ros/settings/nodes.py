"""Every node's parameters. No ROS here, so that launch plans and the reference page can read them."""

from __future__ import annotations

import dataclasses
import difflib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from beblid_ros.errors import SettingError, suggestion
from beblid_ros.settings.declaration import Settings, setting
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, FrontEndSettings, MatcherSettings
from beblid_ros.settings.inputs import WHETHER, CameraSettings, ImuFileSettings
from beblid_ros.settings.places import LoopSettings
from beblid_ros.threads import MAX_THREADS

FLIGHT_PREFIXES = {"px4": "/fmu", "mavros": "/mavros"}


@dataclasses.dataclass(frozen=True)
class ImuTopicSettings(Settings):
    imu: str = setting("", "The IMU's topic. `auto` is the preset's, or `imu`. Empty uses none. Read at start.")


@dataclasses.dataclass(frozen=True)
class RobotSettings(Settings):
    camera_mount: str = setting(
        "", "The camera's x y z roll pitch yaw on the base, in place of TF's. Zeros face forward. Read at start."
    )
    planar: bool = setting(False, "Hold the base to a flat floor: only x, y and the heading change.")


@dataclasses.dataclass(frozen=True)
class FeatureNodeSettings(ImuTopicSettings, CameraSettings, FrontEndSettings):
    board: str = setting("auto", "Board profile, `auto` or `none`. It sets defaults only, and is read at start.")
    threads: int = setting(
        0, "Threads for a frame. 0 takes the cores there are, up to 4, while one is too slow.", (0, MAX_THREADS)
    )
    cores: str = setting("", "CPU cores to run on, such as 4-7. Empty takes all.")
    compressed: bool = setting(False, "Subscribe to each image topic's `/compressed` or `/compressedDepth`.")
    reliability: str = setting(
        "auto", "QoS of the inputs. `auto` follows the publishers.", choices=("auto", "reliable", "best_effort")
    )
    queue_size: int = setting(1, "Frames that may wait. The oldest is dropped.", (1, 1000))
    vins_features: int = setting(150, "Most tracks in a VINS message.", (1, 1000))
    vins_hz: float = setting(0.0, "Rate of the VINS messages. 0 sends every frame.", (0, 1000))
    autostart: bool = setting(True, "Configure and activate without a lifecycle manager. Read at start.")


@dataclasses.dataclass(frozen=True)
class MatcherNodeSettings(MatcherSettings):
    reference: str = setting("", "Image file to match against, in place of `train/features`.")
    weights: str = setting(DEFAULT_WEIGHTS, "Weights to describe the reference with.")
    max_features: int = setting(2000, "Most keypoints in the reference.", (1, 100_000))
    inlier_pixels: float = setting(3.0, "RANSAC's limit on a match's error, in pixels.", (0.1, 50))
    sync_ms: float = setting(
        0.0, "Match messages whose stamps differ by at most this. 0 takes the newest train.", (0, 1000)
    )


@dataclasses.dataclass(frozen=True)
class OdometryNodeSettings(RobotSettings, ImuFileSettings, ImuTopicSettings):
    odom_frame: str = setting("odom", "The frame in which the pose is continuous.")
    base_frame: str = setting("base_link", "The robot's frame. The camera's place on it comes from TF.")
    publish_tf: bool = setting(True, "Publish odom to base on /tf. Turn off if a filter does.")
    calibration: str = setting("", "The cameras' calibration file, for what it says of the IMU.")
    rectified: str = setting("auto", "As feature_node's, to choose among that file's cameras.", choices=WHETHER)
    odom_hz: float = setting(
        0.0, "With an IMU, publish at its samples up to this rate. 0 does at each frame.", (0, 2000)
    )
    learnt_imu_file: str = setting("", "Where `~/save_imu` writes what has been learnt of the IMU, as a Kalibr file.")
    flight_controller: str = setting(
        "none",
        "Send the flight pose by PX4's DDS bridge, or by MAVROS. Read at start.",
        choices=("none", *FLIGHT_PREFIXES),
    )
    flight_prefix: str = setting("", "What its topics start with, if not /fmu or /mavros. Read at start.")


@dataclasses.dataclass(frozen=True)
class PipelineSettings(ImuFileSettings, LoopSettings, CameraSettings, FrontEndSettings):
    places: bool = setting(False, "Also recognise places, and correct the trajectory by their loops.")


@dataclasses.dataclass(frozen=True)
class PlaceNodeSettings(RobotSettings, LoopSettings):
    map_file: str = setting("", "The map: loaded at start if it exists, and saved to as it grows. Empty keeps none.")
    extend_map: bool = setting(True, "Add places and loops to the map. If false, only find the robot in it.")
    graph_file: str = setting("", "Where `~/save_graph` writes the pose graph. Empty adds `.g2o` to `map_file`.")
    map_frame: str = setting("map", "The frame of the corrected poses.")
    base_frame: str = setting("base_link", "The robot's frame, if `odom` names none.")
    publish_map_tf: bool = setting(True, "Publish map to odom on /tf.")
    level_odom: bool = setting(False, "Whether odom's z is up, as with an IMU. Loops then leave the vertical alone.")


@dataclasses.dataclass(frozen=True)
class TrainerNodeSettings(Settings):
    recipe: str = setting(DEFAULT_WEIGHTS, "Name or path of the recipe.")
    data: str = setting("", "Training data in place of the recipe's: paths, separated by colons.")
    data_root: str = setting(".", "Where the recipe's relative data paths start.")
    out: str = setting("custom.weights", "The weights file to write.")
    overwrite: bool = setting(False, "Replace `out` if it exists.")
    autostart: bool = setting(False, "Start training without waiting for `~/start`. Read at start.")


NODE_SETTINGS: dict[str, type[Settings]] = {
    "feature_node": FeatureNodeSettings,
    "matcher_node": MatcherNodeSettings,
    "odometry_node": OdometryNodeSettings,
    "place_node": PlaceNodeSettings,
    "trainer_node": TrainerNodeSettings,
}
READ_AT_START = ("board", "autostart", "imu", "camera_mount", "flight_controller", "flight_prefix")
# Files and launch files that worked before these names came may hold others like them, such as `imu0`.
_NEWER_NAMES = {"imu", "imu_calibration", "odom_hz", "learnt_imu_file", "level_odom"}
_NEWER_NAMES |= {"camera_mount", "planar", "flight_controller", "flight_prefix", "odom_topic", "visual_odometry"}


def mount_numbers(text: str) -> list[float]:
    """Read `camera_mount`, which gives no numbers if it is empty."""
    try:
        numbers = [float(part) for part in re.findall(r"[^\s,]+", text)]
    except ValueError:
        numbers = [math.nan]
    if numbers and (len(numbers) != 6 or not all(abs(number) < 1e3 for number in numbers)):
        raise SettingError(f"camera_mount must be six numbers, x y z in metres and roll pitch yaw, not '{text}'")
    if any(abs(angle) > 2 * math.pi for angle in numbers[3:]):
        raise SettingError(f"camera_mount's angles must be in radians, not '{text}'")
    return numbers


def check_odometry(settings: OdometryNodeSettings, changed: set[str]) -> None:
    mount_numbers(settings.camera_mount)
    if len({"", settings.odom_frame, settings.base_frame}) < 3:
        raise SettingError("odom_frame and base_frame must be two different names")
    if settings.planar and settings.flight_controller != "none":
        raise SettingError("planar is for a robot on a floor, and cannot go with flight_controller")
    if fixed := sorted(changed & {"calibration", "imu_calibration", "rectified"}):
        raise SettingError(f"{fixed[0]} is read at start")


def is_misspelt(name: str, known: Iterable[str]) -> bool:
    return any(difflib.get_close_matches(name, [own], cutoff=0.9 if own in _NEWER_NAMES else 0.75) for own in known)


def checked_parameters(group: type[Settings], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of the given parameters that are a node's own, checked and in their types.

    A shared parameter file may hold other nodes' names, so only a near miss of one of ours is refused.
    """
    known = group.declarations()
    for name in map(str, given.keys() - known.keys()):
        elsewhere = any(name in other.declarations() for other in NODE_SETTINGS.values())
        if not elsewhere and is_misspelt(name.lower(), known):
            raise SettingError(f"unknown parameter '{name}'. {suggestion(name.lower(), known)}")
    return {name: known[name].check(name, value) for name, value in given.items() if name in known}
