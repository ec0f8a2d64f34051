"""Finds the subcommand, and turns an expected error into one line and exit status 1."""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import os
import signal
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import Any, NoReturn

from beblid_ros import __version__
from beblid_ros.environment import require_numba
from beblid_ros.errors import BeblidError, SettingError, suggestion

COMMANDS = {
    "demo": "fly a rendered stereo sequence through the nodes",
    "check": "compile the kernels, and check that the nodes give right answers",
    "match": "draw the matches of two images",
    "run": "start the nodes without ros2 launch",
    "play": "publish a bag, data set or video as a camera",
    "dds": "run a camera's driver with the DDS profile for large frames",
    "replay": "run a bag, data set or video offline, and write a report",
    "extract": "match a folder of photographs, for COLMAP or hloc",
    "map": "print what a map holds, draw it from above, and export it",
    "train": "train a descriptor from a recipe",
    "evaluate": "score descriptors on a data set",
    "bench": "time the front end against its peers on this machine",
    "weights": "list weights, or import OpenCV's",
}
# These run another program, which gets the environment as it was given.
_WRAPPERS = ("dds",)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SettingError(f"{message}. See `{self.prog} --help`")


def build_parser(command: str) -> argparse.ArgumentParser:
    text = COMMANDS[command]
    parser = _Parser(prog=f"beblid {command}", description=f"{text[0].upper()}{text[1:]}.", allow_abbrev=False)
    importlib.import_module(f"beblid_ros.cli.{command}").add_arguments(parser)
    return parser


def _dispatch(arguments: Sequence[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help"):
        print("usage: beblid COMMAND [--help]\n", *(f"  {name:9} {text}" for name, text in COMMANDS.items()), sep="\n")
        return 0
    if arguments[0] == "--version":
        print(__version__)
        return 0
    if arguments[0] not in COMMANDS:
        raise SettingError(f"unknown command '{arguments[0]}'. {suggestion(arguments[0], COMMANDS)}")
    if arguments[0] not in _WRAPPERS:
        # Our matrices are small, and BLAS threads would spin beside the kernels' own.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        # `run` only watches its nodes, which check for themselves. LLVM would treble its memory.
        if arguments[0] != "run" or not importlib.util.find_spec("numba"):
            require_numba()
    parser = build_parser(arguments[0])
    options, unknown = parser.parse_known_args(arguments[1:])
    if unknown:
        flags = [flag for action in parser._actions for flag in action.option_strings]
        hint = (
            suggestion(unknown[0].partition("=")[0], flags)
            if unknown[0].startswith("-")
            else f"See `{parser.prog} --help`"
        )
        raise SettingError(f"unknown argument '{unknown[0]}'. {hint}")
    return importlib.import_module(f"beblid_ros.cli.{arguments[0]}").run(options) or 0


def _interrupt(received: int, frame: Any) -> None:
    # Numba runs this bit of Python to return a kernel's arrays, and cannot pass an exception on from there.
    if any(caller.f_code.co_name == "_numba_unpickle" for caller, _ in traceback.walk_stack(frame)):
        threading.Timer(0.001, os.kill, (os.getpid(), received)).start()
        return
    # Once only, so that a second Ctrl-C cannot cut short the saving of results.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, _interrupt)
        # A file name need not be valid text.
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (BeblidError, OSError) as error:
        print("error:", *str(error).splitlines(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
