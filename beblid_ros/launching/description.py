"""A plan as a launch_ros description. Only the launch files import this."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from beblid_ros.launching.plans import ARGUMENTS, plan_nodes, player_arguments


def _actions(kind: str, context: Any) -> list[Any]:
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS[kind]}
    actions = [
        Node(
            package="beblid_ros",
            executable=plan.executable,
            namespace=plan.namespace,
            # Typed, or launch would read text such as "4" as a number.
            parameters=[
                {name: ParameterValue(value, value_type=type(value)) for name, value in plan.parameters.items()}
            ]
            if plan.parameters
            else None,
            remappings=plan.remappings,
            output="screen",
            respawn=True,
            respawn_delay=1.0,
        )
        for plan in plan_nodes(kind, given)
    ]
    if kind == "replay":
        command = [sys.executable, "-m", "beblid_ros", *player_arguments(given)]
        actions.append(ExecuteProcess(cmd=command, name="player", output="screen", on_exit=Shutdown()))
    return actions


def describe(kind: str) -> Any:
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=help)
        for name, (default, help) in ARGUMENTS[kind].items()
    ]
    return LaunchDescription([*declared, OpaqueFunction(function=partial(_actions, kind))])
