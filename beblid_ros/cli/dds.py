"""beblid dds"""

from __future__ import annotations

import argparse
import os
import signal
import sys

from beblid_ros.errors import BeblidError, SettingError
from beblid_ros.nodes.common.dds import use_shipped_profile, users_own_configuration


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("command", nargs=argparse.REMAINDER, help="the camera's driver, with its arguments")


def run(options: argparse.Namespace) -> None:
    command = options.command[1:] if options.command[:1] == ["--"] else options.command
    if not command:
        raise SettingError("name the command to run, as in `beblid dds ros2 run camera_ros camera_node`")
    if own := users_own_configuration():
        print(f"warning: {own} configures Fast DDS, so it is left as it is", file=sys.stderr)
    use_shipped_profile()
    # Python ignores this signal, and the command would inherit that.
    ours = signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    try:
        os.execvp(command[0], command)
    except OSError as error:
        signal.signal(signal.SIGPIPE, ours)
        raise BeblidError(f"cannot run {command[0]}: {error.strerror}") from error
