"""One moment's images, and what their source says about the rig."""

from __future__ import annotations

import dataclasses
import re

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import ImuSample


@dataclasses.dataclass(frozen=True)
class TfFrames:
    """The `frame_id` of the image and of its right or depth image, and what /tf_static says about them.

    `axes` is `optical` or `body` (x forward, z up) where TF or the name settles it. A body frame may have an
    `optical` one beside it. `image_from_second` is a flat 4x4 between the two cameras' optical frames.
    """

    image: str = ""
    second: str = ""
    axes: str = ""
    optical: str = ""
    image_from_second: tuple[float, ...] | None = None


def named_as_body(frame: str) -> bool:
    """By REP 103 and 105, a link has x forward, and a camera's other frame has `optical` in its name."""
    return "optical" not in frame.lower() and bool(re.search(r"(\b|_)link(\b|_|\d)|base_footprint", frame.lower()))


@dataclasses.dataclass(frozen=True)
class ImageSet:
    """`image` is None if it could not be decoded, and `problems` then says why.

    `other_cameras` would be right if the images were rectified instead of raw, or the reverse. `imu` has the samples
    that came since the last image set.
    """

    stamp_ns: int
    image: np.ndarray | None
    right: np.ndarray | None = None
    depth: np.ndarray | None = None
    encoding: str = ""
    cameras: tuple[Camera, ...] = ()
    problems: tuple[str, ...] = ()
    other_cameras: tuple[Camera, ...] = ()
    depth_camera: Camera | None = None
    frames: TfFrames = TfFrames()
    imu: tuple[ImuSample, ...] = ()

    @property
    def pixels(self) -> np.ndarray:
        """The image of a set that has one."""
        assert self.image is not None
        return self.image
