"""Writes bags that ROS 2 plays."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import FileError, first_line, require
from beblid_ros.formats.bags.bag import typestore
from beblid_ros.formats.messages.camera_info import info_fields
from beblid_ros.formats.messages.clouds import cloud_fields, split_stamp
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import to_quaternion


def build(kind: str, *values: Any, **fields: Any) -> Any:
    """Make a message of a type such as sensor_msgs/Image."""
    return typestore(False).types[kind.replace("/", "/msg/")](*values, **fields)


def header(stamp_ns: int, frame_id: str) -> Any:
    return build("std_msgs/Header", build("builtin_interfaces/Time", *split_stamp(stamp_ns)), frame_id)


def _position_and_rotation(kind: str, pose: np.ndarray) -> tuple[Any, Any]:
    return build(f"geometry_msgs/{kind}", *pose[:3, 3]), build("geometry_msgs/Quaternion", *to_quaternion(pose))


def pose_message(pose: np.ndarray) -> Any:
    return build("geometry_msgs/Pose", *_position_and_rotation("Point", pose))


def tf_message(stamp_ns: int, parent: str, child: str, pose: np.ndarray) -> Any:
    transform = build("geometry_msgs/Transform", *_position_and_rotation("Vector3", pose))
    return build(
        "tf2_msgs/TFMessage", [build("geometry_msgs/TransformStamped", header(stamp_ns, parent), child, transform)]
    )


def camera_infos(stamp_ns: int, frame_id: str, cameras: tuple[Camera, ...], width: int, height: int) -> list[Any]:
    roi = build("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False)
    sides = info_fields(cameras, width, height)
    return [build("sensor_msgs/CameraInfo", header(stamp_ns, frame_id), roi=roi, **fields) for fields in sides]


class BagWriter:
    def __init__(self, folder: Path, storage: str = "mcap") -> None:
        rosbag2 = require("rosbags.rosbag2", "writing bags")
        try:
            # Version 8 is the newest whose metadata Humble reads.
            self._writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
            self._writer.open()
        except (rosbag2.WriterError, OSError) as error:
            raise FileError(f"cannot write a bag at {folder}: {first_line(error)}") from error
        self._connections: dict[str, Any] = {}

    def write(self, topic: str, log_time_ns: int, message: Any) -> None:
        store, kind = typestore(False), message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(topic, kind, typestore=store)
        self._writer.write(self._connections[topic], max(log_time_ns, 0), store.serialize_cdr(message, kind))

    def write_cloud(self, topic: str, stamp_ns: int, frame_id: str, records: np.ndarray) -> None:
        fields = cloud_fields(records, typestore(False).types["sensor_msgs/msg/PointField"])
        self.write(topic, stamp_ns, build("sensor_msgs/PointCloud2", header=header(stamp_ns, frame_id), **fields))

    def close(self) -> None:
        self._writer.close()
