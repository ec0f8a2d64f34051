"""beblid play"""

from __future__ import annotations

import argparse
import importlib
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from beblid_ros.cli.common import add_settings, given_settings, progress_bar
from beblid_ros.cli.replay import print_summary
from beblid_ros.errors import BeblidError
from beblid_ros.evaluation.replay.results import Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.recording import Recording
from beblid_ros.launching.arguments import AFTER_THE_PLAYER
from beblid_ros.launching.plans import check_ros_name
from beblid_ros.launching.processes import remap_arguments
from beblid_ros.nodes.common.process import start_ros
from beblid_ros.settings.declaration import Declaration
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.image_set import ImageSet

# Long enough for nodes that compile their kernels on a small board.
_SECONDS_FOR_NODES, _SECONDS_FOR_ANYONE = 300, 10
_RATE = Declaration(1.0, "", (0, 1e6), ())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", help="anything that `beblid replay` takes")
    parser.add_argument(
        "--rate",
        help="speed against real time. 0 waits for each answer, or else for nothing (default: 1, or 0 with --out)",
    )
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    parser.add_argument("--namespace", default="", help="of the topics")
    parser.add_argument(
        "--out", type=Path, help="wait for the nodes, and write a report of their answers to this folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    parser.add_argument("--depth-scale", metavar="N", help="metres per unit of 16-bit depth (default: the input's own)")
    add_settings(parser, InputSettings, without=AFTER_THE_PLAYER)


def play(
    recording: Recording,
    namespace: str,
    rate: float,
    loop: bool,
    on_answer: Callable[[ImageSet, Result | None], None] | None,
    remappings: Sequence[tuple[str, str]] = (),
    while_waiting: Callable[[], None] = lambda: None,
) -> None:
    rclpy = start_ros(["--ros-args", *remap_arguments(remappings)])
    player = importlib.import_module("beblid_ros.nodes.player.node").Player(recording, namespace, on_answer)
    try:
        deadline = time.monotonic() + (_SECONDS_FOR_NODES if on_answer else _SECONDS_FOR_ANYONE)
        while not (ready := player.wait_for_nodes(1)) and time.monotonic() < deadline:
            while_waiting()
        if not ready:
            if on_answer:
                raise BeblidError(
                    f"no nodes came up within {_SECONDS_FOR_NODES} s. Start them with `beblid run odometry`"
                )
            print("Nobody subscribes to image yet. Playing all the same.", file=sys.stderr)
        with progress_bar(None if loop else recording.frame_count, " frames") as bar:
            player.play(rate, loop, lambda _: bar.update())
    finally:
        player.destroy_node()
        rclpy.try_shutdown()


def run(options: argparse.Namespace) -> None:
    rate = _RATE.check("--rate", (0 if options.out else 1) if options.rate is None else options.rate)
    namespace, given = check_ros_name("/" + options.namespace.strip("/")), given_settings(options, InputSettings)
    recording = open_recording(options.input, InputSettings.parse(given))
    if options.depth_scale is not None:
        recording.depth_scale = FrontEndSettings(depth_scale=options.depth_scale).depth_scale
    with ExitStack() as stack:
        results = options.out and stack.enter_context(
            Results(options.out, recording, ["live nodes"], given, options.overwrite)
        )
        play(recording, namespace, rate, options.loop, results.logs[0].add if results else None)
    if results:
        print_summary(results.summary, options.out)
    else:
        print(*(f"Note: {note}\n" for note in recording.notes), sep="", end="")
