"""A tree of TF frames, and geometry_msgs poses as matrices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.poses import from_quaternion, inverse
from beblid_ros.tracking.image_set import TfFrames, named_as_body

# REP 103: a body has x forward and z up, and an optical frame z forward and y down.
BODY_FROM_OPTICAL = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]], float)
_BASE_FRAMES = ("base_link", "base_footprint")
# An axis is taken for another within 45 degrees. A link and its optical frame are within a camera's housing.
_ALIGNED, _HOUSING_METRES = 0.707, 0.08


def pose_of(message: Any) -> np.ndarray:
    """Return the pose inside any pose, odometry or transform message."""
    while inner := getattr(message, "pose", None) or getattr(message, "transform", None):
        message = inner
    t, q = (
        (message.position, message.orientation)
        if hasattr(message, "position")
        else (message.translation, message.rotation)
    )
    numbers = np.array([t.x, t.y, t.z, q.x, q.y, q.z, q.w])
    if not (np.abs(numbers) < 1e12).all() or np.linalg.norm(numbers[3:]) < 1e-6:
        raise InputError(f"a pose is not a position and a rotation: {numbers.tolist()}")
    return from_quaternion(numbers[:3], numbers[3:])


class TransformTree:
    def __init__(self) -> None:
        self._parents: dict[str, str] = {}
        self._fixed: dict[str, np.ndarray] = {}
        self.moving: dict[str, list[tuple[int, np.ndarray]]] = {}

    def add(self, transforms: Iterable[Any], static: bool) -> None:
        for transform in transforms:
            child, pose = transform.child_frame_id.lstrip("/"), pose_of(transform)
            self._parents[child] = transform.header.frame_id.lstrip("/")
            if static:
                self._fixed[child] = pose
            else:
                self.moving.setdefault(child, []).append((stamp_of(transform), pose))

    def _chain(self, frame: str) -> list[str]:
        """Return a frame and its ancestors."""
        chain = [frame.lstrip("/")]
        while chain[-1] in self._parents and self._parents[chain[-1]] not in chain:
            chain.append(self._parents[chain[-1]])
        return chain

    def knows(self, frame: str) -> bool:
        return frame.lstrip("/") in self._parents

    def fixed(self, target: str, source: str) -> np.ndarray | None:
        """Return target_from_source if static transforms join the two."""
        return self._joined(target, source, self._fixed)

    def imu_in_optical(self, imu: str, camera: str) -> np.ndarray | None:
        """Return an IMU's pose on a camera's optical axes. The IMU's own link may come on /tf, as a ZED's does."""
        own = {imu.lstrip("/"): moves[-1][1]} if (moves := self.moving.get(imu.lstrip("/"))) else {}
        # A frame that an IMU shares with the images may have either kind of axes.
        pose = self._joined(camera, imu, own | self._fixed) if imu and imu.lstrip("/") != camera.lstrip("/") else None
        return None if pose is None else inverse(self.from_optical(camera, sure=False)) @ pose

    def _joined(self, target: str, source: str, links: dict[str, np.ndarray]) -> np.ndarray | None:
        ends = []
        for frame in (target, source):
            pose = np.eye(4)
            for root in self._chain(frame):
                if root not in links:
                    break
                pose = links[root] @ pose
            ends.append((root, pose))
        return inverse(ends[0][1]) @ ends[1][1] if ends[0][0] == ends[1][0] else None

    def camera_frames(self, image: str, second: str = "") -> TfFrames:
        """Say what the static transforms know about an image's frame, and that of its right or depth image."""
        image, second = image.lstrip("/"), second.lstrip("/")
        optical = self._optical_beside(image)
        axes = "body" if optical else self._axes(image)
        pose = self.fixed(image, second) if second and second != image else None
        if pose is not None:
            ends = [self.from_optical(frame, sure=False) for frame in (image, second)]
            pose = inverse(ends[0]) @ pose @ ends[1]
        return TfFrames(image, second, axes, optical, None if pose is None else tuple(pose.ravel().tolist()))

    def from_optical(self, frame: str, sure: bool = True) -> np.ndarray:
        """Return the pose of a camera's optical axes in a frame. Unless `sure`, the frame's name may decide."""
        axes = "body" if self._optical_beside(frame) else self._axes(frame)
        return BODY_FROM_OPTICAL if axes == "body" or (not sure and not axes and named_as_body(frame)) else np.eye(4)

    def _optical_beside(self, frame: str) -> str:
        """Return the nearest optical frame that looks along this one's x axis."""
        found = []
        for other in () if "optical" in frame.lower() else self._fixed:
            pose = self.fixed(frame, other) if "optical" in other.lower() else None
            if pose is not None and np.allclose(pose[:3, :3], BODY_FROM_OPTICAL[:3, :3], atol=0.05):
                found.append((round(float(np.linalg.norm(pose[:3, 3])), 3), other))
        distance, name = min(found, default=(0.0, ""))
        return name if distance < _HOUSING_METRES else ""

    def _axes(self, frame: str) -> str:
        """On a robot's base z is up. So it is in a camera's link, and in its optical frame y is down."""
        if "optical" in frame.lower():
            return "optical"
        if frame.rpartition("/")[2] in _BASE_FRAMES:
            return "body"
        for base in self._chain(frame):
            pose = self.fixed(base, frame) if base.rpartition("/")[2] in _BASE_FRAMES else None
            if pose is not None and -pose[2, 1] > _ALIGNED:
                return "optical"
            # A camera that looks at the ceiling has z up too, but would not also have x forward.
            if pose is not None and pose[2, 2] > _ALIGNED and (named_as_body(frame) or pose[0, 0] > _ALIGNED):
                return "body"
        return ""

    def trajectory(self, frame: str) -> Trajectory | None:
        """Return a frame's motion in the root of its tree, or None if it has none."""
        links = self._chain(frame)[:-1]
        moving = {link: Trajectory.of(self.moving[link]) for link in links if link not in self._fixed}
        rows = []
        for stamp, _ in max((self.moving[link] for link in moving), key=len, default=[]):
            poses = [moving[link].at(stamp, 0) if link in moving else self._fixed[link] for link in reversed(links)]
            known = [pose for pose in poses if pose is not None]
            if len(known) == len(poses):
                rows.append((stamp, np.linalg.multi_dot([np.eye(4), *known])))
        return Trajectory.of(rows) if rows else None
