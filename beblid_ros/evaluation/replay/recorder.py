"""A run as a ROS 2 bag that a viewer such as Foxglove shows: features, poses, TF and small images."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.evaluation.replay.runlog import Result, small_picture
from beblid_ros.formats.bags.writer import BagWriter, build, camera_infos, header, pose_message, tf_message
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import rescaled
from beblid_ros.geometry.poses import on_parent_axes
from beblid_ros.odometry.estimate import Estimate

_WORLD, _PICTURE_WIDTH = "odom", 480
# Each path repeats the whole run, so it comes seldom, and a long one is thinned.
_PATH_PERIOD_NS, _MOST_PATH_POSES = 1_000_000_000, 1000


class Recorder:
    """The world has z up, as viewers expect. Without an IMU, that is the top of the first image."""

    def __init__(self, folder: Path, recording: Recording) -> None:
        # TF cannot hold a frame without a name, which some drivers give their images.
        self._bag, self._frame_id = BagWriter(folder), recording.frame_id or Recording.frame_id
        self._world_from_ours = np.eye(4) if recording.imu else BODY_FROM_OPTICAL
        self._path: list[Any] = []
        self._poses, self._stride, self._path_ns = 0, 1, 0
        self._unsent: Any = None

    def add(self, stamp_ns: int, result: Result) -> None:
        """TF comes first, so that a viewer can place the rest."""
        if result.estimate:
            pose = self._world_from_ours @ result.estimate.pose
            self._bag.write("/tf", stamp_ns, tf_message(stamp_ns, _WORLD, self._frame_id, pose))
            self._bag.write("/odom", stamp_ns, self._odometry(stamp_ns, pose, result.estimate))
            self._extend_path(stamp_ns, pose)
        if result.image is not None:
            self._write_picture(stamp_ns, result.image, result)
        self._bag.write_cloud("/features", stamp_ns, self._frame_id, result.features)
        self._bag.write_cloud("/matches", stamp_ns, self._frame_id, result.matches)

    def _odometry(self, stamp_ns: int, pose: np.ndarray, estimate: Estimate) -> Any:
        covariance = on_parent_axes(pose, estimate.covariance).ravel()
        twist = build(
            "geometry_msgs/Twist", *(build("geometry_msgs/Vector3", *part) for part in np.split(estimate.velocity, 2))
        )
        return build(
            "nav_msgs/Odometry",
            header(stamp_ns, _WORLD),
            self._frame_id,
            build("geometry_msgs/PoseWithCovariance", pose_message(pose), covariance),
            build("geometry_msgs/TwistWithCovariance", twist, estimate.velocity_covariance.ravel()),
        )

    def _extend_path(self, stamp_ns: int, pose: np.ndarray) -> None:
        newest = build("geometry_msgs/PoseStamped", header(stamp_ns, _WORLD), pose_message(pose))
        self._unsent = build("nav_msgs/Path", newest.header, [*self._path, newest])
        if not self._path or abs(stamp_ns - self._path_ns) >= _PATH_PERIOD_NS:
            self._send_path()
        self._path += [newest] * (self._poses % self._stride == 0)
        self._poses += 1
        if len(self._path) >= _MOST_PATH_POSES:
            self._path, self._stride = self._path[::2], 2 * self._stride

    def _send_path(self) -> None:
        if path := self._unsent:
            self._unsent, self._path_ns = None, stamp_of(path)
            self._bag.write("/path", self._path_ns, path)

    def _write_picture(self, stamp_ns: int, image: np.ndarray, result: Result) -> None:
        jpeg, (width, height) = small_picture(image, result, _PICTURE_WIDTH)
        if result.camera and result.camera.size in (None, image.shape[1::-1]):
            camera = rescaled(result.camera, width / image.shape[1], height / image.shape[0], (width, height))
            self._bag.write(
                "/debug_image/camera_info", stamp_ns, *camera_infos(stamp_ns, self._frame_id, (camera,), width, height)
            )
        message = build(
            "sensor_msgs/CompressedImage", header(stamp_ns, self._frame_id), "jpeg", np.frombuffer(jpeg, np.uint8)
        )
        self._bag.write("/debug_image/compressed", stamp_ns, message)

    def close(self) -> None:
        try:
            self._send_path()
        finally:
            self._bag.close()
