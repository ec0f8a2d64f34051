"""Hands shots to a front end, the same way live and offline."""

from __future__ import annotations

from beblid_ros.features.frame import Frame
from beblid_ros.features.frontend import FrontEnd
from beblid_ros.formats.recording import Shot


class Feed:
    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end, self._encoding = front_end, ""

    def process(self, shot: Shot) -> Frame:
        assert shot.image is not None
        if shot.encoding != self._encoding:
            self._encoding = shot.encoding
            self.front_end.reset()
        self.front_end.set_cameras(*(shot.cameras or (None,)))
        return self.front_end.process(shot.image, shot.stamp_ns, right=shot.right, depth=shot.depth)
