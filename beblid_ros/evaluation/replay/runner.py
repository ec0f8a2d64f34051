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
from beblid_ros.evaluation.replay.course import LearntImu
from beblid_ros.evaluation.replay.recorder import Recorder
from beblid_ros.evaluation.replay.results import LEARNT_IMU, Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.given import GivenCameras
from beblid_ros.formats.messages.clouds import frame_records
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.pipeline.pipeline import Pipeline
from beblid_ros.places.odometry_buffer import Reading
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.settings.nodes import PipelineSettings
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.stream import ImageSet


@dataclasses.dataclass(frozen=True)
class ReplaySettings(LoopSettings, InputSettings, FrontEndSettings):
    pass


class ReplayPipeline(Pipeline):
    """Takes image sets that bring their own cameras, and times the stages. `front_end` may name one of the peers."""

    def __init__(
        self,
        with_odometry: bool,
        depth_scale: float,
        front_end: str = "",
        settings: dict[str, Any] | None = None,
        imu: Imu | None = None,
    ) -> None:
        self._with_odometry, self._depth_scale, self._front_end_name = with_odometry, depth_scale, front_end
        # Without a pose to serve, the features are the result.
        counts: dict[str, Any] = {} if with_odometry or imu else {"max_features": FrontEndSettings.max_features}
        super().__init__(None, None, imu, **counts | (settings or {}))

    def _calibration_files(self, settings: PipelineSettings) -> GivenCameras:
        """The recording has read them already."""
        return GivenCameras(Cameras(depth_scale=self._depth_scale), right_only=True, depth=None)

    def _stated(self, imu: Imu, camera: Camera | None) -> Imu:
        return imu

    def _front_end(self, **rig: Any) -> FrontEnd:
        settings = self._settings.values(FrontEndSettings)
        return (
            front_end_named(self._front_end_name, **rig, **settings)
            if self._front_end_name
            else super()._front_end(**rig)
        )

    def run(self, image_set: ImageSet) -> Result | None:
        """Return nothing for an image that could not be decoded. Its samples are taken all the same."""
        for sample in image_set.imu if self._inertial else ():
            self.add_imu(*sample)
        if image_set.image is None:
            return None
        frame, corrected = self._see(image_set), self._stream.corrected
        timings = {"rig_check": self._stream.rig_ms, **frame.timings_ms}
        timings["total"] = sum(timings.values())
        findings = tuple(self._stream.findings)
        result = Result(
            *frame_records(frame),
            timings,
            problems=frame.problems,
            findings=findings,
            image=corrected.image,
            masked=frame.masked,
            camera=next(iter(corrected.cameras), None),
        )
        was_split = image_set.right is None and corrected.right is not None
        if not corrected.cameras or not (self._with_odometry or was_split):
            return result
        started = time.perf_counter()
        estimate = self._locate(frame)
        timings["odometry"] = (time.perf_counter() - started) * 1e3
        timings["total"] += timings["odometry"]
        result = dataclasses.replace(result, findings=(*findings, *self._odometry.findings))
        if self._inertial:
            if not self._inertial.has_started:
                return dataclasses.replace(result, starting=True)
            learnt = LearntImu(self._inertial.imu, self._inertial.biases)
            result = dataclasses.replace(result, depths=self._inertial.depths(frame.ids), imu=learnt)
        result = dataclasses.replace(result, estimate=estimate, covariance=estimate.covariance)
        return dataclasses.replace(result, pose=estimate.pose, tracking=estimate.tracking, reading=Reading.of(estimate))

    def learnt(self, path: Path) -> dict[str, Any] | None:
        """Save what is known of the IMU, and return it for the summary."""
        if self._inertial is None or not self._inertial.is_mounted:
            return None
        self.save_calibration(path)
        imu, biases = self._inertial.imu, self._inertial.biases.round(6).tolist()
        return {"file": path.name, "time_offset": imu.time_offset, "gyro_bias": biases[:3], "accel_bias": biases[3:]}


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
    options = {name: value for name, value in settings.given().items() if name in PipelineSettings.declarations()}
    # Peers and places get the usual number of features, where a pose alone takes fewer.
    options |= {"max_features": settings.max_features} if compare else {}
    pipelines = [
        ReplayPipeline(recording.has_odometry, recording.depth_scale, name, options, recording.imu)
        for name in ("", *compare)
    ]
    if loops:
        warm_up_places()

    with ExitStack() as stack:
        results = stack.enter_context(
            Results(
                out, recording, [settings.weights, *compare], settings.given(), overwrite, settings if loops else None
            )
        )
        bag = stack.enter_context(closing(Recorder(out / "features_bag", recording))) if record else None
        for image_set in recording.image_sets():
            for pipeline, log in zip(pipelines, results.logs):
                try:
                    result = pipeline.run(image_set)
                    log.add(image_set, result)
                except (BeblidError, np.linalg.LinAlgError) as error:
                    result = None
                    log.add(dataclasses.replace(image_set, problems=(f"frame skipped: {error}",)), None)
                if log is results.logs[0]:
                    results.look_for_loops(image_set, result)
                    on_frame(image_set, result)
                    if bag and result:
                        bag.add(image_set.stamp_ns, result)
        results.imu = pipelines[0].learnt(out / LEARNT_IMU)
    if not results.summary["frames"]:
        causes = [*results.summary["problems"], *recording.notes]
        raise FileError(f"{recording.name} gave no usable frame: {'; '.join(causes[:3])}")
    return results.summary
