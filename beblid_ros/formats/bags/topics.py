"""Finding the camera, its right or depth images and the ground truth among a bag's topics."""

from __future__ import annotations

import dataclasses
import os
import re
import shlex
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from beblid_ros.errors import FileError, InputError, suggestion
from beblid_ros.formats.bags.bag import Bag, deserialize
from beblid_ros.formats.messages.images import decode_any, encoding_of
from beblid_ros.formats.messages.transports import (
    READABLE,
    UNREADABLE,
    base_topic,
    cannot_decode,
    transport_of,
    unpack_zstd,
)
from beblid_ros.formats.messages.video import VIDEO_KINDS, codec_of

IMAGE_KINDS = ("sensor_msgs/Image", "sensor_msgs/CompressedImage", *VIDEO_KINDS)
INFO_KIND = "sensor_msgs/CameraInfo"
IMU_KIND = "sensor_msgs/Imu"
TF_KINDS = ("tf2_msgs/TFMessage", "tf/tfMessage")
POSE_KINDS = (
    "geometry_msgs/PoseStamped",
    "geometry_msgs/PoseWithCovarianceStamped",
    "geometry_msgs/TransformStamped",
    "nav_msgs/Odometry",
)
_SIDES = (
    ("left", "right"),
    ("cam0", "cam1"),
    ("infra1", "infra2"),
    ("fisheye1", "fisheye2"),
    ("image_0", "image_1"),
    ("image_00", "image_01"),
    ("image_02", "image_03"),
)
# What image_proc makes of one camera, in the order of preference.
_STAGES = ("image_raw", "image_mono", "image_color", "image_rect", "image_rect_color")
# A copy with fewer frames than this share of the best copy's has dropped too many.
_ENOUGH_FRAMES = 0.9


@dataclasses.dataclass(eq=False)
class Topic:
    """`sample` is the first readable message of an image, CameraInfo or IMU topic."""

    name: str
    kind: str
    first_logged_ns: int = 0
    count: int = 0
    sample: Any = None

    @property
    def base(self) -> str:
        return base_topic(self.name)

    @property
    def frame_id(self) -> str:
        return self.sample.header.frame_id.lstrip("/") if self.sample else ""

    @cached_property
    def codec(self) -> str:
        """The decoder of a video stream, or nothing for frames that stand alone."""
        return codec_of(self.sample) if self.sample else ""

    @cached_property
    def bits(self) -> int:
        """Bits a pixel of the decoded sample, or 0 if it cannot be decoded."""
        try:
            return 8 if self.codec else 8 * decode_any(self.sample).itemsize if self.sample else 0
        except InputError:
            return 0

    @cached_property
    def is_depth(self) -> bool:
        encoding = encoding_of(self.sample).lower() if self.sample else ""
        if encoding.strip() == "zstd" and self.bits:
            encoding = unpack_zstd(bytes(self.sample.data)).encoding.lower()
        # A depth camera's colour and infrared topics may have `depth` in their names too.
        return bool(re.search("16uc1|32fc1|depth", encoding)) or ("depth" in self.name.lower() and self.bits > 8)


def _best_copy(copies: list[Topic]) -> Topic:
    """Choose among one stream's transports. Some hold nothing of use: depth as JPEG, or colour as compressedDepth."""
    if len(copies) > 1:
        copies = [topic for topic in copies if topic.bits] or copies
        copies = [topic for topic in copies if topic.is_depth and topic.bits > 8] or copies
    most, transports = max(topic.count for topic in copies), ("", *READABLE, *UNREADABLE)
    whole = (topic for topic in copies if topic.count >= _ENOUGH_FRAMES * most)
    return min(whole, key=lambda topic: (bool(topic.codec), transports.index(transport_of(topic.name))))


def _video_codec(topic: Topic) -> str:
    by_kind = re.search("theora|ffmpeg|compressedvideo", topic.kind.lower())
    transport = transport_of(topic.name)
    return (
        transport if transport in UNREADABLE else by_kind[0].replace("compressedvideo", "foxglove") if by_kind else ""
    )


class Topics:
    def __init__(self, bag: Bag) -> None:
        self.all: dict[str, Topic] = {}
        for raw in bag.messages(lambda name: name not in self.all or self._needs_sample(self.all[name])):
            topic = self.all.setdefault(raw.topic, Topic(raw.topic, raw.kind, raw.log_time_ns))
            topic.count += 1
            if self._needs_sample(topic):
                try:
                    topic.sample = deserialize(raw)
                except InputError:
                    continue

    @staticmethod
    def _needs_sample(topic: Topic) -> bool:
        return topic.sample is None and topic.kind in (*IMAGE_KINDS, INFO_KIND, IMU_KIND)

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

    @cached_property
    def images(self) -> list[Topic]:
        """One topic for each stream of images, however many transports it was recorded in."""
        streams: dict[str, list[Topic]] = {}
        for topic in self.of_kind(*IMAGE_KINDS):
            streams.setdefault(topic.base, []).append(topic)
        return [_best_copy(copies) for copies in streams.values()]

    def unreadable(self) -> list[str]:
        """Name the streams that are there only in a transport that we cannot decode."""
        readable = {topic.base for topic in self.images}
        lost = [topic for _, topic in sorted(self.all.items()) if topic.base not in readable]
        return [f"{topic.name}: {cannot_decode(codec)}" for topic in lost if (codec := _video_codec(topic))]

    def image_named(self, name: str) -> Topic:
        """A raw topic's name stands for its best copy, if it was not recorded itself."""
        name = name.lstrip("/")
        if not any(topic.name.lstrip("/") == name for topic in self.of_kind(*IMAGE_KINDS)):
            if copy := next((topic for topic in self.images if topic.base.lstrip("/") == name), None):
                return copy
            for topic in self.all.values():
                if name in (topic.name.lstrip("/"), topic.base.lstrip("/")) and (codec := _video_codec(topic)):
                    raise FileError(f"{topic.name}: {cannot_decode(codec)}")
        return self.named(name if name in self.all else "/" + name, IMAGE_KINDS, "image")

    def others_like(self, pattern: str) -> list[str]:
        """Describe the topics of types that we do not read, whose name or type fits a pattern."""
        known = (*IMAGE_KINDS, INFO_KIND, IMU_KIND, *TF_KINDS, *POSE_KINDS)
        return [
            f"{name} ({topic.kind})"
            for name, topic in sorted(self.all.items())
            if topic.kind not in known
            and not re.search(
                "std_msgs/(String|Bool)|rcl_interfaces|dynamic_reconfigure|diagnostic|Info|Metadata|Extrinsics",
                topic.kind,
            )
            and re.search(pattern, f"{name} {re.sub('(?<=[a-z])(?=[A-Z])', ' ', topic.kind)}".lower())
        ]

    def static_tf(self) -> list[Topic]:
        return [topic for topic in self.of_kind(*TF_KINDS) if "static" in topic.name]

    def right_of(self, left: Topic) -> Topic | None:
        names = [left.base.replace(a, b) for a, b in _SIDES if a in left.base]
        names.append(re.sub(r"(image[^/]*)$", r"right/\1", left.base))
        return next((topic for name in names for topic in self.images if topic.base == name != left.base), None)

    def camera(self) -> Topic | None:
        """Return the only camera. A right camera, a depth image or another stage of image_proc is no rival."""
        images = [topic for topic in self.images if not topic.is_depth] or self.images
        rights = [self.right_of(topic) for topic in images]
        images = [topic for topic in images if not any(topic is right for right in rights)]
        folders, _, stages = zip(*(topic.base.rpartition("/") for topic in images)) if images else ((), (), ())
        if len(set(folders)) == 1 and set(stages) <= set(_STAGES):
            return images[stages.index(min(stages, key=_STAGES.index))]
        if len(images) > 1:
            flags = ", ".join(f"--topic {shlex.quote(topic.name)} ({topic.count} frames)" for topic in images)
            raise FileError(f"the bag has {len(images)} cameras. Choose one: {flags}")
        return images[0] if images else None

    def info_of(self, image: Topic) -> Topic | None:
        """Return the CameraInfo topic that is nearer to this image topic than to any other."""

        def closeness(info: Topic, other: Topic) -> tuple[int, int]:
            ours, theirs = info.name.split("/")[:-1], other.base.split("/")[:-1]
            shared = len(os.path.commonprefix([ours, theirs]))
            return shared, 2 * shared - len(ours) - len(theirs)

        infos = [
            info
            for info in self.of_kind(INFO_KIND)
            if all(closeness(info, image) >= closeness(info, other) for other in self.images)
            and closeness(info, image)[1] >= -2
        ]
        return max(infos, key=lambda info: closeness(info, image), default=None)

    def depths_of(self, image: Topic) -> list[Topic]:
        """Return the depth topics that fit an image best, going by frame, name and intrinsics."""

        def focal(topic: Topic) -> float | None:
            info = self.info_of(topic)
            if info is None or info.sample is None:
                return None
            # As a share of the width, since registered depth may be decimated.
            return float((info.sample.k if hasattr(info.sample, "k") else info.sample.K)[0]) / (info.sample.width or 1)

        def fit(depth: Topic) -> int:
            """3 for the image's own view, 2 for one that is called so, 1 for one that TF may place, and 0."""
            ours, theirs = focal(image), focal(depth)
            same_focal = not ours or not theirs or abs(theirs / ours - 1) < 0.01
            if same_focal and depth.frame_id == image.frame_id:
                return 3
            if same_focal and re.search("aligned|registered", depth.name):
                return 2
            return int(bool(ours and theirs and self.static_tf()))

        depths = [topic for topic in self.images if image.sample and topic.base != image.base and topic.is_depth]
        best = max(map(fit, depths), default=0)
        return [depth for depth in depths if fit(depth) == best > 0]
