"""Board profiles: defaults for threads, cores, features and the frame budget."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import Any

from beblid_ros.errors import SettingError, suggestion
from beblid_ros.files import shipped
from beblid_ros.formats.documents import read_yaml

DEVICE_TREE = Path("/proc/device-tree/compatible")
CPU_INFO = Path("/proc/cpuinfo")


def board_profiles() -> dict[str, dict[str, Any]]:
    return {path.stem: read_yaml(path) for path in sorted((shipped("config") / "boards").glob("*.yaml"))}


def check_board(board: str) -> None:
    names = [*board_profiles(), "auto", "none"]
    if board not in names:
        raise SettingError(f"unknown board '{board}'. {suggestion(board, names)}")


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _detect_board(device_tree: Path, cpu_info: Path) -> str:
    """A container hides the device tree, but a Raspberry Pi's kernel also names the model among its CPUs."""
    names, processors = [name for name in _read(device_tree).split("\0") if name], _read(cpu_info)
    model = re.search(r"(?m)^Model\s*: (.*)", processors)
    for board, profile in board_profiles().items():
        if set(names) & set(profile["compatible"]) or (model and model[1].startswith(tuple(profile.get("models", ())))):
            return board
    # Only ARM lists its CPU parts. A PC has no profile, and needs no word about it.
    if "CPU part" in processors:
        cause = f"none is for {names[0]}" if names else "the device tree is hidden, as in a container"
        print(
            f"warning: no board profile, because {cause}. Set board to one of {', '.join(board_profiles())}, or none",
            file=sys.stderr,
        )
    return "none"


def board_defaults(board: str, device_tree: Path = DEVICE_TREE, cpu_info: Path = CPU_INFO) -> dict[str, Any]:
    """Return a board's parameters. `auto` looks at the machine, and an unknown one has none."""
    check_board(board)
    if board == "auto":
        board = _detect_board(device_tree, cpu_info)
    return {} if board == "none" else board_profiles()[board]["parameters"]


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
