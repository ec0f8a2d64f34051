"""Which nodes to start and how, for the launch files and `beblid run` alike. It imports no ROS."""

from __future__ import annotations

import dataclasses
import os
import posixpath
import re
from collections.abc import Iterable, Mapping

from beblid_ros.errors import FileError, SettingError, suggestion
from beblid_ros.features.weights import load_weights
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml
from beblid_ros.launching.arguments import ARGUMENTS, NODES, PLAYER_SETTINGS, TOPICS
from beblid_ros.launching.boards import check_board
from beblid_ros.launching.cameras import with_preset
from beblid_ros.settings.declaration import Declaration
from beblid_ros.settings.front_end import for_a_pose
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.settings.nodes import (
    FLIGHT_PREFIXES,
    NODE_SETTINGS,
    checked_parameters,
    is_misspelt,
    mount_numbers,
)
from beblid_ros.settings.places import LoopSettings

FLAG = Declaration(False, "", None, ())
_FLIGHT_IMUS = {"px4": "out/sensor_combined", "mavros": "imu/data_raw"}
# What place_node must know as odometry_node does.
_OF_THE_ROBOT = {"camera_mount", "planar"}


@dataclasses.dataclass(frozen=True)
class NodePlan:
    """`parameters` is a parameter file's content, flattened for this node, with the arguments over it."""

    executable: str
    namespace: str
    parameters: dict[str, object]
    remappings: list[tuple[str, str]]
    log_level: str = ""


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


def _full_namespace(pushed: str, given: str) -> str:
    """Put a relative namespace under the pushed one.

    A launch file that pushes its own `namespace` argument also hands it down, and means it once.
    """
    pushed, relative = "/" + pushed.strip("/"), given.rstrip("/")
    if not given or (not given.startswith("/") and pushed.endswith("/" + relative)):
        return check_ros_name(pushed)
    return check_ros_name(posixpath.join(pushed, relative or "/"))


def _filled(kind: str, given: Mapping[str, str]) -> dict[str, str]:
    """Return the arguments that have a value, given or by default."""
    values = {name: given.get(name) or argument.default for name, argument in ARGUMENTS[kind].items()}
    return {name: value for name, value in values.items() if value}


def _at_home(value: str) -> str:
    """A shell leaves the ~ of `name:=~/file` as it is."""
    return os.path.expanduser(value) if value.startswith("~/") else value


def _settled_by_the_player(values: Mapping[str, str]) -> dict[str, str]:
    """A choice that the player has acted on must not be made again by the node's `auto`."""
    return {
        name: "never"
        for name, declaration in CameraSettings.declarations().items()
        if "never" in declaration.choices and values.get(name, "auto") != "auto"
    }


def imu_topic(setting: str) -> str:
    return check_ros_name("imu" if setting == "auto" else setting)


def _for_imu(
    kind: str, executable: str, imu: str, own: Mapping[str, object], earlier: list[NodePlan]
) -> dict[str, object]:
    """Return the parameters that a node needs, so that it agrees with the others on the IMU."""
    if executable == "place_node":
        return {"level_odom": own.get("level_odom", True)}
    # The player publishes a recording's IMU under the plain name, and takes a pose at each frame's stamp.
    if kind == "replay":
        return {"imu": "imu", "odom_hz": 0.0}
    parameters: dict[str, object] = {"imu": imu_topic(imu)}
    for plan in earlier:
        parameters |= {
            name: plan.parameters[name] for name in {"calibration", "rectified"} & plan.parameters.keys() - own.keys()
        }
    return parameters


def _flight_topics(own: Mapping[str, object], pushed_namespace: str) -> tuple[str, str]:
    """Return what the flight controller's topics start with, and its IMU's. They are looked for as a preset's are."""
    if (kind := str(own.get("flight_controller"))) not in FLIGHT_PREFIXES:
        if own.get("flight_prefix") and own.get("flight_controller", "none") == "none":
            raise SettingError("flight_prefix moves a flight controller's topics, so it needs flight_controller too")
        return "", ""
    prefix = str(own.get("flight_prefix") or FLIGHT_PREFIXES[kind].lstrip("/"))
    prefix = check_ros_name(posixpath.join("/", pushed_namespace, prefix).rstrip("/"))
    return prefix, posixpath.join(prefix, _FLIGHT_IMUS[kind])


def _search_hz(of_places: Mapping[str, object]) -> float:
    return float(LoopSettings.parse({name: of_places[name] for name in {"search_hz"} & of_places.keys()}).search_hz)


def _executables(kind: str, values: Mapping[str, str]) -> list[str]:
    if FLAG.check("visual_odometry", values.get("visual_odometry", True)):
        return list(NODES[kind])
    if values.get("flight_controller", "none") != "none":
        raise SettingError("flight_controller needs our odometry, which visual_odometry has turned off")
    return [executable for executable in NODES[kind] if executable != "odometry_node"]


def plan_nodes(kind: str, given: Mapping[str, str], pushed_namespace: str = "") -> list[NodePlan]:
    """Wrong values are refused here, once, and before any node starts."""
    values = {
        name: value if name in (*TOPICS, "imu", "odom_topic") else _at_home(value)
        for name, value in _filled(kind, given).items()
    }
    path = values.get("params_file") or os.fspath(shipped("config") / "features.yaml")
    namespace = _full_namespace(pushed_namespace, values.get("namespace", ""))
    of_odometry = file_parameters(path, "odometry_node", namespace) if "odometry_node" in NODES[kind] else {}
    flight_prefix, flight_imu = _flight_topics(of_odometry | values, pushed_namespace)
    asked_for_mode, values = "mode" in values, with_preset(values, pushed_namespace, flight_imu)
    values |= {"flight_prefix": flight_prefix} if flight_prefix else {}
    remappings = [
        (topic, check_ros_name(values[name])) for name, topic in TOPICS.items() if values.get(name, topic) != topic
    ]
    imu = values.get("imu") or file_parameters(path, "odometry_node", namespace).get("imu")
    if kind in ("odometry", "slam") and values.get("mode") == "mono" and not (asked_for_mode or imu):
        raise SettingError(f"{kind} needs stereo or depth, and camera '{values['camera']}' has neither. Or set imu")
    plans: list[NodePlan] = []
    for executable in (executables := _executables(kind, values)):
        names = NODES[kind][executable]
        parameters = file_parameters(path, executable, namespace)
        imu = imu or parameters.get("imu")
        parameters |= {name: values[name] for name in [*names, "use_sim_time"] if name in values}
        if executable == "place_node":
            parameters = {name: of_odometry[name] for name in _OF_THE_ROBOT & of_odometry.keys()} | parameters
        if imu and (executable != "place_node" or "odometry_node" in executables):
            parameters |= _for_imu(kind, executable, str(imu), parameters, plans)
        if kind in ("odometry", "replay") and executable == "feature_node":
            parameters |= for_a_pose(parameters, bool(imu))
        # Another odometry's robot runs the front end for places alone, and may feed anything else from it.
        if (kind, executable) == ("slam", "feature_node") and "odometry_node" in executables:
            parameters |= for_a_pose(
                parameters, bool(imu), _search_hz(file_parameters(path, "place_node", namespace) | values)
            )
        if (kind, executable) == ("replay", "feature_node"):
            parameters |= _settled_by_the_player(values)
        checked = checked_parameters(NODE_SETTINGS[executable], parameters)
        check_board(str(checked.get("board", "none")))
        mount_numbers(str(checked.get("camera_mount", "")))
        if "weights" in checked:
            load_weights(str(checked["weights"]))
        if parameters.get("use_sim_time"):
            checked["use_sim_time"] = FLAG.check("use_sim_time", parameters["use_sim_time"])
        # odometry_node finds its camera in a larger rig's file by the image's topic.
        is_remapped = executable == "feature_node" or (executable == "odometry_node" and "calibration" in checked)
        own = list(remappings) if is_remapped else []
        if executable != "feature_node" and values.get("odom_topic", "odom") != "odom":
            own.append(("odom", check_ros_name(values["odom_topic"])))
        plans.append(NodePlan(executable, namespace, checked, own))
    return plans


def player_arguments(given: Mapping[str, str], pushed_namespace: str = "") -> list[str]:
    """Return the `beblid` command line that drives the replay's nodes."""
    values = {name: _at_home(value) for name, value in _filled("replay", given).items()}
    if "input" not in values or "out" not in values:
        raise SettingError("a replay needs input:= and out:=")
    values["namespace"] = _full_namespace(pushed_namespace, values.get("namespace", ""))
    names = dict.fromkeys(["out", "rate", "namespace", "depth_scale", *PLAYER_SETTINGS])
    flags = [f"--{name.replace('_', '-')}={values[name]}" for name in names if name in values]
    if FLAG.check("overwrite", values.get("overwrite", False)):
        flags.append("--overwrite")
    return ["play", *flags, "--", values["input"]]


def unused_arguments(kind: str, names: Iterable[str]) -> list[str]:
    """Refuse a misspelt argument, and return a warning for each that only a parameter file can set.

    Launch itself takes any name in silence, and has some of its own.
    """
    warnings = []
    for name in names:
        if name in ARGUMENTS[kind]:
            continue
        if any(name in NODE_SETTINGS[executable].declarations() for executable in NODES[kind]):
            warnings.append(f"{name} is not a launch argument, and is ignored. Set it in params_file")
        elif is_misspelt(name, ARGUMENTS[kind]):
            raise SettingError(f"unknown launch argument '{name}'. {suggestion(name, ARGUMENTS[kind])}")
    return warnings
