"""feature_node: camera topics in, features and matches out."""

from __future__ import annotations

import os
import time
from collections import deque
from typing import Any

import cv2
import numpy as np
from rclpy.lifecycle import LifecycleNode, TransitionCallbackReturn

from beblid_ros.errors import BeblidError, first_line
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.transports import warm_up_transports
from beblid_ros.formats.pictures import read_gray
from beblid_ros.geometry.imu import ImuSample
from beblid_ros.launching.boards import board_defaults, parse_cores, pin_to
from beblid_ros.nodes.common.health import OK, WARN, Health, Status, finding_values
from beblid_ros.nodes.common.imu import ImuInput
from beblid_ros.nodes.common.messages import header_message
from beblid_ros.nodes.common.middleware import large_frame_advice
from beblid_ros.nodes.common.parameters import Parameters, overrides_of
from beblid_ros.nodes.common.worker import Worker
from beblid_ros.nodes.feature_node.inputs import INPUT_SETTINGS, Arrival, CameraInput, given_cameras
from beblid_ros.nodes.feature_node.outputs import FeatureOutput
from beblid_ros.nodes.feature_node.transforms import StaticTransforms
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.settings.inputs import DEPTH_SOURCES
from beblid_ros.settings.nodes import FeatureNodeSettings
from beblid_ros.threads import set_threads
from beblid_ros.tracking.findings import Finding, Severity
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.load import Load
from beblid_ros.tracking.rig_check import RigCheck, warm_up_rig_check
from beblid_ros.tracking.rig_check.optical_frame import output_frame
from beblid_ros.tracking.stream import CameraStream
from beblid_ros.tracking.warmup import warm_up

_FEWEST_FEATURES = 20


def _warm_up(settings: FeatureNodeSettings) -> None:
    warm_up(settings.weights, stereo="right" in DEPTH_SOURCES[settings.mode], gyro=bool(settings.imu))


class FeatureNode(LifecycleNode):
    """The executor's thread receives and pairs. One worker thread decodes, processes and publishes."""

    def __init__(self, **options: Any) -> None:
        super().__init__("feature_node", **options)
        defaults = board_defaults(str(overrides_of(self).get("board", FeatureNodeSettings.board)))
        self._allowed_cores, self._load = os.sched_getaffinity(0), Load()
        self._options = Parameters(self, FeatureNodeSettings, self._apply, defaults)
        self._stream = CameraStream(FrontEnd(**self._options.settings.values(FrontEndSettings)))
        self._input: CameraInput | None = None
        self._output, self._transforms = FeatureOutput(self), StaticTransforms(self)
        self._findings: list[Finding] = []
        self._worker: Worker[Arrival] = Worker(self._answer)
        self._counts = dict.fromkeys(("received", "published", "skipped"), 0)
        self._recent: deque[tuple[float, int, int]] = deque(maxlen=10_000)
        self._reported_at, self._reported, self._calibrated = time.monotonic(), (0, 0), True
        self._apply(self._options.settings, {"mask", "cores", "calibration"})
        self._health = Health(self)
        self._health.watch(self._status, lambda: self._input.why_silent() if self._input else "")
        if self._options.settings.imu:
            self._imu = ImuInput(self, self._options.settings.imu, self._steer, self._health.complain)
        if self._options.settings.autostart:
            self.trigger_configure()
            self.trigger_activate()

    def _apply(self, settings: FeatureNodeSettings, changed: set[str]) -> None:
        cores = parse_cores(settings.cores)
        mask = read_gray(settings.mask) if settings.mask and "mask" in changed else None
        from_files = given_cameras(self, settings)
        if changed & {"weights", "mode"}:
            _warm_up(settings)
        self._stream.front_end.configure(
            **{name: getattr(settings, name) for name in changed & FrontEndSettings.declarations().keys()}
        )
        depth_scale = from_files.depth_scale(settings)
        self._in_effect = settings.changed(depth_scale=depth_scale)
        if changed & INPUT_SETTINGS:
            self._stream.front_end.configure(depth_scale=depth_scale)
            self._stream.rig = RigCheck(settings, depth_scale)
            self._calibration_doubts = from_files.doubts(settings)
            for doubt in self._calibration_doubts:
                self.get_logger().warning(doubt.text)
        if "mask" in changed:
            self._stream.front_end.set_mask(mask)
        if "cores" in changed:
            pin_to(cores, self._allowed_cores)
            if missing := sorted(cores - self._allowed_cores):
                self.get_logger().warning(
                    f"cores {missing} are not there. Running on {sorted(os.sched_getaffinity(0))}"
                )
        self._set_threads(settings.threads)
        # OpenCV's own pool would spin between frames, and ignore `threads`.
        cv2.setNumThreads(1)
        if self._input and changed & INPUT_SETTINGS:
            self._input.close()
            self._input = CameraInput(self, settings, self._offer, self._health, self._transforms)

    def _set_threads(self, threads: int) -> None:
        set_threads(min(threads, len(os.sched_getaffinity(0))) if threads or self._load.needs_help else 1)

    def on_configure(self, state: Any) -> Any:
        started = time.monotonic()
        try:
            with self._health.compiling():
                _warm_up(self._options.settings)
                warm_up_rig_check()
                warm_up_transports()
        except Exception as error:  # rclpy would swallow it, and say only that a transition failed.
            self.get_logger().error(str(error) if isinstance(error, BeblidError) else f"compiling failed: {error!r}")
            return TransitionCallbackReturn.FAILURE
        self.get_logger().info(f"kernels ready in {time.monotonic() - started:.1f} s")
        return TransitionCallbackReturn.SUCCESS

    def on_activate(self, state: Any) -> Any:
        self._stream.front_end.reset()
        try:
            self._input = CameraInput(self, self._options.settings, self._offer, self._health, self._transforms)
        except BeblidError as error:
            self.get_logger().error(str(error))
            return TransitionCallbackReturn.FAILURE
        self._health.supply.start()
        self._health.hardware = self._input.image.name
        self.get_logger().info(f"active on {self._input.image.name}")
        return TransitionCallbackReturn.SUCCESS

    def on_deactivate(self, state: Any) -> Any:
        if self._input:
            self._input.close()
            self._input = None
        return TransitionCallbackReturn.SUCCESS

    def on_shutdown(self, state: Any) -> Any:
        return self.on_deactivate(state)

    def destroy_node(self) -> None:
        self._worker.stop()
        super().destroy_node()

    def _steer(self, sample: ImuSample) -> None:
        self._stream.front_end.add_gyro(sample.stamp_ns, sample.gyro)

    def _offer(self, arrival: Arrival) -> None:
        self._counts["received"] += 1
        self._worker.offer(arrival, self._options.settings.queue_size)

    def _answer(self, arrival: Arrival) -> None:
        started, had_help = time.monotonic(), self._load.needs_help
        try:
            image_set = arrival.image_set()
            problems, outcome = image_set.problems, "skipped"
            if image_set.image is not None:
                frame = self._stream.process(image_set)
                latency = time.monotonic() - arrival.received_at
                self._output.publish(
                    self._header_for(arrival), self._stream.corrected, frame, self._in_effect, had_help
                )
                self._log_new_findings()
                self._recent.append((latency, len(frame.keypoints), int(np.count_nonzero(frame.inliers))))
                problems, outcome = problems + frame.problems, "published"
        except Exception as error:  # A bad frame never stops the node, whatever it trips.
            cause = str(error) if isinstance(error, BeblidError) else f"{type(error).__name__}: {first_line(error)}"
            problems, outcome = (f"frame skipped: {cause}",), "skipped"
        self._counts[outcome] += 1
        self._load.note(started, time.monotonic())
        if self._load.needs_help != had_help:
            self._set_threads(self._options.settings.threads)
        for problem in problems:
            self._health.complain(problem)
        if self._calibrated and not arrival.cameras.cameras:
            self.get_logger().info("no calibration yet, so results are in pixels only")
        self._calibrated = bool(arrival.cameras.cameras)

    def _header_for(self, arrival: Arrival) -> Any:
        """The left image's own, unless that is not of an optical frame. After a swap, the second one is the left."""
        given, frames = self._in_effect.optical_frame, arrival.frames
        if arrival.swapped_frames and self._stream.rig.image_changes[0]:
            frames = arrival.swapped_frames
        name = output_frame(frames, given)
        is_missing = name != frames.image and not given and not frames.optical
        if is_missing and not self._transforms.add_optical_frame(frames.image, name):
            name = frames.image
        if name == arrival.frames.image:
            return arrival.image.header
        return header_message(stamp_of(arrival.image), name)

    def _log_new_findings(self) -> None:
        before, self._findings = self._findings, self._stream.findings
        for finding in self._findings:
            if finding not in before and finding.severity == Severity.NOTE:
                self.get_logger().info(finding.message)
            elif finding not in before:
                self.get_logger().warning(finding.message)

    def _status(self) -> Status:
        now, recent = (
            time.monotonic(),
            np.array([self._recent.popleft() for _ in range(len(self._recent))]).reshape(-1, 3),
        )
        latency, features, inliers = np.median(recent, 0).tolist() if len(recent) else (0.0, 0.0, 0.0)
        lost = self._input.image.lost if self._input else 0
        values = {
            "rate_hz": len(recent) / (now - self._reported_at),
            "latency_ms": latency * 1e3,
            "features": features,
            "inliers": inliers,
        }
        values |= {**self._counts, "dropped": self._worker.dropped, "lost_in_middleware": lost}
        newly_lost, newly_dropped = lost - self._reported[0], self._worker.dropped - self._reported[1]
        self._reported, self._reported_at = (lost, self._worker.dropped), now
        findings = self._findings + self._calibration_doubts
        values |= finding_values(findings)
        state = "waiting" if not len(recent) else "lost" if features < _FEWEST_FEATURES else "tracking"
        if self._input is None:
            return Status(WARN, "inactive", values, "waiting")
        if warnings := [finding.message for finding in findings if finding.severity != Severity.NOTE]:
            return Status(WARN, "; ".join(warnings), values, state)
        if state == "lost":
            text = f"no texture: {features:.0f} features. Is the view dark, blank or masked?"
            return Status(WARN, text, values, state)
        if newly_lost + newly_dropped > 0.1 * len(recent):
            if newly_lost > newly_dropped:
                return Status(WARN, f"frames are lost in the middleware. {large_frame_advice()}", values, "starved")
            return Status(WARN, "frames come faster than they are served", values, state)
        return Status(OK, "running" if len(recent) else "waiting for frames", values, state)
