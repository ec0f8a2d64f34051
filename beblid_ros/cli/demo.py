"""beblid demo"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.cli.compiling import compiling
from beblid_ros.cli.live import play_to_own_nodes
from beblid_ros.cli.replay import print_summary
from beblid_ros.errors import BeblidError, MissingDependencyError
from beblid_ros.evaluation.flight import Flight
from beblid_ros.evaluation.replay.poster import draw_path, draw_poster
from beblid_ros.evaluation.replay.results import Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import write_picture
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import read_trajectory
from beblid_ros.nodes.common.process import import_rclpy
from beblid_ros.tracking.image_set import ImageSet

# One round of the yard and a little more, played at twice its speed. A round is shorter than the usual age of a loop.
_FLIGHT = Flight(frames=115, fps=10, with_imu=True, blackout=range(55, 65))
_FLIGHT_RATE, _FLIGHT_SETTINGS = 2.0, ReplaySettings(min_age_s=8)
_RENDERING = "Rendering a flight with a stereo camera and an IMU. The lights go out for a second."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", nargs="?", help="your own images, or anything that `beblid replay` takes (default: a rendered flight)"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("out/demo"), help="replaces an earlier demo there (default: %(default)s)"
    )
    parser.add_argument("--offline", action="store_true", help="run the same front end without ROS")


class _FramePair(NamedTuple):
    inliers: int
    before: np.ndarray
    after: np.ndarray
    matches: np.ndarray


class _Watcher:
    """Notes when answers come, and keeps the pair of frames with the most inliers for the picture."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.best: _FramePair | None = None
        self._last: ImageSet | None = None

    def __call__(self, image_set: ImageSet, result: Result | None) -> None:
        if result:
            self.times.append(time.monotonic())
            inliers = int(result.matches["inlier"].sum())
            if self.best is None or inliers >= self.best.inliers:
                before, after = np.asarray((self._last or image_set).image), np.asarray(image_set.image)
                self.best = _FramePair(inliers, before, after, result.matches)
            self._last = image_set


def _run_live(
    recording: Recording, settings: ReplaySettings, rate: float, out: Path, watcher: _Watcher
) -> dict[str, Any]:
    with Results(out, recording, ["live nodes"], settings.given(), overwrite=True, loops=settings) as results:

        def on_answer(image_set: ImageSet, result: Result | None) -> None:
            watcher(image_set, result)
            results.logs[0].add(image_set, result)
            results.look_for_loops(image_set, result)

        play_to_own_nodes(recording, rate, on_answer)
    return results.summary


def _draw_trajectory(out: Path, summary: dict[str, Any], recording: Recording) -> np.ndarray:
    loops = summary["loops"]
    if loops["frames_with_loops"] and loops["frames_joined"] == summary["frames"] - summary["frames_starting"]:
        return draw_path(read_trajectory(out / loops["trajectory"]), recording, "loop closed")
    return draw_path(read_trajectory(out / summary["trajectory"]), recording, "odometry")


def run(options: argparse.Namespace) -> None:
    if (options.out / "summary.json").exists() and not (options.out / ".demo").exists():
        raise BeblidError(f"{options.out} holds results that are not a demo's. Choose another --out")
    print("Compiling the kernels, which is slow the first time only.", flush=True)
    with compiling():
        print("Opening the input." if options.input else _RENDERING, flush=True)
        recording = open_recording(options.input) if options.input else _FLIGHT.recording()
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / ".demo").touch()
    live, watcher = not options.offline, _Watcher()
    try:
        live = live and bool(import_rclpy())
    except MissingDependencyError:
        live = False
    print(
        "Playing it to real nodes over DDS." if live else "Running the same front end offline, without ROS.", flush=True
    )
    settings, rate = (ReplaySettings(), 1.0) if options.input else (_FLIGHT_SETTINGS, _FLIGHT_RATE)
    summary = (
        _run_live(recording, settings, rate, options.out, watcher)
        if live
        else replay(recording, settings, options.out, overwrite=True, on_frame=watcher, loops=True)
    )
    print_summary(summary, options.out)
    if watcher.best is None:
        raise BeblidError("no frame was answered")
    rate = (len(watcher.times) - 1) / max(watcher.times[-1] - watcher.times[0], 1e-9)
    print(f"Rate {rate:.1f} Hz. Median latency {summary['median_ms']['total']:.1f} ms, from image to matches.")
    path = None
    if summary["trajectory"]:
        path = _draw_trajectory(options.out, summary, recording)
        write_picture(options.out / "trajectory.png", path)
    write_picture(
        options.out / "matches.png", draw_poster(watcher.best.before, watcher.best.after, watcher.best.matches)
    )
    print(f"Wrote {options.out / 'matches.png'}" + ("" if path is None else f" and {options.out / 'trajectory.png'}"))
