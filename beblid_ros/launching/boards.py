"""Board profiles: defaults for threads, cores, features and the frame budget."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from beblid_ros.errors import SettingError, suggestion
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml

DEVICE_TREE = Path("/proc/device-tree/compatible")


def board_profiles() -> dict[str, dict[str, Any]]:
    return {path.stem: read_yaml(path) for path in sorted((shipped("config") / "boards").glob("*.yaml"))}


def board_defaults(board: str, device_tree: Path = DEVICE_TREE) -> dict[str, Any]:
    """Return a board's parameters. `auto` looks in the device tree, and an unknown machine has none."""
    profiles = board_profiles()
    if board == "auto":
        names: set[str] = set()
        with contextlib.suppress(OSError):
            names = set(device_tree.read_text(errors="replace").split("\0"))
        board = next((name for name, profile in profiles.items() if names & set(profile["compatible"])), "none")
    if board != "none" and board not in profiles:
        raise SettingError(f"unknown board '{board}'. {suggestion(board, [*profiles, 'auto', 'none'])}")
    return {} if board == "none" else profiles[board]["parameters"]


def parse_cores(text: str) -> set[int]:
    """Read a list such as `2,4-7`."""
    cores: set[int] = set()
    for part in filter(None, text.replace(" ", "").split(",")):
        found = re.fullmatch(r"([0-9]{1,4})(?:-([0-9]{1,4}))?", part)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise SettingError(f"cores must be a list such as 2,4-7, not '{text}'")
        cores.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return cores


def pin_to(cores: set[int], allowed: set[int]) -> None:
    """Pin every thread of this process to those of the cores that are allowed, or else to all that are."""
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(OSError):  # The thread has ended.
            os.sched_setaffinity(int(thread), cores & allowed or allowed)
