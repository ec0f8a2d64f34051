"""feature_node's publishers. None does any work without a subscriber."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
from sensor_msgs.msg import Image, PointCloud, PointCloud2
from std_msgs.msg import Bool

from beblid_ros.features.drawing import draw_tracks
from beblid_ros.features.frame import Frame
from beblid_ros.features.gray import to_gray
from beblid_ros.formats import rtabmap, vins
from beblid_ros.formats.clouds import frame_records
from beblid_ros.formats.recording import Shot
from beblid_ros.nodes.messages import cloud_message, filled, image_message, info_messages
from beblid_ros.nodes.settings import FeatureNodeSettings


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
        kinds |= {"vins_mono/feature": PointCloud, "vins_fusion/feature": PointCloud}
        kinds |= {"rgbd_image": self._rtabmap.RGBDImage} if self._rtabmap else {}
        self._publishers = {
            topic: node.create_publisher(kind, topic, 2 if "image" in topic else 10) for topic, kind in kinds.items()
        }
        self._vins = vins.VinsFeatures()
        self._previous: Frame | None = None

    def publish(self, header: Any, shot: Shot, frame: Frame, settings: FeatureNodeSettings) -> None:
        assert shot.image is not None
        wanted = {
            topic: publisher.publish
            for topic, publisher in self._publishers.items()
            if publisher.get_subscription_count()
        }
        previous, self._previous = self._previous, frame
        if wanted.keys() & {"features", "matches", "debug_image"}:
            features, matches = frame_records(frame)
            for topic, records in (("features", features), ("matches", matches)):
                if topic in wanted:
                    wanted[topic](cloud_message(header, records))
        if previous and frame.restarted and "vins/restart" in wanted:
            wanted["vins/restart"](Bool(data=True))
        if previous and not frame.restarted and wanted.keys() & {"vins_mono/feature", "vins_fusion/feature"}:
            rows = self._vins.rows(frame, previous, settings.vins_features)
            for topic, serialize in (
                ("vins_mono/feature", vins.mono_message),
                ("vins_fusion/feature", vins.fusion_message),
            ):
                if topic in wanted and len(rows):
                    wanted[topic](serialize(rows, frame.stamp_ns, header.frame_id))
        if "rgbd_image" in wanted and shot.cameras and (shot.right is not None or shot.depth is not None):
            wanted["rgbd_image"](self._rgbd_image(header, shot, frame, settings.depth_scale))
        if "debug_image" in wanted:
            wanted["debug_image"](image_message(header, draw_tracks(shot.image, features, matches)))

    def _rgbd_image(self, header: Any, shot: Shot, frame: Frame, depth_scale: float) -> Any:
        """For stereo, RTAB-Map takes the right image and its CameraInfo in place of the depth's."""
        gray = to_gray(shot.image)
        if shot.depth is None:
            partner, infos = to_gray(shot.right), info_messages(header, shot.cameras, gray.shape)
        else:
            partner = shot.depth * np.float32(depth_scale) if shot.depth.dtype.kind == "u" else shot.depth
            infos = info_messages(header, shot.cameras[:1], gray.shape)
        message = self._rtabmap.RGBDImage(header=header, rgb_camera_info=infos[0], depth_camera_info=infos[-1])
        message.rgb, message.depth = image_message(header, gray), image_message(header, partner)
        return filled(message, rtabmap.feature_fields(frame, self._rtabmap))
