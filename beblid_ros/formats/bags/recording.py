"""A bag as a recording."""

from __future__ import annotations

import bisect
import re
import shlex
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from beblid_ros.errors import FileError, InputError
from beblid_ros.formats.bags.bag import Bag, deserialize
from beblid_ros.formats.bags.topics import IMAGE_KINDS, POSE_KINDS, TF_KINDS, Topic, Topics
from beblid_ros.formats.messages.camera_info import camera_from_info, is_rectified
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.images import decode_any, encoding_of
from beblid_ros.formats.messages.tf import TransformTree, pose_of
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, paired_image_sets
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings


class _Side:
    """The small topics, read in one pass: calibrations over time, poses and TF."""

    def __init__(
        self, bag: Bag, infos: list[tuple[str, bool]], pose_topic: Topic | None, tf_topics: list[Topic]
    ) -> None:
        self._changes: list[list[tuple[int, Camera]]] = [[] for _ in infos]
        self.poses: list[tuple[int, Any]] = []
        self.body, self.tree = "", TransformTree()
        names = {name for name, _ in infos} | {topic.name for topic in (pose_topic, *tf_topics) if topic}
        for raw in bag.messages(names.__contains__) if names else ():
            try:
                message = deserialize(raw) if raw.topic in names else None
                if message is not None and raw.kind in TF_KINDS:
                    self.tree.add(message.transforms, "static" in raw.topic)
                elif message is not None and raw.kind in POSE_KINDS:
                    self.poses.append((stamp_of(message) or raw.log_time_ns, pose_of(message)))
                    self.body = getattr(message, "child_frame_id", "")
                for (name, rectified), changes in zip(infos, self._changes):
                    camera = camera_from_info(message, rectified) if name == raw.topic else None
                    if camera and (not changes or changes[-1][1] != camera):
                        changes.append((stamp_of(message), camera))
            except InputError as error:
                if not any(note.startswith(raw.topic) for note in bag.notes):
                    bag.notes.append(f"{raw.topic}: {error}")

    def cameras_at(self, stamp_ns: int) -> tuple[Camera, ...]:
        cameras = []
        for changes in self._changes:
            if not changes:
                break
            cameras.append(changes[max(bisect.bisect(changes, stamp_ns, key=lambda change: change[0]) - 1, 0)][1])
        return tuple(cameras)


def _depth_source(topics: Topics, image: Topic, settings: InputSettings, notes: list[str]) -> tuple[str, Topic | None]:
    right, depths = topics.right_of(image), topics.depths_of(image)
    if settings.depth_topic:
        right, depths = None, [topics.named(settings.depth_topic, IMAGE_KINDS, "image")]
    if settings.right_topic:
        right = topics.named(settings.right_topic, IMAGE_KINDS, "image")
    role = chosen_depth_source(settings.mode, right is not None, len(depths) == 1)
    unused = [topic for topic in topics.of_kind(*IMAGE_KINDS) if topic.is_depth and topic is not image]
    if not role and unused and settings.mode == "auto":
        flags = " or ".join(f"--depth-topic {shlex.quote(topic.name)}" for topic in unused)
        notes.append(f"depth was not used, as no one topic is plainly registered to the image. If one is, pass {flags}")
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


def _set_truth(recording: Recording, side: _Side, topic: Topic, wanted: str) -> None:
    if topic.kind in POSE_KINDS and side.poses:
        body_from_camera = side.tree.fixed(side.body, recording.frame_id) if side.body else None
        recording.truth_is_camera = body_from_camera is not None
        recording.truth = Trajectory.of(
            [(t, p if body_from_camera is None else p @ body_from_camera) for t, p in side.poses]
        )
    elif topic.kind in TF_KINDS:
        frame = wanted.partition(":")[2] or recording.frame_id
        recording.truth, recording.truth_is_camera = side.tree.trajectory(frame), frame == recording.frame_id
        if recording.truth is None and side.tree.moving:
            flags = " or ".join(f"--truth {shlex.quote(f'{topic.name}:{name}')}" for name in sorted(side.tree.moving))
            recording.notes.append(f"TF does not move the frame '{frame}'. For ground truth pass {flags}")
    if recording.truth:
        recording.topics["truth"] = topic.name


def _refuse(error: InputError) -> NoReturn:
    raise error


def _pending(bag: Bag, topic: Topic | None, side: _Side) -> Iterator[Pending]:
    if topic is None:
        return
    for raw in bag.messages(lambda name: name == topic.name):
        if raw.topic == topic.name:
            try:
                message = deserialize(raw)
            except InputError as error:
                yield Pending(raw.log_time_ns, raw.log_time_ns, partial(_refuse, error))
                continue
            stamp = stamp_of(message) or raw.log_time_ns
            yield Pending(
                raw.log_time_ns, stamp, partial(decode_any, message), encoding_of(message), side.cameras_at(stamp)
            )


def open_bag(path: Path, settings: InputSettings) -> Recording:
    bag = Bag(path)
    topics = Topics(bag)
    image = topics.named(settings.topic, IMAGE_KINDS, "image") if settings.topic else topics.camera()
    if image is None:
        raise FileError(". ".join([f"{path} has no image topic", topics.summary(), *bag.notes]))
    role, second = _depth_source(topics, image, settings, bag.notes)
    infos = []
    for camera in [] if settings.calibration else [image, second] if role == "right" else [image]:
        if camera is None or (info := topics.info_of(camera)) is None:
            break
        infos.append((info.name, is_rectified(settings.rectified, camera.name)))
    truth = (
        None if settings.truth and Path(settings.truth).is_file() else _pose_topic(topics, settings.truth, bag.notes)
    )
    tf_topics = [topic for topic in topics.of_kind(*TF_KINDS) if truth and (topic is truth or "static" in topic.name)]
    side = _Side(bag, infos, truth, tf_topics)

    recording = Recording(
        str(path),
        "bag",
        lambda: paired_image_sets(_pending(bag, image, side), _pending(bag, second, side), role, settings.sync_ms),
        image.count,
        role,
        side.cameras_at(-1),
        topics={"image": image.name, **({role: second.name} if second else {})},
        notes=bag.notes,
    )
    recording.topics.update(zip(("camera_info", "right_camera_info"), (name for name, _ in infos)))
    recording.frame_id = image.sample.header.frame_id.lstrip("/") if image.sample else recording.frame_id
    if truth:
        _set_truth(recording, side, truth, settings.truth)
    return recording
