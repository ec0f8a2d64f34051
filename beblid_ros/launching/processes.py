"""Which process runs which nodes, and its command line."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence

from beblid_ros.launching.plans import FLAG, NodePlan

CONTAINER = "node_container"


def wants_separate(given: Mapping[str, str]) -> bool:
    return bool(FLAG.check("separate_processes", given.get("separate_processes") or False))


def grouped(plans: Sequence[NodePlan], separate: bool) -> list[list[NodePlan]]:
    return [[plan] for plan in plans] if separate else [list(plans)]


def executable_of(group: Sequence[NodePlan]) -> str:
    return group[0].executable if len(group) == 1 else CONTAINER


def remap_arguments(remappings: Sequence[tuple[str, str]]) -> list[str]:
    return [part for source, target in remappings for part in ("-r", f"{source}:={target}")]


def ros_arguments(plan: NodePlan) -> list[str]:
    arguments = ["--ros-args", *remap_arguments([("__node", plan.executable), ("__ns", plan.namespace)])]
    arguments += remap_arguments(plan.remappings)
    for name, value in plan.parameters.items():
        arguments += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return arguments


def container_arguments(group: Sequence[NodePlan]) -> list[str]:
    """In one piece, because ROS would give every `--ros-args` of a command line to all of its nodes."""
    return [json.dumps({plan.executable: ros_arguments(plan) for plan in group}, ensure_ascii=False)]
