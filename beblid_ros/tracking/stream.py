"""Hands image sets to a front end, the same way live and offline."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.frontend import FrontEnd


@dataclasses.dataclass(frozen=True)
class ImageSet:
    """One moment's images. `image` is None if it could not be decoded, and `problems` then says why."""

    stamp_ns: int
    image: np.ndarray | None
    right: np.ndarray | None = None
    depth: np.ndarray | None = None
    encoding: str = ""
    cameras: tuple[Camera, ...] = ()
    problems: tuple[str, ...] = ()


class CameraStream:
    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self._encoding = front_end, ""

    def process(self, image_set: ImageSet) -> Frame:
        assert image_set.image is not None
        if image_set.encoding != self._encoding:
            self._encoding = image_set.encoding
            self.front_end.reset()
        self.front_end.set_cameras(*(image_set.cameras or (None,)))
        return self.front_end.process(image_set.image, image_set.stamp_ns, right=image_set.right, depth=image_set.depth)
