"""The depths that odometry_node finds for one camera's tracks."""

from __future__ import annotations

import threading
from collections import deque
from typing import Any

from sensor_msgs.msg import PointCloud2

from beblid_ros.formats.messages.clouds import landmark_depths, stamp_of
from beblid_ros.tracking.feature_frame import FeatureFrame

_KEPT, _SECONDS_TO_WAIT = 30, 0.2


class LandmarkInput:
    def __init__(self, node: Any) -> None:
        self._messages, self._changed = deque[Any](maxlen=_KEPT), threading.Condition()
        node.create_subscription(PointCloud2, "landmarks", self._on_message, _KEPT)

    def _on_message(self, message: Any) -> None:
        with self._changed:
            self._messages.append(message)
            self._changed.notify()

    def added_to(self, features: FeatureFrame) -> FeatureFrame:
        """It waits for the frame's message, once there have been any."""
        with self._changed:
            messages, stamp_ns = self._messages, features.stamp_ns
            self._changed.wait_for(lambda: not messages or stamp_of(messages[-1]) >= stamp_ns, _SECONDS_TO_WAIT)
            message = next((message for message in messages if stamp_of(message) == stamp_ns), None)
        return features.with_depths(message and landmark_depths(message, features.ids))
