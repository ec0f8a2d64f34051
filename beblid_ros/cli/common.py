"""Flags made from settings, progress bars and tables."""

from __future__ import annotations

import argparse
import inspect
from collections.abc import Iterable, Sequence
from typing import Any

from tqdm import tqdm

from beblid_ros.errors import SettingError
from beblid_ros.settings.declaration import Settings

IMU_FLAG: dict[str, Any] = {"nargs": "?", "const": "auto"}


def add_settings(parser: argparse.ArgumentParser, group: type[Settings], without: Iterable[str] = ()) -> None:
    """Add a flag for each setting. A flag that is not given stays None."""
    section = parser.add_argument_group("settings")
    for name, declaration in group.declarations().items():
        if name not in without:
            default = "" if declaration.default == "" else f" Default: {str(declaration.default).lower()}."
            bare: dict[str, Any] = {"nargs": "?", "const": "true"} if isinstance(declaration.default, bool) else {}
            bare = IMU_FLAG if name == "imu" else bare
            kind = {bool: "true|false", str: "|".join(declaration.choices) or "TEXT"}.get(
                type(declaration.default), "N"
            )
            section.add_argument("--" + name.replace("_", "-"), metavar=kind, help=declaration.help + default, **bare)


def given_settings(options: argparse.Namespace, group: type[Settings]) -> dict[str, Any]:
    return {name: value for name in group.declarations() if (value := getattr(options, name, None)) is not None}


def assignments(texts: Iterable[str], flag: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    for name, equals, _ in pairs:
        if not equals:
            raise SettingError(f"{flag} takes NAME=VALUE, not '{name}'")
    return {name.replace("-", "_"): value for name, _, value in pairs}


def comma_list(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def progress_bar(total: int | None, unit: str) -> Any:
    """A bar on standard error. It waits a moment, so that a refusal stays one line."""
    # Humble's tqdm cannot wait, so there the bar shows on terminals only.
    quiet: dict[str, Any] = (
        {"delay": 1.0} if "delay" in inspect.signature(tqdm.__init__).parameters else {"disable": None}
    )
    return tqdm(total=total, unit=unit, mininterval=0.5, leave=False, dynamic_ncols=True, **quiet)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())
