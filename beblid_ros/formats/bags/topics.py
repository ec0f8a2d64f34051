"""Finding the camera, its right or depth images and the ground truth among a bag's topics."""

from __future__ import annotations

import dataclasses
import os
import re
import shlex
from collections.abc import Iterable
from typing import Any

from beblid_ros.errors import FileError, InputError, suggestion
from beblid_ros.formats.bags.bag import Bag, deserialize
from beblid_ros.formats.messages.images import encoding_of

IMAGE_KINDS = ("sensor_msgs/Image", "sensor_msgs/CompressedImage")
INFO_KIND = "sensor_msgs/CameraInfo"
TF_KINDS = ("tf2_msgs/TFMessage", "tf/tfMessage")
POSE_KINDS = (
    "geometry_msgs/PoseStamped",
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
    "nav_msgs/Odometry",
)
_SIDES = (("left", "right"), ("cam0", "cam1"), ("infra1", "infra2"), ("fisheye1", "fisheye2"), ("image_0", "image_1"))


@dataclasses.dataclass(eq=False)
class Topic:
    """`sample` is the first readable message of an image or CameraInfo topic."""

    name: str
    kind: str
    count: int = 0
    sample: Any = None

    @property
    def is_depth(self) -> bool:
        encoding = encoding_of(self.sample).lower() if self.sample else ""
        # A depth camera's colour and infrared topics may have `depth` in their names too.
        return bool(re.search("16uc1|32fc1|depth", encoding)) or ("depth" in self.name.lower() and "16" in encoding)


def _plain(name: str) -> str:
    return re.sub(r"/compressed(Depth)?$", "", name)


class Topics:
    def __init__(self, bag: Bag) -> None:
        self.all: dict[str, Topic] = {}
        for raw in bag.messages(lambda name: name not in self.all or self._needs_sample(self.all[name])):
            topic = self.all.setdefault(raw.topic, Topic(raw.topic, raw.kind))
            topic.count += 1
            if self._needs_sample(topic):
                try:
                    topic.sample = deserialize(raw)
                except InputError:
                    continue

    @staticmethod
    def _needs_sample(topic: Topic) -> bool:
        return topic.sample is None and topic.kind in (*IMAGE_KINDS, INFO_KIND)

    def of_kind(self, *kinds: str) -> list[Topic]:
        return [topic for _, topic in sorted(self.all.items()) if topic.kind in kinds]

    def named(self, name: str, kinds: Iterable[str], what: str) -> Topic:
        fitting = {topic.name.lstrip("/"): topic for topic in self.of_kind(*kinds)}
        if name.lstrip("/") not in fitting:
            offer = suggestion(name, (topic.name for topic in fitting.values())) if fitting else self.summary()
            raise FileError(f"the bag has no {what} topic '{name}'. {offer}")
        return fitting[name.lstrip("/")]

    def summary(self) -> str:
        listed = [f"{topic.name} ({topic.count} x {topic.kind})" for _, topic in sorted(self.all.items())]
        total = sum(topic.count for topic in self.all.values())
        more = f" and {len(listed) - 20} more" if len(listed) > 20 else ""
        return (
            f"Its {total} messages are on {', '.join(listed[:20])}{more}"
            if listed
            else "It is empty: it holds no messages"
        )

    def right_of(self, left: Topic) -> Topic | None:
        names = [left.name.replace(a, b) for a, b in _SIDES if a in left.name]
        names.append(re.sub(r"(image[^/]*(/compressed)?)$", r"right/\1", left.name))
        return next(
            (
                self.all[name]
                for name in names
                if name != left.name and self.all.get(name) in self.of_kind(*IMAGE_KINDS)
            ),
            None,
        )

    def camera(self) -> Topic | None:
        """Return the only camera. A right camera, a depth image or a compressed copy is no rival."""
        images = self.of_kind(*IMAGE_KINDS)
        images = [topic for topic in images if _plain(topic.name) == topic.name or _plain(topic.name) not in self.all]
        images = [topic for topic in images if not topic.is_depth] or images
        rights = [self.right_of(topic) for topic in images]
        images = [topic for topic in images if not any(topic is right for right in rights)]
        if len(images) > 1:
            flags = ", ".join(f"--topic {shlex.quote(topic.name)} ({topic.count} frames)" for topic in images)
            raise FileError(f"the bag has {len(images)} cameras. Choose one: {flags}")
        return images[0] if images else None

    def info_of(self, image: Topic) -> Topic | None:
        """Return the CameraInfo topic that is nearer to this image topic than to any other."""

        def closeness(info: Topic, other: Topic) -> tuple[int, int]:
            ours, theirs = info.name.split("/")[:-1], _plain(other.name).split("/")[:-1]
            shared = len(os.path.commonprefix([ours, theirs]))
            return shared, 2 * shared - len(ours) - len(theirs)

        infos = [
            info
            for info in self.of_kind(INFO_KIND)
            if all(closeness(info, image) >= closeness(info, other) for other in self.of_kind(*IMAGE_KINDS))
            and closeness(info, image)[1] >= -2
        ]
        return max(infos, key=lambda info: closeness(info, image), default=None)

    def depths_of(self, image: Topic) -> list[Topic]:
        """Return the depth topics that are registered to an image, going by frame, name and intrinsics."""

        def focal(topic: Topic) -> float | None:
            info = self.info_of(topic)
            if info is None or info.sample is None:
                return None
            return float((info.sample.k if hasattr(info.sample, "k") else info.sample.K)[0])

        def registered(depth: Topic) -> bool:
            if re.search("aligned|registered", depth.name):
                return True
            same_frame = depth.sample.header.frame_id == image.sample.header.frame_id
            return same_frame and focal(depth) in (None, focal(image))

        depths = [topic for topic in self.of_kind(*IMAGE_KINDS) if topic is not image and topic.is_depth]
        return [depth for depth in depths if image.sample and registered(depth)]
