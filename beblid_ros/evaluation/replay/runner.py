"""Runs front ends over every frame of a recording, as fast as the machine goes."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.evaluation.peers import front_end_named
from beblid_ros.evaluation.replay.results import Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.bags.writer import BagWriter
from beblid_ros.formats.messages.clouds import frame_records
from beblid_ros.formats.pictures import read_gray
from beblid_ros.formats.recording import Recording
from beblid_ros.odometry.odometry import Odometry, warm_up_odometry
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.stream import CameraStream, ImageSet
from beblid_ros.tracking.warmup import warm_up


@dataclasses.dataclass(frozen=True)
class ReplaySettings(InputSettings, FrontEndSettings):
    pass


class Pipeline:
    """What feature_node and odometry_node do, without ROS between them."""

    def __init__(self, front_end: FrontEnd, with_odometry: bool) -> None:
        self._stream, self._odometry = CameraStream(front_end), Odometry() if with_odometry else None

    def run(self, image_set: ImageSet) -> Result:
        frame = self._stream.process(image_set)
        features, matches = frame_records(frame)
        timings = {**frame.timings_ms, "total": sum(frame.timings_ms.values())}
        if self._odometry is None or not image_set.cameras:
            return Result(features, matches, timings, problems=frame.problems)
        started = time.perf_counter()
        estimate = self._odometry.update(features, image_set.stamp_ns)
        timings["odometry"] = (time.perf_counter() - started) * 1e3
        timings["total"] += timings["odometry"]
        return Result(features, matches, timings, estimate.pose, estimate.tracking, frame.problems)


def replay(
    recording: Recording,
    settings: ReplaySettings,
    out: Path,
    compare: Sequence[str] = (),
    record: bool = False,
    overwrite: bool = False,
    on_frame: Callable[[ImageSet, Result | None], None] = lambda image_set, result: None,
) -> dict[str, Any]:
    """Write a run's results to `out`, and return its summary."""
    options = {**settings.values(FrontEndSettings), "mask": read_gray(settings.mask) if settings.mask else None}
    if settings.depth_scale == FrontEndSettings.depth_scale:
        options["depth_scale"] = recording.depth_scale
    front_ends = [FrontEnd(**options), *(front_end_named(name, **options) for name in compare)]
    pipelines = [Pipeline(front_end, bool(recording.depth_source)) for front_end in front_ends]
    warm_up(settings.weights)
    if recording.depth_source:
        warm_up_odometry()
    changed = {name: value for name, value in settings.values().items() if value != getattr(ReplaySettings, name)}

    with ExitStack() as stack:
        results = stack.enter_context(Results(out, recording, [settings.weights, *compare], changed, overwrite))
        bag = stack.enter_context(closing(BagWriter(out / "features_bag"))) if record else None
        for image_set in recording.image_sets():
            for pipeline, log in zip(pipelines, results.logs):
                try:
                    result = None if image_set.image is None else pipeline.run(image_set)
                    log.add(image_set, result)
                except BeblidError as error:
                    result = None
                    log.add(dataclasses.replace(image_set, problems=(f"frame skipped: {error}",)), None)
                if log is results.logs[0]:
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
