"""A settings class as ROS parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter

from beblid_ros.errors import BeblidError
from beblid_ros.settings.declaration import Declaration, Settings
from beblid_ros.settings.nodes import READ_AT_START, checked_parameters

S = TypeVar("S", bound=Settings)


def overrides_of(node: Any) -> dict[str, Any]:
    """Return what the command line and parameter files gave. rclpy has no public way, in any distribution."""
    return {name: parameter.value for name, parameter in node._parameter_overrides.items()}


def _descriptor(name: str, declaration: Declaration) -> Any:
    # Dynamic typing lets `ratio:=1` stand for 1.0. The declaration still checks the value.
    descriptor = ParameterDescriptor(
        description=declaration.help,
        additional_constraints=declaration.allowed(),
        read_only=name in READ_AT_START,
        dynamic_typing=True,
    )
    if declaration.limits and isinstance(declaration.default, int):
        descriptor.integer_range = [
            IntegerRange(from_value=int(declaration.limits[0]), to_value=int(declaration.limits[1]))
        ]
    elif declaration.limits:
        descriptor.floating_point_range = [
            FloatingPointRange(from_value=float(declaration.limits[0]), to_value=float(declaration.limits[1]))
        ]
    return descriptor


class Parameters(Generic[S]):
    """Declares the parameters, and keeps `settings` current.

    `apply` gets the new settings and the changed names. It raises to refuse them, before it changes anything.
    """

    def __init__(
        self, node: Any, group: type[S], apply: Callable[[S, set[str]], None], defaults: Mapping[str, Any] | None = None
    ) -> None:
        known = group.declarations()
        self.settings = group.parse({**(defaults or {}), **checked_parameters(group, overrides_of(node))})
        self._apply = apply
        for name, value in self.settings.values().items():
            node.declare_parameter(name, value, _descriptor(name, known[name]), ignore_override=True)
        node.add_on_set_parameters_callback(self._on_set)

    def _on_set(self, parameters: list[Parameter]) -> Any:
        changes = {p.name: p.value for p in parameters if p.name in self.settings.declarations()}
        try:
            if changes:
                settings = self.settings.changed(**changes)
                self._apply(settings, set(changes))
                self.settings = settings
        except BeblidError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)
