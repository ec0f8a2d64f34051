"""Finding a bag's IMU, and reading it."""

from __future__ import annotations

import os
import shlex
from collections import Counter

import numpy as np

from beblid_ros.errors import FileError, InputError
from beblid_ros.formats.bags.bag import Bag, deserialize
from beblid_ros.formats.bags.topics import IMU_KIND, Topic, Topics
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.imu import read_imu
from beblid_ros.formats.messages.tf import TransformTree
from beblid_ros.geometry.imu import Imu

_OTHER_CLOCK_NS = 10**9


def _sources(topics: Topics) -> list[list[Topic]]:
    """Return each IMU's topic, or those of its gyroscope and accelerometer where a RealSense keeps them apart."""
    every = {topic.name: topic for topic in topics.of_kind(IMU_KIND)}
    apart = [
        [topic, every[other]]
        for name, topic in every.items()
        if (other := name.replace("gyro", "accel")) in every and other != name
    ]
    return [[topic] for topic in every.values() if not any(topic in pair for pair in apart)] + apart


def imu_topics(topics: Topics, wanted: str, image: Topic) -> list[Topic]:
    """With `auto`, take the IMU whose name is nearest to the camera's."""
    sources = _sources(topics)
    if wanted != "auto":
        topic = topics.named(wanted, [IMU_KIND], "IMU")
        return next(source for source in sources if topic in source)
    if not sources:
        raise FileError(f"the bag has no sensor_msgs/Imu topic. {topics.summary()}")

    def rank(source: list[Topic]) -> tuple[int, int]:
        return len(os.path.commonprefix([source[0].name.split("/"), image.name.split("/")])), -len(source)

    nearest = [source for source in sources if rank(source) == max(map(rank, sources))]
    if len({source[0].name.rpartition("/")[0] or source[0].name for source in nearest}) > 1:
        flags = " or ".join(f"--imu {shlex.quote(source[0].name)}" for source in nearest)
        raise FileError(f"the bag has {len(nearest)} IMUs. Choose one: {flags}")
    # MAVROS's `data` has coarse stamps and a stale acceleration. Elsewhere, `data_raw` may lack the calibration.
    wants_raw = "mavros" in nearest[0][0].name
    return max(nearest, key=lambda source: (source[0].name.endswith("raw") == wants_raw, source[0].count))


def _read(bag: Bag, topic: Topic, is_whole: bool) -> ImuLog:
    """Its samples are due when they were logged."""
    stamps, readings, logged, problems = [], [], {}, Counter[str]()
    for raw in bag.messages(lambda name: name == topic.name):
        if raw.topic != topic.name:
            continue
        try:
            message = deserialize(raw)
            vectors = message.angular_velocity, message.linear_acceleration
            stamps.append((read_imu(message).stamp_ns if is_whole else stamp_of(message)) or raw.log_time_ns)
        except InputError as error:
            problems[str(error)] += 1
            continue
        readings.append([number for vector in vectors for number in (vector.x, vector.y, vector.z)])
        logged[stamps[-1]] = raw.log_time_ns
    notes = [f"{topic.name}: {count} x {problem}" for problem, count in problems.most_common(1)]
    if notes and not stamps:
        raise FileError(notes[0])
    bag.notes += notes
    log = ImuLog.of(stamps, readings, topic.name, bag.notes)
    return log._replace(due_ns=np.array([logged[stamp] for stamp in log.stamps_ns.tolist()], np.int64))


def read_bag_imu(bag: Bag, source: list[Topic], image: Topic, tree: TransformTree, optical_frame: str) -> ImuLog:
    log, *others = (_read(bag, topic, len(source) == 1) for topic in source)
    for other in others:
        order, epoch = np.argsort(other.stamps_ns), log.stamps_ns[0]
        for axis in range(3, 6):
            known = other.stamps_ns[order] - epoch, other.readings[order, axis]
            log.readings[:, axis] = np.interp(log.stamps_ns - epoch, *known)
    # Stamps say best where a sample belongs, unless they are on another clock than the camera's.
    first_ns = (stamp_of(image.sample) if image.sample else 0) or image.first_logged_ns
    by_arrival = log.due_ns + (first_ns - image.first_logged_ns)
    is_one_clock = abs(np.median(by_arrival - log.stamps_ns)) < _OTHER_CLOCK_NS
    # A bag that a script has written one topic after another says nothing by its arrivals.
    is_one_clock = is_one_clock or not by_arrival[0] - _OTHER_CLOCK_NS < first_ns < by_arrival[-1]
    frame_id = source[0].frame_id
    return log._replace(
        due_ns=log.stamps_ns if is_one_clock else by_arrival,
        imu=Imu(tree.imu_in_optical(frame_id, optical_frame)),
        frame_id=frame_id or log.frame_id,
    )
