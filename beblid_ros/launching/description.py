"""A plan as a launch_ros description. Only the launch files import this."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, GroupAction, OpaqueFunction, Shutdown
from launch.logging import get_logger
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from beblid_ros.environment import installed_packages
from beblid_ros.errors import BeblidError
from beblid_ros.launching.arguments import ARGUMENTS, CAMERA_ARGUMENTS
from beblid_ros.launching.plans import NodePlan, plan_nodes, player_arguments, unused_arguments
from beblid_ros.launching.processes import container_arguments, executable_of, grouped, wants_separate
from beblid_ros.launching.restarts import Restarts

_PACKAGE = "beblid_ros"


class _Used(str):
    """A camera's argument that one include has taken.

    Launch keeps an include's arguments for all that follows it, so a second camera would inherit the first one's
    calibration and right image. Giving the argument again replaces this with plain text.
    """


def _mark_camera_as_used(kind: str, context: Any) -> None:
    for name in CAMERA_ARGUMENTS.keys() & ARGUMENTS[kind].keys() & context.launch_configurations.keys():
        context.launch_configurations[name] = _Used(context.launch_configurations[name])


def _check_command_line(kind: str, context: Any) -> None:
    """Under another launch file the arguments may be that file's, so only our own command line is judged."""
    if _PACKAGE in sys.argv and f"{kind}.launch.py" in sys.argv:
        for warning in unused_arguments(kind, [argument.partition(":=")[0] for argument in context.argv]):
            get_logger(_PACKAGE).warning(warning)


def _check_numba(beblid: str) -> None:
    """Without the install command's packages, ask the executables' own Python, which need not be this one."""
    if installed_packages() is None:
        answer = subprocess.run([beblid, "check", "--imports"], capture_output=True, text=True)
        if answer.returncode:
            raise BeblidError(answer.stderr.strip().rpartition("\n")[-1].removeprefix("error: "))


# Launch ends with a status other than 0 only if something raises in it.
def _on_node_exit(restarts: Restarts, event: Any, context: Any) -> None:
    if not context.is_shutdown:
        restarts.note_death(event.returncode)


def _on_player_exit(event: Any, context: Any) -> Any:
    if context.is_shutdown:
        return None
    if event.returncode:
        raise BeblidError(f"the replay failed: its player ended with status {event.returncode}")
    return Shutdown(reason="the replay is over")


def _own_options(plan: NodePlan) -> dict[str, Any]:
    # Typed, or launch would read text such as "4" as a number.
    parameters = {name: ParameterValue(value, value_type=type(value)) for name, value in plan.parameters.items()}
    return {"parameters": [parameters] if parameters else None, "remappings": plan.remappings}


def _process(group: list[NodePlan]) -> Any:
    restarts = Restarts(executable_of(group))
    return Node(
        package=_PACKAGE,
        executable=executable_of(group),
        # With the name, launch_ros warns of two cameras in one namespace. A container's nodes keep their own.
        name=group[0].executable,
        namespace=group[0].namespace,
        **(_own_options(group[0]) if len(group) == 1 else {"arguments": container_arguments(group)}),
        output="screen",
        respawn=True,
        respawn_delay=1.0,
        additional_env=restarts.environment,
        on_exit=partial(_on_node_exit, restarts),
    )


def _processes(kind: str, context: Any) -> list[Any]:
    _check_command_line(kind, context)
    given = {name: value for name, value in context.launch_configurations.items() if not isinstance(value, _Used)}
    pushed_namespace = given.get("ros_namespace") or ""
    beblid = ExecutableInPackage("beblid", _PACKAGE).perform(context)
    actions = [_process(group) for group in grouped(plan_nodes(kind, given, pushed_namespace), wants_separate(given))]
    if kind == "replay":
        command = [beblid, *player_arguments(given, pushed_namespace)]
        actions.append(ExecuteProcess(cmd=command, name="player", output="screen", on_exit=_on_player_exit))
    _check_numba(beblid)
    return actions


def describe(kind: str) -> Any:
    declared = [
        DeclareLaunchArgument(name, default_value=argument.default, description=argument.help)
        for name, argument in ARGUMENTS[kind].items()
    ]
    return LaunchDescription(
        [
            # In a group, so that our empty defaults do not become those of a launch file that is included later.
            GroupAction([*declared, OpaqueFunction(function=partial(_processes, kind))]),
            OpaqueFunction(function=partial(_mark_camera_as_used, kind)),
        ]
    )
