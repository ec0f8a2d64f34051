"""Settings are declared once, as dataclass fields. Checks, ROS parameters, flags and docs follow."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from beblid_ros.errors import SettingError, suggestion

T = TypeVar("T")
S = TypeVar("S", bound="Settings")

_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclasses.dataclass(frozen=True)
class Declaration:
    default: Any
    help: str
    limits: tuple[float, float] | None
    choices: tuple[str, ...]

    def allowed(self) -> str:
        """Describe the values that the setting takes."""
        if self.choices:
            return "one of " + ", ".join(self.choices)
        kind = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[type(self.default)]
        return kind + (" from {:.10g} to {:.10g}".format(*self.limits) if self.limits else "")

    def check(self, name: str, given: Any) -> Any:
        """Return a value in the setting's own type. Text is parsed, as flags and YAML's `1e-5` need."""
        value = self._convert(given)
        if (
            value is None
            or (self.choices and value not in self.choices)
            or (self.limits and not self.limits[0] <= value <= self.limits[1])
        ):
            raise SettingError(f"{name} must be {self.allowed()}, not {given!r}")
        return value

    def _convert(self, given: Any) -> Any:
        if isinstance(self.default, str):
            return os.fspath(given) if isinstance(given, (str, os.PathLike)) else None
        if isinstance(self.default, bool):
            return _TRUTH.get(str(given).strip().lower())
        if isinstance(given, (bool, np.bool_)) or not isinstance(given, (str, Real)):
            return None
        if isinstance(given, Integral) and isinstance(self.default, int):
            return int(given)
        try:
            number = float(given)
        except (ValueError, OverflowError):
            return None
        if isinstance(self.default, int):
            return int(number) if number.is_integer() else None
        return number if math.isfinite(number) else None


def setting(default: T, help: str, limits: tuple[float, float] | None = None, choices: tuple[str, ...] = ()) -> T:
    """Declare a field of a `Settings` dataclass. Its type is its default's."""
    return dataclasses.field(default=default, metadata={"declaration": Declaration(default, help, limits, choices)})


@dataclasses.dataclass(frozen=True)
class Settings:
    """A checked, immutable group of settings."""

    def __new__(cls, *values: Any, **named: Any) -> Any:
        self = super().__new__(cls)
        object.__setattr__(self, "_given", {*list(cls.declarations())[: len(values)], *named})
        return self

    def __post_init__(self) -> None:
        for name, declaration in self.declarations().items():
            object.__setattr__(self, name, declaration.check(name, getattr(self, name)))

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        return {field.name: field.metadata["declaration"] for field in dataclasses.fields(cls)}

    @classmethod
    def parse(cls: type[S], values: Mapping[str, Any]) -> S:
        """Build from names and values. An unknown name is refused with the nearest valid one."""
        known = cls.declarations()
        for name in values:
            if name not in known:
                raise SettingError(f"unknown setting '{name}'. {suggestion(str(name), known)}")
        return cls(**values)

    def values(self, group: type[Settings] | None = None) -> dict[str, Any]:
        """Return all values, or those of a group that this one includes."""
        return {name: getattr(self, name) for name in (group or type(self)).declarations()}

    def given(self) -> dict[str, Any]:
        """Return the values that were asked for. One that equals its default still overrides what an input says."""
        return {name: value for name, value in self.values().items() if name in vars(self)["_given"]}

    def changed(self: S, **values: Any) -> S:
        return self.parse({**self.given(), **values})
