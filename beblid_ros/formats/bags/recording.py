"""A bag as a recording."""

from __future__ import annotations

import bisect
import dataclasses
import re
import shlex
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from beblid_ros.errors import FileError, InputError
from beblid_ros.formats.bags.bag import Bag, deserialize
from beblid_ros.formats.bags.imu import imu_topics, read_bag_imu
from beblid_ros.formats.bags.topics import IMU_KIND, POSE_KINDS, TF_KINDS, Topic, Topics
from beblid_ros.formats.bags.video import Packet, decode_video, require_decoder
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.given import GivenCameras, unusual_depth_scale
from beblid_ros.formats.datasets.pose_files import read_truth
from beblid_ros.formats.messages.camera_info import Readings, is_rectified, readings_of_info
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.images import decode_any, encoding_of
from beblid_ros.formats.messages.tf import TransformTree, pose_of
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, in_order_of_time, paired_image_sets
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.formats.unused import DEPTH_NAME, IMU_NAME, POSE_NAME, listed
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.image_set import ImageSet, TfFrames, named_as_body
from beblid_ros.tracking.rig_check.optical_frame import output_frame


class _Change(NamedTuple):
    stamp_ns: int
    readings: Readings


@dataclasses.dataclass
class _InfoHistory:
    """One camera's calibration over time."""

    topic: Topic | None
    rectified: bool
    changes: list[_Change] = dataclasses.field(default_factory=list)

    def add(self, message: Any) -> None:
        readings = readings_of_info(message, self.rectified)
        if readings and (not self.changes or self.changes[-1].readings != readings):
            self.changes.append(_Change(stamp_of(message), readings))

    def at(self, stamp_ns: int) -> Readings | None:
        after = bisect.bisect(self.changes, stamp_ns, key=lambda change: change.stamp_ns)
        return self.changes[max(after - 1, 0)].readings if self.changes else None


class _SmallTopics:
    """Calibrations, poses and TF, read in one pass."""

    def __init__(self, bag: Bag, infos: Sequence[_InfoHistory], others: Sequence[Topic | None]) -> None:
        self.poses: list[tuple[int, Any]] = []
        self.body, self.tree = "", TransformTree()
        names = {topic.name for topic in (*others, *(info.topic for info in infos)) if topic}
        for raw in bag.messages(names.__contains__) if names else ():
            if raw.topic not in names:
                continue
            try:
                message = deserialize(raw)
                if raw.kind in TF_KINDS:
                    self.tree.add(message.transforms, "static" in raw.topic)
                elif raw.kind in POSE_KINDS:
                    # It stays a dropout if the pose cannot be read.
                    self.poses.append((stamp_of(message) or raw.log_time_ns, np.full((4, 4), np.nan)))
                    self.poses[-1] = self.poses[-1][0], pose_of(message)
                    self.body = getattr(message, "child_frame_id", "")
                for info in infos:
                    if info.topic and info.topic.name == raw.topic:
                        info.add(message)
            except InputError as error:
                if not any(note.startswith(raw.topic) for note in bag.notes):
                    bag.notes.append(f"{raw.topic}: {error}")


def _depth_source(topics: Topics, image: Topic, settings: InputSettings, notes: list[str]) -> tuple[str, Topic | None]:
    right, depths = topics.right_of(image), topics.depths_of(image)
    if settings.depth_topic:
        right, depths = right if settings.mode == "stereo" else None, [topics.image_named(settings.depth_topic)]
    if settings.right_topic:
        right = topics.image_named(settings.right_topic)
    role = chosen_depth_source(settings, right is not None, len(depths) == 1)
    unused = [topic for topic in topics.images if topic.is_depth and topic.base != image.base]
    if not role and unused and settings.mode == "auto":
        flags = " or ".join(f"--depth-topic {shlex.quote(topic.name)}" for topic in unused)
        notes.append(f"depth was not used, as no one topic is plainly registered to the image. If one is, pass {flags}")
    if role == "right" and unused and settings.mode == "auto":
        names = listed(topic.name for topic in unused)
        notes.append(f"there is depth too ({names}), which was not used. Pass --mode rgbd for it in place of stereo")
    if not role and settings.mode == "auto":
        notes += topics.unreadable()
    return role, right if role == "right" else depths[0] if role else None


def _pose_topic(topics: Topics, wanted: str, notes: list[str]) -> Topic | None:
    if wanted:
        return topics.named(wanted.partition(":")[0], POSE_KINDS + TF_KINDS, "pose, odometry or TF")
    poses = topics.of_kind(*POSE_KINDS)
    poses = [
        topic for topic in poses if re.search(r"truth|(\b|_)gt(\b|_)|vicon|mocap|optitrack", topic.name.lower())
    ] or poses
    if len(poses) > 1:
        notes.append(
            "no ground truth was chosen. Pass " + " or ".join(f"--truth {shlex.quote(topic.name)}" for topic in poses)
        )
        return None
    return next(iter(poses or [topic for topic in topics.of_kind(*TF_KINDS) if "static" not in topic.name]), None)


def _set_truth(
    recording: Recording, small: _SmallTopics, topic: Topic, frames: TfFrames, settings: InputSettings
) -> None:
    stated = settings.optical_frame if small.tree.knows(settings.optical_frame) else ""
    camera = stated or frames.optical or frames.image
    to_optical = np.eye(4) if stated else small.tree.from_optical(camera)
    # A frame of doubtful axes is treated as any body's, whose rotation to the camera is estimated.
    trusted = bool(stated or frames.axes or not (named_as_body(camera) or settings.optical_frame))
    truth, mounting = None, None
    if topic.kind in POSE_KINDS and any(np.isfinite(pose).all() for _, pose in small.poses):
        truth, mounting = Trajectory.of(small.poses), small.tree.fixed(small.body, camera) if small.body else None
    elif topic.kind in TF_KINDS:
        frame = settings.truth.partition(":")[2] or camera
        truth, mounting = small.tree.trajectory(frame), small.tree.fixed(frame, camera)
        if truth is None and small.tree.moving:
            flags = " or ".join(f"--truth {shlex.quote(f'{topic.name}:{name}')}" for name in sorted(small.tree.moving))
            recording.notes.append(f"TF does not move the frame '{frame}'. For ground truth pass {flags}")
    if truth:
        recording.truth, recording.truth_is_camera = truth, trusted and mounting is not None
        recording.topics["truth"] = topic.name
        if mounting is not None:
            recording.truth = Trajectory(truth.stamps_ns, truth.poses @ mounting @ to_optical)


def _unread_topics(topics: Topics, recording: Recording, settings: InputSettings) -> list[str]:
    lacking = (
        ("depth", DEPTH_NAME, not recording.depth_source and settings.mode == "auto", "images"),
        ("an IMU", f"{IMU_NAME}|sensor.combined", not recording.find_imu, IMU_KIND),
        (
            "poses",
            f"{POSE_NAME}|nav_msgs/path|nav sat fix|position",
            not recording.truth,
            ", ".join(POSE_KINDS) + " or TF",
        ),
    )
    return [
        f"what looks like {what} was not used: {listed(found)}. It is read only as {kinds}"
        for what, pattern, is_lacking, kinds in lacking
        if is_lacking and (found := topics.others_like(pattern))
    ]


def _refuse(error: InputError) -> NoReturn:
    raise error


def _packets(bag: Bag, topic: Topic) -> Iterator[Packet]:
    for raw in bag.messages(lambda name: name == topic.name):
        if raw.topic == topic.name:
            try:
                message = deserialize(raw)
                yield Packet(raw.log_time_ns, stamp_of(message) or raw.log_time_ns, bytes(message.data))
            except InputError:
                yield Packet(raw.log_time_ns, raw.log_time_ns, b"")


def _pending(bag: Bag, topic: Topic | None) -> Iterator[Pending]:
    if topic is None:
        return
    if topic.codec:
        yield from decode_video(_packets(bag, topic), topic.codec, topic.name, bag.notes)
        return
    for raw in bag.messages(lambda name: name == topic.name):
        if raw.topic == topic.name:
            try:
                message = deserialize(raw)
            except InputError as error:
                yield Pending(raw.log_time_ns, raw.log_time_ns, partial(_refuse, error))
                continue
            stamp = stamp_of(message) or raw.log_time_ns
            yield Pending(raw.log_time_ns, stamp, partial(decode_any, message), encoding_of(message))


def open_bag(path: Path, settings: InputSettings) -> Recording:
    bag = Bag(path)
    topics = Topics(bag)
    image = topics.image_named(settings.topic) if settings.topic else topics.camera()
    if image is None:
        causes = topics.unreadable() or [topics.summary()]
        raise FileError(". ".join([f"{path} has no image topic", *causes, *bag.notes]))
    role, second = _depth_source(topics, image, settings, bag.notes)
    for video in (topic for topic in (image, second) if topic and topic.codec):
        require_decoder(video.codec, video.name)
    given = GivenCameras.read(settings, [image.name, *([second.name] if second and role == "right" else [])])
    left, other = (
        _InfoHistory(topic and topics.info_of(topic), bool(topic and is_rectified(settings.rectified, topic.name)))
        for topic in (image, second)
    )
    if role == "depth" and other.topic is left.topic:
        other.topic = None
    truth_is_file = bool(settings.truth) and (
        Path(settings.truth).is_file() or any(Path(settings.truth).glob("[0-9]*.txt"))
    )
    truth = None if truth_is_file else _pose_topic(topics, settings.truth, bag.notes)
    # Some drivers send the IMU's place on /tf.
    tf = topics.of_kind(*TF_KINDS) if settings.imu else topics.static_tf()
    small = _SmallTopics(bag, [] if given.complete else [left, other], [truth, *tf])
    frames = small.tree.camera_frames(image.frame_id, second.frame_id if second else "")

    def cameras_at(stamp_ns: int) -> Cameras:
        return given.over(Cameras.of([left.at(stamp_ns), other.at(stamp_ns) if role == "right" else None]))

    def image_sets() -> Iterator[ImageSet]:
        images, seconds = (in_order_of_time(_pending(bag, topic)) for topic in (image, second))
        for image_set in paired_image_sets(images, seconds, role, settings.sync_ms):
            chosen = cameras_at(image_set.stamp_ns).fitting(image_set.image, role == "right")
            depth = other.at(image_set.stamp_ns) if role == "depth" else None
            yield dataclasses.replace(
                image_set,
                cameras=chosen.cameras,
                other_cameras=chosen.others,
                depth_camera=given.depth_camera(left.at(image_set.stamp_ns), depth),
                frames=frames,
            )

    named = {"image": image, role: second}
    named |= {} if given.complete else {"camera_info": left.topic, f"{role}_camera_info": other.topic}
    recording = Recording(str(path), "bag", image_sets, image.count, role, notes=bag.notes)
    recording.topics = {name: topic.name for name, topic in named.items() if topic}
    recording.use(cameras_at(-1))
    if role == "depth" and given.chosen.depth_scale not in (None, recording.depth_scale):
        recording.depth_scale = given.chosen.depth_scale or recording.depth_scale
        if "depth_scale" not in settings.given():
            recording.notes.append(unusual_depth_scale(recording.depth_scale))
    recording.frame_id = output_frame(frames, settings.optical_frame) if image.sample else recording.frame_id
    if settings.imu:
        source = imu_topics(topics, settings.imu, image)
        recording.topics["imu"] = " + ".join(topic.name for topic in source)
    if topics.of_kind(IMU_KIND):
        camera = settings.optical_frame or frames.optical or frames.image
        recording.find_imu = lambda: read_bag_imu(bag, source, image, small.tree, camera)
    if truth:
        _set_truth(recording, small, truth, frames, settings)
    elif truth_is_file:
        recording.truth, recording.truth_is_camera = read_truth(Path(settings.truth), settings.truth_order), False
    recording.notes += _unread_topics(topics, recording, settings)
    return recording
