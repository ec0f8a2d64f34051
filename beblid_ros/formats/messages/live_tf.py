"""A running robot's TF tree, whose moving links are kept for a few seconds."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import TransformTree, pose_of
from beblid_ros.odometry.pose_history import PoseHistory


class LiveTree(TransformTree):
    """A link that is both static and moving counts as static. A look-up raises if a moving link is no pose."""

    def __init__(self) -> None:
        super().__init__()
        self._recent: dict[str, PoseHistory] = {}

    def follow(self, transform: Any) -> None:
        child = transform.child_frame_id.lstrip("/")
        if child not in self._fixed:
            self._parents[child] = transform.header.frame_id.lstrip("/")
            if child not in self._recent:
                self._recent[child] = PoseHistory(pose_of)
            self._recent[child].add(stamp_of(transform), transform)

    def fixed_chain(self, frame: str) -> list[str]:
        """Return a frame, and the ancestors that static links alone lead up to."""
        chain = self._chain(frame)
        return chain[: next((at for at, link in enumerate(chain) if link not in self._fixed), len(chain)) + 1]

    def with_twins(self, ending: str) -> list[str]:
        """Return the frames that have a static child of their own name with this ending."""
        return sorted(parent for child, parent in self._parents.items() if child == parent + ending)

    def ancestors(self, frame: str) -> list[str]:
        return self._chain(frame)[1:]

    def joints(self, target: str, source: str) -> dict[str, PoseHistory] | None:
        """Return the moving links between two frames by their child frames, or None if nothing joins the two."""
        up, down = self._chain(target), self._chain(source)
        if up[-1] != down[-1]:
            return None
        return {link: self._recent[link] for link in set(up) ^ set(down) if link not in self._fixed}

    def at(self, target: str, source: str, stamp_ns: int) -> np.ndarray | None:
        """Return target_from_source."""
        if (joints := self.joints(target, source)) is None:
            return None
        return self._joined(target, source, self._fixed | {link: moves.at(stamp_ns) for link, moves in joints.items()})

    def imu_in_optical(self, imu: str, camera: str) -> np.ndarray | None:
        if own := self._recent.get(imu.lstrip("/")):
            self.moving = {imu.lstrip("/"): [(own.stamps[-1], own.at(own.stamps[-1]))]}
        return super().imu_in_optical(imu, camera)
