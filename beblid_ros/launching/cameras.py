"""Camera presets: a driver's topics and mode under one name."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Mapping
from pathlib import Path

from beblid_ros.errors import FileError, SettingError, suggestion
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.launching.arguments import CAMERA_ARGUMENTS, TOPICS

_MODES = {"right_image": "stereo", "depth_image": "rgbd"}
# A preset's IMU topic, which is used only with `imu:=auto`.
_OWN_IMU = "imu_topic"


def camera_presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted((shipped("config") / "cameras").glob("*.yaml"))}


def _read_preset(camera: str) -> dict[str, str]:
    presets = camera_presets()
    if camera not in presets and not os.path.isfile(camera):
        raise SettingError(
            f"no camera preset is named '{camera}', and there is no such file. {suggestion(camera, presets)}"
        )
    path = presets.get(camera, camera)
    preset, known = read_yaml(path), CAMERA_ARGUMENTS.keys() - {"camera"} | {_OWN_IMU}
    for name, value in preset.items():
        if name not in known:
            raise FileError(f"{path}: '{name}' is not a camera's launch argument. {suggestion(str(name), known)}")
        if isinstance(value, (dict, list)):
            raise FileError(f"{path}: '{name}' must have one value")
    return {name: str(value) for name, value in preset.items() if value not in (None, "")}


def with_preset(given: Mapping[str, str], pushed_namespace: str, other_imu: str = "") -> dict[str, str]:
    """Add what the `camera` preset says to the arguments that were given, which win.

    The driver's topics are under a pushed namespace, as its own launch file would be, but not under `namespace`.
    `other_imu` is the topic for `imu:=auto` if the camera has none.
    """
    if "camera" not in given:
        if "camera_prefix" in given:
            raise SettingError("camera_prefix moves a preset's topics, so it needs camera too")
        return {**given, "imu": other_imu} if other_imu and given.get("imu") == "auto" else dict(given)
    preset = _read_preset(given["camera"])
    prefix = given.get("camera_prefix", preset.get("camera_prefix", ""))
    for name in {*TOPICS, _OWN_IMU} & preset.keys():
        preset[name] = posixpath.join("/", pushed_namespace, prefix, preset[name])
    if given.get("imu", preset.get("imu")) == "auto":
        if _OWN_IMU not in preset and not other_imu:
            raise SettingError(f"camera '{given['camera']}' has no IMU. Set imu to another one's topic")
        given = {**given, "imu": preset.get(_OWN_IMU, other_imu)}
    # The preset's mode would ignore a source of depths that only the arguments name.
    modes = [mode for name, mode in _MODES.items() if name in given and name not in preset]
    return {**preset, **({"mode": modes[0]} if modes else {}), **given}
