"""map to odom. By REP 105 it completes the transform that is on /tf, which a filter may own in place of the topic's."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from beblid_ros.geometry.poses import continuing, inverse
from beblid_ros.nodes.common.messages import header_message
from beblid_ros.nodes.common.robot_tf import RobotTf
from beblid_ros.odometry.floor import on_floor
from beblid_ros.settings.nodes import PlaceNodeSettings
from beblid_ros.tracking.pace import Pace

# It is dated ahead, so that a look-up at the newest odometry need not wait for it.
_AHEAD_NS, _HZ = 10**8, 50.0


class Correction:
    """`topic_frame` is that of the odometry's messages. `update` is for the thread that searches."""

    def __init__(self, tf: RobotTf, complain: Callable[[str], None]) -> None:
        self._tf, self._complain, self._pace = tf, complain, Pace()
        self.topic_frame = ""
        self.map_from_odom: np.ndarray | None = None

    def _frame_on_tf(self, base: str, map_frame: str) -> str:
        """Return the frame in which /tf moves the base, if it does."""
        above = self._tf.tree.ancestors(base)
        above = above[: above.index(map_frame)] if map_frame in above else above
        frame = self.topic_frame if self.topic_frame in above else "".join(above[-1:])
        return frame if frame and self._tf.tree.joints(frame, base) else ""

    def is_ready(self, base: str, stamp_ns: int, settings: PlaceNodeSettings) -> bool:
        frame = self._frame_on_tf(base, settings.map_frame)
        return not frame or self._tf.covers(frame, base, stamp_ns)

    def odom_on_tf(self, base: str, stamp_ns: int, settings: PlaceNodeSettings) -> tuple[bool, np.ndarray | None]:
        """Return whether /tf moves the base, and where it has it at a stamp."""
        if not (frame := self._frame_on_tf(base, settings.map_frame)):
            return False, None
        if self._tf.is_stale(frame, base, stamp_ns):
            self._complain(f"map to odom is held: /tf has no {frame} to {base} at the features' stamps")
            return True, None
        return True, self._tf.tree.at(frame, base, stamp_ns)

    def update(self, in_map: np.ndarray, in_odom: np.ndarray, settings: PlaceNodeSettings) -> None:
        if settings.planar:
            in_map, in_odom = on_floor(in_map), on_floor(in_odom)
        self.map_from_odom = continuing(in_map, in_odom) if settings.level_odom else in_map @ inverse(in_odom)

    def _child(self, base: str, settings: PlaceNodeSettings) -> str:
        return self._frame_on_tf(base, settings.map_frame) or self.topic_frame

    def send(self, base: str, stamp_ns: int, settings: PlaceNodeSettings) -> None:
        if (correction := self.map_from_odom) is None or not self._pace.is_due(stamp_ns, _HZ):
            return
        if (child := self._child(base, settings)) in ("", settings.map_frame):
            self._complain(f"no map to odom: the odometry is in the frame '{child}'. Set map_frame")
        else:
            self._tf.send(header_message(stamp_ns + _AHEAD_NS, settings.map_frame), child, correction)

    def rival(self, base: str, settings: PlaceNodeSettings) -> str:
        rival = (child := self._child(base, settings)) and self._tf.rival(settings.map_frame, child)
        return rival and f"{rival}, and a frame has one parent. Turn that off, or set publish_map_tf:=false"
