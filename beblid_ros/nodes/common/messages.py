"""NumPy data into rclpy messages."""

from __future__ import annotations

import array
import importlib
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from sensor_msgs.msg import CameraInfo, Image, PointCloud2, PointField
from std_msgs.msg import Header

from beblid_ros.errors import MissingDependencyError, first_line
from beblid_ros.formats.messages.camera_info import info_fields
from beblid_ros.formats.messages.clouds import cloud_fields, split_stamp
from beblid_ros.formats.messages.images import image_fields
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import to_quaternion


def px4_message_type(name: str) -> Any:
    try:
        return getattr(importlib.import_module("px4_msgs.msg"), name)
    except (ImportError, AttributeError) as error:
        raise MissingDependencyError(
            f"PX4's DDS bridge needs px4_msgs ({first_line(error)}). Build the branch of your PX4's version in this "
            "workspace, and source it"
        ) from error


def filled(message: Any, fields: dict[str, Any]) -> Any:
    """Set fields. Bytes go in as an array.array, which rclpy takes without looking at each."""
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and value.dtype == np.uint8:
            data = array.array("B")
            data.frombytes(value.data)
            setattr(message, name, data)
        else:
            setattr(message, name, value.astype(float).tolist() if isinstance(value, np.ndarray) else value)
    return message


def time_message(stamp_ns: int) -> Any:
    seconds, nanoseconds = split_stamp(stamp_ns)
    return Time(sec=seconds, nanosec=nanoseconds)


def header_message(stamp_ns: int, frame_id: str) -> Any:
    return Header(stamp=time_message(stamp_ns), frame_id=frame_id)


def cloud_message(header: Any, records: np.ndarray) -> Any:
    return filled(PointCloud2(header=header), cloud_fields(records, PointField))


def image_message(header: Any, image: np.ndarray, depth: bool = False) -> Any:
    return filled(Image(header=header), image_fields(image, depth))


def info_messages(header: Any, cameras: tuple[Camera, ...], shape: tuple[int, ...]) -> list[Any]:
    return [filled(CameraInfo(header=header), fields) for fields in info_fields(cameras, shape[1], shape[0])]


def vector_message(values: np.ndarray) -> Any:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def pose_message(pose: np.ndarray) -> Any:
    position, orientation = pose[:3, 3].tolist(), to_quaternion(pose).tolist()
    return Pose(position=Point(**dict(zip("xyz", position))), orientation=Quaternion(**dict(zip("xyzw", orientation))))


def transform_message(header: Any, child_frame: str, pose: np.ndarray) -> Any:
    link = TransformStamped(header=header, child_frame_id=child_frame)
    link.transform.translation, link.transform.rotation = vector_message(pose[:3, 3]), pose_message(pose).orientation
    return link
