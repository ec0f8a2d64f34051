"""Runs front ends over every frame of a recording, as fast as the machine goes."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.evaluation.peers import front_end_named
from beblid_ros.evaluation.replay.results import Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.bags.writer import BagWriter
from beblid_ros.formats.messages.clouds import frame_records
from beblid_ros.formats.pictures import read_gray
from beblid_ros.formats.recording import Recording
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.places.dead_reckoning import Reading
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.settings.nodes import LoopSettings
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.rig_check import RigCheck, warm_up_rig_check
from beblid_ros.tracking.stream import CameraStream, ImageSet
from beblid_ros.tracking.warmup import warm_up


@dataclasses.dataclass(frozen=True)
class ReplaySettings(LoopSettings, InputSettings, FrontEndSettings):
    pass


class Pipeline:
    """What feature_node and odometry_node do, without ROS between them."""

    def __init__(self, front_end: FrontEnd, with_odometry: bool, rig: RigCheck | None = None) -> None:
        self._stream, self._with_odometry, self._odometry = CameraStream(front_end, rig), with_odometry, Odometry()

    def run(self, image_set: ImageSet) -> Result:
        frame, corrected = self._stream.process(image_set), self._stream.corrected
        features, matches = frame_records(frame)
        timings = {"rig_check": self._stream.rig_ms, **frame.timings_ms}
        timings["total"] = sum(timings.values())
        findings = tuple(self._stream.rig.findings)
        result = Result(features, matches, timings, problems=frame.problems, findings=findings, image=corrected.image)
        was_split = image_set.right is None and corrected.right is not None
        if not corrected.cameras or not (self._with_odometry or was_split):
            return result
        started = time.perf_counter()
        estimate = self._odometry.update(features, image_set.stamp_ns)
        timings["odometry"] = (time.perf_counter() - started) * 1e3
        timings["total"] += timings["odometry"]
        reading = Reading.of(image_set.stamp_ns, estimate)
        return dataclasses.replace(result, pose=estimate.pose, tracking=estimate.tracking, reading=reading)


def replay(
    recording: Recording,
    settings: ReplaySettings,
    out: Path,
    compare: Sequence[str] = (),
    record: bool = False,
    overwrite: bool = False,
    on_frame: Callable[[ImageSet, Result | None], None] = lambda image_set, result: None,
    loops: bool = False,
) -> dict[str, Any]:
    """Write a run's results to `out`, and return its summary."""
    options = {**settings.values(FrontEndSettings), "mask": read_gray(settings.mask) if settings.mask else None}
    depth_scale = options["depth_scale"] = settings.given().get("depth_scale", recording.depth_scale)
    front_ends = [FrontEnd(**options), *(front_end_named(name, **options) for name in compare)]
    pipelines = [
        Pipeline(front_end, bool(recording.depth_source), RigCheck(settings, depth_scale)) for front_end in front_ends
    ]
    warm_up(settings.weights)
    warm_up_rig_check()
    if recording.depth_source or len(recording.cameras) == 2:
        warm_up_odometry()
    if loops:
        warm_up_places()

    with ExitStack() as stack:
        results = stack.enter_context(
            Results(
                out, recording, [settings.weights, *compare], settings.given(), overwrite, settings if loops else None
            )
        )
        bag = stack.enter_context(closing(BagWriter(out / "features_bag"))) if record else None
        for image_set in recording.image_sets():
            for pipeline, log in zip(pipelines, results.logs):
                try:
                    result = None if image_set.image is None else pipeline.run(image_set)
                    log.add(image_set, result)
                except (BeblidError, np.linalg.LinAlgError) as error:
                    result = None
                    log.add(dataclasses.replace(image_set, problems=(f"frame skipped: {error}",)), None)
                if log is results.logs[0]:
                    results.look_for_loops(image_set, result)
                    on_frame(image_set, result)
                    if bag and result:
                        _record(bag, image_set, result, recording.frame_id)
    if not results.summary["frames"]:
        causes = [*results.summary["problems"], *recording.notes]
        raise FileError(f"{recording.name} gave no usable frame: {'; '.join(causes[:3])}")
    return results.summary


def _record(bag: BagWriter, image_set: ImageSet, result: Result, frame_id: str) -> None:
    bag.write_cloud("/features", image_set.stamp_ns, frame_id, result.features)
    bag.write_cloud("/matches", image_set.stamp_ns, frame_id, result.matches)
