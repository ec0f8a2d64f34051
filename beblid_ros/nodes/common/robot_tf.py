"""Where TF puts the camera on the robot, a link of our own on /tf, and who else claims that link."""

from __future__ import annotations

import importlib
import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from rclpy.qos import DurabilityPolicy, QoSProfile

from beblid_ros.errors import BeblidError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.live_tf import LiveTree
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from beblid_ros.nodes.common.messages import transform_message
from beblid_ros.nodes.common.subscription import other_publishers
from beblid_ros.settings.nodes import mount_numbers

# A moving link that is this far from a stamp says nothing of it. Another's link is forgotten after this long.
_STALE_NS, _RIVAL_SECONDS = 5 * 10**8, 2.0
_WORLD_FRAMES = ("earth", "map", "odom", "world")


class Mount(NamedTuple):
    """The camera's optical axes in the base. `joint` is their velocity against it, if they can move."""

    pose: np.ndarray
    is_known: bool = True
    joint: np.ndarray | None = None


def _stated_mount(text: str) -> Mount | None:
    if not (numbers := mount_numbers(text)):
        return None
    x, y, z, roll, pitch, yaw = numbers
    turns = [from_motion(np.array(m)) for m in ((x, y, z, 0, 0, yaw), (0, 0, 0, 0, pitch, 0), (0, 0, 0, roll, 0, 0))]
    return Mount(np.linalg.multi_dot([*turns, BODY_FROM_OPTICAL]))


def _key(transform: Any) -> tuple[str, int, float]:
    return transform.child_frame_id, stamp_of(transform), transform.transform.translation.x


class RobotTf:
    """For the executor's thread. Without tf2_msgs it says so, and sends nothing."""

    def __init__(self, node: Any, complain: Callable[[str], None], camera_mount: str = "") -> None:
        self._node, self._complain, self.tree = node, complain, LiveTree()
        self._stated, self._publisher, self._warned = _stated_mount(camera_mount), None, False
        self._fixed_mounts: dict[tuple[str, str], Mount] = {}
        self._sent = deque[tuple[str, int, float]](maxlen=200)
        self._others: dict[str, tuple[str, float]] = {}
        self._waiting = deque[tuple[float, Callable[[], bool], Callable[[], None]]]()
        try:
            kind = importlib.import_module("tf2_msgs.msg").TFMessage
        except ImportError:
            node.get_logger().warning("tf2_msgs is not installed, so there is no TF")
            return
        latched = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(kind, "/tf_static", self._on_static_transforms, latched)
        node.create_subscription(kind, "/tf", self._on_transforms, 100)
        self._publisher = node.create_publisher(kind, "/tf", 100)

    @property
    def is_available(self) -> bool:
        return self._publisher is not None

    def _on_static_transforms(self, message: Any) -> None:
        self._fixed_mounts.clear()
        for transform in message.transforms:
            try:
                self.tree.add([transform], static=True)
            except BeblidError as error:
                self._complain(f"the static transform of '{transform.child_frame_id}' is left out: {error}")

    def _on_transforms(self, message: Any) -> None:
        for transform in message.transforms:
            if _key(transform) not in reversed(self._sent):
                self._others[transform.child_frame_id.lstrip("/")] = transform.header.frame_id, time.monotonic()
                self.tree.follow(transform)
        self.serve_waiting()

    def covers(self, target: str, source: str, stamp_ns: int) -> bool:
        """Say whether there is nothing to wait for. A link that rests needs no new transform."""
        joints = self.tree.joints(target, source) or {}
        return all(moves.stamps[-1] >= stamp_ns or moves.is_resting for moves in joints.values())

    def is_stale(self, target: str, source: str, stamp_ns: int) -> bool:
        return any(
            not moves.stamps[0] - _STALE_NS <= stamp_ns <= moves.stamps[-1] + _STALE_NS and not moves.is_resting
            for moves in (self.tree.joints(target, source) or {}).values()
        )

    def when(self, is_ready: Callable[[], bool], seconds: float, action: Callable[[], None]) -> None:
        """Act in order of asking, as soon as TF is ready or the time is up. Call `serve_waiting` from time to time."""
        self._waiting.append((time.monotonic() + seconds, is_ready, action))
        self.serve_waiting()

    def serve_waiting(self) -> None:
        while self._waiting:
            deadline, is_ready, action = self._waiting.popleft()
            try:
                if time.monotonic() < deadline and not is_ready():
                    self._waiting.appendleft((deadline, is_ready, action))
                    return
                action()
            except BeblidError as error:
                self._complain(f"frame skipped: on /tf, {error}")

    def imu_in_optical(self, imu_frame: str, base: str, camera_frame: str) -> np.ndarray | None:
        if self._stated and (pose := self.tree.fixed(base, imu_frame)) is not None:
            return inverse(self._stated.pose) @ pose
        return self.tree.imu_in_optical(imu_frame, camera_frame)

    def may_learn_mount(self, base: str, camera_frame: str) -> bool:
        """Say whether the mount is unknown, and someone could still send it."""
        has_source = self._publisher and self._node.count_publishers(self._node.resolve_topic_name("/tf_static"))
        return bool(has_source) and not self._stated and self.tree.joints(base, camera_frame) is None

    def mount(self, base: str, camera_frame: str, stamp_ns: int, seconds: float = 0.0) -> Mount:
        """A joint's velocity is that of the last `seconds`."""
        if mount := self._stated or self._fixed_mounts.get((base, camera_frame)):
            return mount
        if (pose := self.tree.at(base, camera_frame, stamp_ns)) is None:
            return self._assumed_mount(base, camera_frame)
        # Features are on optical axes whatever their header says, as when they were recorded from a simulator.
        turn = self.tree.from_optical(camera_frame)
        if not np.array_equal(turn, np.eye(4)):
            text = f"'{camera_frame}' is not an optical frame: taking the camera to look along its x axis"
            self._node.get_logger().warning(text, once=True)
        if not self.tree.joints(base, camera_frame):
            return self._fixed_mounts.setdefault((base, camera_frame), Mount(pose @ turn))
        if is_stale := self.is_stale(base, camera_frame, stamp_ns):
            self._complain(f"/tf has no joint between {base} and '{camera_frame}' at the images' stamps: holding it")
        before = self.tree.at(base, camera_frame, stamp_ns - round(seconds * 1e9)) @ turn
        joint = to_motion(inverse(before) @ pose @ turn) / seconds if seconds > 0 else np.zeros(6)
        return Mount(pose @ turn, not is_stale, joint)

    def _assumed_mount(self, base: str, camera_frame: str) -> Mount:
        if not self._warned:
            self._warned = True
            self._node.get_logger().warning(
                f"/tf_static does not join {base} and '{camera_frame}': "
                f"taking the camera to sit at {base}, facing forward"
            )
        return Mount(BODY_FROM_OPTICAL, is_known=False)

    def carrier(self, parent: str, child: str) -> str:
        """Return the frame to send a child's pose by. Two parents would cut the robot's own frames off the tree."""
        own, *above = self.tree.fixed_chain(child)
        return own if not above or {parent, *_WORLD_FRAMES} & {*above} else above[-1]

    def rival(self, parent: str, child: str) -> str:
        """Say who else gives a parent to the frame that carries this child."""
        child = self.carrier(parent, child)
        if above := self.tree.fixed_chain(child)[1:]:
            return f"/tf_static already has {above[0]} to {child}"
        other, heard_at = self._others.get(child, ("", -_RIVAL_SECONDS))
        if time.monotonic() - heard_at >= _RIVAL_SECONDS:
            return ""
        names = ", ".join(other_publishers(self._node, self._node.resolve_topic_name("/tf")))
        return f"another node publishes {other} to {child} on /tf" + (f" (one of {names})" if names else "")

    def send(self, header: Any, child_frame: str, pose: np.ndarray) -> None:
        if not self._publisher:
            return
        carrier = self.carrier(header.frame_id, child_frame)
        if carrier != child_frame and (offset := self.tree.fixed(child_frame, carrier)) is not None:
            child_frame, pose = carrier, pose @ offset
        transform = transform_message(header, child_frame, pose)
        self._sent.append(_key(transform))
        self._publisher.publish(self._publisher.msg_type(transforms=[transform]))
