"""feature_node's subscriptions: images, right or depth images and calibrations in, matched sets out."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.given import GivenCameras
from beblid_ros.formats.messages.camera_info import Readings, is_rectified, readings_of_info
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.images import UnknownEncodingError, decode_any, encoding_of
from beblid_ros.formats.messages.synchronizer import Synchronizer
from beblid_ros.formats.messages.transports import base_topic, transport_of
from beblid_ros.formats.recording import Pending, decoded
from beblid_ros.geometry.camera import Camera
from beblid_ros.nodes.common.health import Health
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, LatchedSubscription, steady_timer
from beblid_ros.nodes.feature_node.transforms import StaticTransforms
from beblid_ros.settings.inputs import DEPTH_SOURCES, CameraSettings
from beblid_ros.settings.nodes import FeatureNodeSettings
from beblid_ros.tracking.image_set import ImageSet, TfFrames

# The settings that the subscriptions and the rig check are made from.
INPUT_SETTINGS = CameraSettings.declarations().keys() - {"mask"} | {"compressed", "reliability", "depth_scale"}
_SECONDS_BETWEEN_CHECKS, _MOST_LONE_INFOS = 0.25, 5


def _decode(message: Any) -> np.ndarray:
    try:
        return decode_any(message)
    except UnknownEncodingError as unknown:
        try:
            return importlib.import_module("cv_bridge").CvBridge().imgmsg_to_cv2(message, "mono8")
        except Exception as error:  # cv_bridge is missing, built for another NumPy, or does not know it either.
            raise InputError(f"{unknown}, and cv_bridge could not help ({type(error).__name__})") from error


class _Received(NamedTuple):
    message: Any
    at: float


@dataclasses.dataclass(frozen=True)
class Arrival:
    """Messages that belong together. They are decoded only if their turn comes."""

    image: Any
    second: Any
    role: str
    cameras: Cameras
    depth_camera: Camera | None
    frames: TfFrames
    swapped_frames: TfFrames | None
    received_at: float

    def image_set(self) -> ImageSet:
        image = Pending(0, stamp_of(self.image), partial(_decode, self.image), encoding_of(self.image))
        images = decoded(image, self.second and Pending(0, 0, partial(_decode, self.second)), self.role)
        cameras = self.cameras.fitting(images.image, self.role == "right")
        return dataclasses.replace(
            images,
            cameras=cameras.cameras,
            other_cameras=cameras.others,
            depth_camera=self.depth_camera,
            frames=self.frames,
        )


def given_cameras(node: Any, settings: FeatureNodeSettings) -> GivenCameras:
    topics = [node.resolve_topic_name("image")]
    if (right := node.resolve_topic_name("right/image")) != node.resolve_topic_name("right/image", only_expand=True):
        topics.append(right)
    return GivenCameras.read(settings, topics)


class CameraInput:
    def __init__(
        self,
        node: Any,
        settings: FeatureNodeSettings,
        deliver: Callable[[Arrival], None],
        health: Health,
        transforms: StaticTransforms,
    ) -> None:
        self._node, self._settings, self._deliver, self._health = node, settings, deliver, health
        self._given, self._transforms = given_cameras(node, settings), transforms
        self._cameras = self._given.over(Cameras())
        self._readings: dict[str, Readings | None] = {}
        self._last_infos: dict[str, Any] = {}
        self._synchronizer: Synchronizer[_Received, Any] = Synchronizer(round(settings.sync_ms * 1e6))
        self._role, self._second_frame, self._last_image_at = "", "", 0.0
        self._lone_infos, self._last_info_at = 0, 0.0
        self._subscriptions: list[AdaptiveSubscription] = []
        self._infos: dict[str, list[LatchedSubscription]] = {}
        roles = DEPTH_SOURCES[settings.mode]
        # Subscriptions are served in this order, so a calibration that came with an image is seen before it.
        for role in () if self._given.complete else ("", *roles):
            self._subscribe_to_info(role)
        self._depth_sources = {role: self._subscribe(f"{role}/image", partial(self._on_second, role)) for role in roles}
        self.image = self._subscribe("image", self._on_image)
        self._timer = steady_timer(node, _SECONDS_BETWEEN_CHECKS, self._check)

    def _subscribe(self, topic: str, callback: Callable[[Any], None]) -> AdaptiveSubscription:
        kind, name = Image, self._node.resolve_topic_name(topic)
        if self._settings.compressed or transport_of(name):
            kind = CompressedImage
            if not transport_of(name):
                topic = name + ("/compressedDepth" if topic.startswith("depth") else "/compressed")
        self._subscriptions.append(AdaptiveSubscription(self._node, kind, topic, callback, self._settings.reliability))
        return self._subscriptions[-1]

    def _subscribe_to_info(self, role: str) -> None:
        """Unless camera_info is remapped, it is also looked for beside the image topic, as image_transport does."""
        prefix, resolve = role and f"{role}/", self._node.resolve_topic_name
        image, topics = resolve(prefix + "image"), [prefix + "camera_info"]
        beside = base_topic(image).rpartition("/")[0] + "/camera_info"
        if beside != resolve(topics[0]) == resolve(topics[0], only_expand=True):
            topics.append(beside)
        on_info = partial(self._on_info, role, is_rectified(self._settings.rectified, image))
        self._infos[role] = [LatchedSubscription(self._node, CameraInfo, topic, on_info) for topic in topics]
        self._subscriptions += self._infos[role]

    def _catch_up_on_infos(self, role: str) -> None:
        """A CameraInfo that comes with each image is read with it, and wakes nobody."""
        for subscription in self._infos.get(role, ()):
            if subscription.received:
                subscription.catch_up()

    def _on_info(self, role: str, rectified: bool, info: Any) -> None:
        if not role:
            self._lone_infos, self._last_info_at = self._lone_infos + 1, time.monotonic()
        if info is None:
            return
        content = (info.width, info.height, info.distortion_model, info.binning_x, info.binning_y, info.roi)
        content += tuple(bytes(matrix) for matrix in (info.d, info.k, info.r, info.p))
        if content != self._last_infos.get(role):
            self._last_infos[role] = content
            try:
                self._readings[role] = readings_of_info(info, rectified)
            except InputError as error:
                self._readings[role] = None
                if role or not self._settings.calibration:
                    self._health.complain(f"CameraInfo ignored: {error}")
            self._cameras = self._given.over(Cameras.of([self._readings.get(""), self._readings.get("right")]))

    def _on_image(self, message: Any) -> None:
        self._catch_up_on_infos("")
        self._health.supply.note(stamp_of(message))
        self._last_image_at, self._lone_infos = time.monotonic(), 0
        self._role = self._role or self._offered_role()
        first = _Received(message, self._last_image_at)
        self._send(self._synchronizer.add_first(stamp_of(message), first) if self._role else [(first, None)])

    def _on_second(self, role: str, message: Any) -> None:
        self._catch_up_on_infos(role)
        self._role = self._role or self._offered_role() or role
        if role == self._role:
            self._send(self._synchronizer.add_second(stamp_of(message), message))

    def _offered_role(self) -> str:
        return next(
            (
                role
                for role, subscription in self._depth_sources.items()
                if self._settings.mode != "auto" or subscription.has_publisher()
            ),
            "",
        )

    def _send(self, pairs: list[tuple[_Received, Any]]) -> None:
        depth_camera = self._given.depth_camera(self._readings.get(""), self._readings.get("depth"))
        for (image, received_at), second in pairs:
            if second is not None:
                self._second_frame = second.header.frame_id
            frames = self._transforms.camera_frames(image.header.frame_id, self._second_frame)
            has_right = self._role == "right" and self._second_frame
            swapped = self._transforms.camera_frames(self._second_frame, image.header.frame_id) if has_right else None
            self._deliver(Arrival(image, second, self._role, self._cameras, depth_camera, frames, swapped, received_at))

    def why_silent(self) -> str:
        """A driver sends a CameraInfo with each image, and those are small enough to get through."""
        is_sent = self._lone_infos > _MOST_LONE_INFOS and time.monotonic() - self._last_info_at < 1.0
        return self.image.why_silent(is_sent)

    def _check(self) -> None:
        for subscription in self._subscriptions:
            subscription.follow()
        for role, infos in self._infos.items():
            self._catch_up_on_infos(role)
            for subscription in infos:
                subscription.rest(subscription.received > 0)
        role = self._offered_role()
        if role != self._role or time.monotonic() - self._last_image_at > _SECONDS_BETWEEN_CHECKS:
            self._send(self._synchronizer.flush())
        self._role = role

    def close(self) -> None:
        self._send(self._synchronizer.flush())
        self._node.destroy_timer(self._timer)
        for subscription in self._subscriptions:
            subscription.close()
