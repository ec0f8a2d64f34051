"""feature_node's publishers. None does any work without a subscriber."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from sensor_msgs.msg import Image, PointCloud, PointCloud2
from std_msgs.msg import Bool

from beblid_ros.features.gray import to_gray
from beblid_ros.formats.messages import rtabmap, vins
from beblid_ros.formats.messages.clouds import match_records
from beblid_ros.formats.messages.vins_tracks import VinsTracks
from beblid_ros.nodes.common.features import Features
from beblid_ros.nodes.common.handover import Outlet
from beblid_ros.nodes.common.messages import cloud_message, filled, image_message, info_messages
from beblid_ros.settings.nodes import FeatureNodeSettings
from beblid_ros.tracking.drawing import draw_tracks
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.stream import ImageSet

_VINS_MESSAGES = {"vins_mono/feature": vins.mono_message, "vins_fusion/feature": vins.fusion_message}


def _rtabmap_messages() -> Any:
    try:
        return importlib.import_module("rtabmap_msgs.msg")
    except ImportError:
        return None


class FeatureOutput:
    """Publishers are reliable, which serves subscribers of either kind."""

    def __init__(self, node: Any) -> None:
        self._rtabmap = _rtabmap_messages()
        kinds = {"features": PointCloud2, "matches": PointCloud2, "debug_image": Image, "vins/restart": Bool}
        kinds |= dict.fromkeys(_VINS_MESSAGES, PointCloud)
        kinds |= {"rgbd_image": self._rtabmap.RGBDImage} if self._rtabmap else {}
        self._publishers = {
            topic: node.create_publisher(kind, topic, 2 if "image" in topic else 10) for topic, kind in kinds.items()
        }
        self._publishers["features"] = Outlet(self._publishers["features"])
        self._vins = VinsTracks()

    def publish(
        self, header: Any, image_set: ImageSet, frame: Frame, settings: FeatureNodeSettings, is_busy: bool
    ) -> None:
        """Unless this thread `is_busy`, it also runs the nodes of this process that take `features`."""
        assert image_set.image is not None
        wanted = {
            topic: publisher.publish
            for topic, publisher in self._publishers.items()
            if publisher.get_subscription_count()
        }
        features = Features(header, frame)
        if "features" in wanted:
            wanted["features"](features, features.message, at_once=not is_busy)
        if wanted.keys() & {"matches", "debug_image"}:
            matches = match_records(
                frame.matches, frame.inliers, features.records, frame.train_pixels, frame.train_stamp_ns
            )
        if "matches" in wanted:
            wanted["matches"](cloud_message(header, matches))
        self._feed_vins(wanted, frame, header.frame_id, settings)
        has_depths = image_set.cameras and (image_set.right is not None or image_set.depth is not None)
        # Given no keypoints, RTAB-Map extracts its own, fixes its dictionary at their size, and then refuses ours.
        if "rgbd_image" in wanted and has_depths and len(frame.keypoints):
            wanted["rgbd_image"](self._rgbd_image(header, image_set, frame, settings.depth_scale))
        if "debug_image" in wanted:
            wanted["debug_image"](
                image_message(header, draw_tracks(image_set.image, features.records, matches, frame.masked))
            )

    def _feed_vins(self, wanted: dict[str, Any], frame: Frame, frame_id: str, settings: FeatureNodeSettings) -> None:
        if self._vins.advance(frame) and "vins/restart" in wanted:
            wanted["vins/restart"](Bool(data=True))
        topics = wanted.keys() & _VINS_MESSAGES.keys()
        observations = self._vins.observations(settings.vins_features, settings.vins_hz) if topics else None
        if observations is not None:
            for topic in topics:
                wanted[topic](_VINS_MESSAGES[topic](observations, frame.stamp_ns, frame_id))

    def _rgbd_image(self, header: Any, image_set: ImageSet, frame: Frame, depth_scale: float) -> Any:
        """For stereo, RTAB-Map takes the right image and its CameraInfo in place of the depth's."""
        gray = to_gray(image_set.image)
        if image_set.depth is None:
            second, infos = to_gray(image_set.right), info_messages(header, image_set.cameras, gray.shape)
        else:
            second = image_set.depth * np.float32(depth_scale) if image_set.depth.dtype.kind == "u" else image_set.depth
            infos = info_messages(header, image_set.cameras[:1], gray.shape)
        message = self._rtabmap.RGBDImage(header=header, rgb_camera_info=infos[0], depth_camera_info=infos[-1])
        message.rgb, message.depth = image_message(header, gray), image_message(header, second)
        return filled(message, rtabmap.feature_fields(frame, self._rtabmap))
