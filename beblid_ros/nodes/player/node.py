"""Publishes any recording as a camera would, with /clock, and can log what the nodes answer."""

from __future__ import annotations

import dataclasses
import itertools
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, PointCloud2

from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.messages.clouds import read_features, read_matches, stamp_of
from beblid_ros.formats.messages.odometry import read_odometry
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.poses import adjoint, carried, inverse, on_parent_axes
from beblid_ros.nodes.common.health import findings_in
from beblid_ros.nodes.common.messages import header_message, image_message, info_messages, time_message
from beblid_ros.nodes.player.imu import ImuOutput
from beblid_ros.tracking.findings import Finding, Severity
from beblid_ros.tracking.rig_check import RigCheck
from beblid_ros.tracking.rig_check.views import calibrated_layout, view_shape
from beblid_ros.tracking.stream import ImageSet

# Lets subscribers follow our QoS and take the latched calibration before the first frame.
_SECONDS_TO_SETTLE = 1.0
_SECONDS_FOR_AN_ANSWER = 3.0
_SECONDS_FOR_A_STATUS = 1.5
# A pause in a recording is played no longer than this.
_LONGEST_PAUSE_NS = 2_000_000_000


@dataclasses.dataclass
class _Sent:
    image_set: ImageSet
    at: float
    answers: dict[str, Any] = dataclasses.field(default_factory=dict)
    latency_ms: float = 0.0


class Player(Node):
    """With `on_answer`, each image set is handed to it in order, with the nodes' result or None.

    The recording's settings are applied before publishing, and so is its TF, which the nodes never see. The rest of
    the rig check is the nodes', and what they find is added to the recording.
    """

    def __init__(
        self, recording: Recording, namespace: str, on_answer: Callable[[ImageSet, Result | None], None] | None
    ) -> None:
        super().__init__("player", namespace=namespace)
        self._recording, self._on_answer = recording, on_answer
        self._rig, self._statuses = RigCheck(recording.settings, recording.depth_scale), 0
        first = next((image_set for image_set in recording.image_sets() if image_set.image is not None), None)
        self._other_rectification = first is not None and self._fits_other_rectification(first)
        first = first and self._as_stated(first)
        role = recording.depth_source or ("right" if first and first.right is not None else "")
        will_split = first and len(first.cameras) == 2 and calibrated_layout(first.cameras, first.pixels.shape)
        prefixes = ["", *([f"{role}/"] if role else [])]
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._images = [self.create_publisher(Image, prefix + "image", 10) for prefix in prefixes]
        self._infos = [self.create_publisher(CameraInfo, prefix + "camera_info", latched) for prefix in prefixes]
        if len(recording.cameras) == 2 and not role:
            self._infos.append(self.create_publisher(CameraInfo, "right/camera_info", latched))
        self._clock_topic = self.create_publisher(Clock, "/clock", 10)
        camera_frame = first and self._header(first, first.frames.image).frame_id
        self._imu = ImuOutput(self, recording, camera_frame) if recording.imu and camera_frame else None
        self._sent: deque[_Sent] = deque()
        self._answered = self._has_started = False
        kinds = {"features": PointCloud2, "matches": PointCloud2} if on_answer else {}
        kinds |= {"odom": Odometry} if on_answer and (role or will_split or self._imu) and recording.cameras else {}
        self._awaited = list(kinds)
        for topic, kind in kinds.items():
            self.create_subscription(kind, topic, partial(self._on_message, topic), 10)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)
        self._spinner = SingleThreadedExecutor()
        self._spinner.add_node(self)

    def _fits_other_rectification(self, image_set: ImageSet) -> bool:
        """The nodes could not find this out, as they get one reading of the calibration, under a plain topic name."""
        rig = RigCheck(self._recording.settings, self._recording.depth_scale)
        if image_set.right is not None and image_set.other_cameras not in ((), image_set.cameras):
            rig.correct(image_set)
        found = [f for f in rig.findings if (f.cause, f.severity) == ("rectification", Severity.CORRECTED)]
        self._note(found)
        return bool(found)

    def _as_stated(self, image_set: ImageSet) -> ImageSet:
        if image_set.image is None:
            return image_set
        if self._other_rectification:
            image_set = dataclasses.replace(image_set, cameras=image_set.other_cameras)
        # The nodes can register depth themselves, unless that takes TF.
        left_to_nodes = None if image_set.frames.image_from_second else image_set.depth_camera
        if left_to_nodes:
            image_set = dataclasses.replace(image_set, depth_camera=None)
        stated = self._rig.correct(image_set, inspect=False)
        self._note(self._rig.findings)
        wanted = self._recording.settings.register_depth == "auto"
        return dataclasses.replace(stated, depth_camera=left_to_nodes if wanted else None)

    def _note(self, findings: list[Finding]) -> None:
        self._recording.findings += [finding for finding in findings if finding not in self._recording.findings]

    def _on_diagnostics(self, report: Any) -> None:
        for status in report.status:
            # Until it has answered us, a node speaks of whatever it was fed before.
            if self._answered and status.name in map(self.resolve_topic_name, ("feature_node", "odometry_node")):
                self._statuses += status.name.endswith("feature_node")
                self._note(findings_in(status))

    def _spin_until(self, deadline: float, done: Callable[[], object] = lambda: False) -> None:
        while not done() and (left := deadline - time.monotonic()) > 0:
            self._spinner.spin_once(timeout_sec=min(left, 0.05))

    def wait_for_nodes(self, seconds: float) -> bool:
        """Wait until someone takes the images, and the nodes whose answers we log are there."""

        def ready() -> bool:
            listeners = self.count_subscribers(self.resolve_topic_name("features")) if "odom" in self._awaited else 2
            answering = all(self.count_publishers(self.resolve_topic_name(topic)) for topic in self._awaited)
            return answering and listeners > 1 and self._images[0].get_subscription_count() > 0

        self._spin_until(time.monotonic() + seconds, ready)
        return ready()

    def _schedule(self, rate: float, loop: bool) -> Iterator[ImageSet]:
        """Yield image sets when they are due. At rate 0, that is when the last one has been answered."""
        due, last = 0.0, None
        for _ in itertools.count() if loop else range(1):
            for image_set in map(self._as_stated, self._recording.image_sets()):
                if last is None:
                    self._publish_calibration(image_set)
                    due = time.monotonic() + _SECONDS_TO_SETTLE
                elif rate:
                    step = image_set.stamp_ns - last
                    due = max(
                        due + (min(step, _LONGEST_PAUSE_NS) if step > 0 else 10**8) / 1e9 / rate, time.monotonic()
                    )
                else:
                    self._await_answers()
                self._publish_samples(image_set, due, rate)
                self._spin_until(due)
                last = image_set.stamp_ns
                yield image_set

    def _publish_samples(self, image_set: ImageSet, due: float, rate: float) -> None:
        """The last one goes when the frame is due."""
        if self._imu is None:
            return
        for sample in image_set.imu:
            ahead_ns = min(max(image_set.imu[-1].stamp_ns - sample.stamp_ns, 0), _LONGEST_PAUSE_NS)
            self._spin_until(due - (ahead_ns / 1e9 / rate if rate else 0))
            self._imu.publish(sample)

    def play(self, rate: float, loop: bool, on_image_set: Callable[[ImageSet], None] = lambda image_set: None) -> None:
        for image_set in self._schedule(rate, loop):
            if self._on_answer:
                self._sent.append(_Sent(image_set, time.monotonic()))
            if image_set.image is not None:
                self._publish(image_set)
            on_image_set(image_set)
            self._spinner.spin_once(timeout_sec=0)
            self._hand_over()
        self._await_answers()
        if self._answered and self.count_publishers("/diagnostics"):
            heard = self._statuses
            self._spin_until(time.monotonic() + _SECONDS_FOR_A_STATUS, lambda: self._statuses > heard)
        # Reliable delivery ends with its publisher.
        self._spin_until(time.monotonic() + 0.2)

    def _header(self, image_set: ImageSet, frame_id: str) -> Any:
        given = self._recording.settings.optical_frame
        return header_message(image_set.stamp_ns, given or frame_id or self._recording.frame_id)

    def _publish_calibration(self, image_set: ImageSet) -> None:
        if not image_set.cameras or image_set.image is None:
            return
        header, shape = self._header(image_set, image_set.frames.image), image_set.image.shape
        cameras = image_set.cameras[: 1 if self._recording.depth_source == "depth" else len(self._infos)]
        infos = info_messages(header, cameras, view_shape(shape, calibrated_layout(cameras, shape)))
        if image_set.depth is not None and image_set.depth_camera:
            header = self._header(image_set, image_set.frames.second)
            infos += info_messages(header, (image_set.depth_camera,), image_set.depth.shape)
        for publisher, info in zip(self._infos, infos):
            publisher.publish(info)

    def _publish(self, image_set: ImageSet) -> None:
        self._clock_topic.publish(Clock(clock=time_message(image_set.stamp_ns)))
        self._publish_calibration(image_set)
        second = image_set.right if image_set.depth is None else image_set.depth
        if image_set.depth is not None and image_set.depth.dtype.kind == "u" and self._recording.depth_scale != 0.001:
            second = image_set.depth * self._recording.depth_scale
        if second is not None:
            header = self._header(image_set, image_set.frames.second)
            self._images[1].publish(image_message(header, second, depth=image_set.depth is not None))
        header = self._header(image_set, image_set.frames.image)
        message = image_message(header, np.asarray(image_set.image))
        if self._sent:
            self._sent[-1].at = time.monotonic()
        self._images[0].publish(message)

    def _on_message(self, topic: str, message: Any) -> None:
        for sent in self._sent:
            if sent.image_set.stamp_ns == stamp_of(message) and topic not in sent.answers:
                sent.answers[topic], self._answered = message, True
                sent.latency_ms = (time.monotonic() - sent.at) * 1e3 if topic == "matches" else sent.latency_ms
                break
        self._hand_over()

    def _await_answers(self) -> None:
        self._spin_until(time.monotonic() + _SECONDS_FOR_AN_ANSWER, lambda: not self._sent)
        self._hand_over(give_up=True)

    def _hand_over(self, give_up: bool = False) -> None:
        while self._sent and self._on_answer:
            sent = self._sent[0]
            if len(sent.answers) == len(self._awaited):
                self._on_answer(sent.image_set, self._result(sent))
            elif give_up or sent.image_set.image is None or time.monotonic() - sent.at > _SECONDS_FOR_AN_ANSWER:
                self._on_answer(
                    dataclasses.replace(
                        sent.image_set, problems=sent.image_set.problems or ("the nodes gave no answer",)
                    ),
                    None,
                )
            else:
                break
            self._sent.popleft()

    def _result(self, sent: _Sent) -> Result:
        answers = sent.answers
        result = Result(
            read_features(answers["features"]), read_matches(answers["matches"]), {"total": sent.latency_ms}
        )
        if "odom" not in answers:
            return result
        base, turn = read_odometry(answers["odom"]), inverse(BODY_FROM_OPTICAL)
        self._has_started |= base.measured
        if self._imu and not self._has_started:
            return dataclasses.replace(result, starting=True)
        # With no mount from us, odometry_node takes the camera to face forward from the base. A level world is kept.
        pose = base.pose @ BODY_FROM_OPTICAL if self._imu else turn @ base.pose @ BODY_FROM_OPTICAL
        velocity, covariance = adjoint(turn) @ base.velocity, carried(turn, base.velocity_covariance)
        level = bool(self._imu and base.measured)
        reading = base._replace(pose=pose, velocity=velocity, velocity_covariance=covariance, level=level)
        at_start = answers["odom"].pose.covariance[0] < 1e-9
        spread = np.reshape(answers["odom"].pose.covariance, (6, 6))
        result = dataclasses.replace(result, covariance=on_parent_axes(turn @ inverse(base.pose), spread))
        return dataclasses.replace(result, pose=pose, tracking=bool(at_start or base.measured), reading=reading)
