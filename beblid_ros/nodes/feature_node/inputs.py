"""feature_node's subscriptions: images, right or depth images and calibrations in, matched sets out."""

from __future__ import annotations

import dataclasses
import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from beblid_ros.errors import InputError
from beblid_ros.formats.calibration import load_cameras
from beblid_ros.formats.messages.camera_info import camera_from_info, is_rectified
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.images import UnknownEncodingError, decode_any, encoding_of
from beblid_ros.formats.messages.synchronizer import Synchronizer
from beblid_ros.formats.recording import Pending, decoded
from beblid_ros.geometry.camera import Camera
from beblid_ros.nodes.common.health import Health
from beblid_ros.nodes.common.subscription import AdaptiveSubscription, steady_timer
from beblid_ros.settings.nodes import FeatureNodeSettings
from beblid_ros.tracking.stream import ImageSet

# The settings that the subscriptions are made from.
INPUT_SETTINGS = {"mode", "calibration", "right_calibration", "rectified", "sync_ms", "compressed", "reliability"}
_DEPTH_SOURCES = {"auto": ("right", "depth"), "mono": (), "stereo": ("right",), "rgbd": ("depth",)}
_SECONDS_BETWEEN_CHECKS = 0.25


def _decode(message: Any) -> np.ndarray:
    try:
        return decode_any(message)
    except UnknownEncodingError as unknown:
        try:
            return importlib.import_module("cv_bridge").CvBridge().imgmsg_to_cv2(message, "mono8")
        except Exception as error:  # cv_bridge is missing, built for another NumPy, or does not know it either.
            raise InputError(f"{unknown}, and cv_bridge could not help ({type(error).__name__})") from error


@dataclasses.dataclass(frozen=True)
class Arrival:
    """Messages that belong together. They are decoded only if their turn comes."""

    image: Any
    second: Any
    role: str
    cameras: tuple[Camera, ...]
    received_at: float

    def image_set(self) -> ImageSet:
        image = Pending(0, stamp_of(self.image), partial(_decode, self.image), encoding_of(self.image), self.cameras)
        return decoded(image, self.second and Pending(0, 0, partial(_decode, self.second)), self.role)


def cameras_from_files(node: Any, settings: FeatureNodeSettings) -> tuple[Camera, ...]:
    rectified = is_rectified(settings.rectified, node.resolve_topic_name("image"))
    return (
        load_cameras(settings.calibration, settings.right_calibration, rectified=rectified)
        if settings.calibration
        else ()
    )


class CameraInput:
    def __init__(
        self, node: Any, settings: FeatureNodeSettings, deliver: Callable[[Arrival], None], health: Health
    ) -> None:
        self._node, self._settings, self._deliver, self._health = node, settings, deliver, health
        self._from_files = cameras_from_files(node, settings)
        self._from_topics: list[Camera | None] = [None, None]
        self._last_infos: list[Any] = [None, None]
        self._synchronizer: Synchronizer[tuple[Any, float], Any] = Synchronizer(round(settings.sync_ms * 1e6))
        self._role, self._last_image_at = "", 0.0
        self._subscriptions: list[AdaptiveSubscription] = []
        roles = _DEPTH_SOURCES[settings.mode]
        # Subscriptions are served in this order, so a calibration that came with an image is seen before it.
        for side, prefix in enumerate(() if self._from_files else ("", "right/")[: 1 + ("right" in roles)]):
            self._subscribe_to_info(side, prefix)
        self._depth_sources = {role: self._subscribe(f"{role}/image", partial(self._on_second, role)) for role in roles}
        self.image = self._subscribe("image", self._on_image)
        self._timer = steady_timer(node, _SECONDS_BETWEEN_CHECKS, self._check)

    def _subscribe(self, topic: str, callback: Callable[[Any], None]) -> AdaptiveSubscription:
        kind, name = Image, self._node.resolve_topic_name(topic)
        if self._settings.compressed or name.endswith(("/compressed", "/compressedDepth")):
            kind = CompressedImage
            if not name.endswith(("/compressed", "/compressedDepth")):
                topic = name + ("/compressedDepth" if topic.startswith("depth") else "/compressed")
        self._subscriptions.append(AdaptiveSubscription(self._node, kind, topic, callback, self._settings.reliability))
        return self._subscriptions[-1]

    def _subscribe_to_info(self, side: int, prefix: str) -> None:
        """Unless camera_info is remapped, it is also looked for beside the image topic, as image_transport does."""
        image, topics = self._node.resolve_topic_name(prefix + "image"), [prefix + "camera_info"]
        beside = image.removesuffix("/compressed").rpartition("/")[0] + "/camera_info"
        if (
            beside
            != self._node.resolve_topic_name(topics[0])
            == self._node.resolve_topic_name(topics[0], only_expand=True)
        ):
            topics.append(beside)
        on_info = partial(self._on_info, side, is_rectified(self._settings.rectified, image))
        self._subscriptions += [
            AdaptiveSubscription(self._node, CameraInfo, topic, on_info, latched=True) for topic in topics
        ]

    def _on_info(self, side: int, rectified: bool, info: Any) -> None:
        content = (info.width, info.height, info.distortion_model, info.binning_x, info.binning_y, info.roi)
        content += tuple(bytes(matrix) for matrix in (info.d, info.k, info.r, info.p))
        if content != self._last_infos[side]:
            self._last_infos[side] = content
            try:
                self._from_topics[side] = camera_from_info(info, rectified)
            except InputError as error:
                self._from_topics[side] = None
                self._health.complain(f"CameraInfo ignored: {error}")

    def _on_image(self, message: Any) -> None:
        self._health.heard()
        self._last_image_at = time.monotonic()
        self._role = self._role or self._offered_role()
        first = message, self._last_image_at
        self._send(self._synchronizer.add_first(stamp_of(message), first) if self._role else [(first, None)])

    def _on_second(self, role: str, message: Any) -> None:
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

    def _send(self, pairs: list[tuple[tuple[Any, float], Any]]) -> None:
        left, right = self._from_topics
        cameras = self._from_files or ((left, right) if left and right else (left,) if left else ())
        for (image, received_at), second in pairs:
            self._deliver(Arrival(image, second, self._role, cameras, received_at))

    def _check(self) -> None:
        for subscription in self._subscriptions:
            subscription.follow()
        role = self._offered_role()
        if role != self._role or time.monotonic() - self._last_image_at > _SECONDS_BETWEEN_CHECKS:
            self._send(self._synchronizer.flush())
        self._role = role

    def close(self) -> None:
        self._send(self._synchronizer.flush())
        self._node.destroy_timer(self._timer)
        for subscription in self._subscriptions:
            subscription.close()
