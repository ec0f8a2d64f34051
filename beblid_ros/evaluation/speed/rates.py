"""The frame rate that this machine holds in each mode, on a rendered flight."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from beblid_ros.evaluation.flight import Flight
from beblid_ros.pipeline.pipeline import Pipeline
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.image_set import ImageSet

# A rate is held if this share of the frames is done before the next one comes.
IN_TIME = 0.95


class Rate(NamedTuple):
    mode: str
    mean_ms: float
    held_hz: float


def _rate(mode: str, work: Callable[[ImageSet], object], image_sets: Sequence[ImageSet]) -> Rate:
    """The first third is the start, with its checks of the rig, and does not count."""
    seconds = []
    for image_set in image_sets:
        started = time.perf_counter()
        work(image_set)
        seconds.append(time.perf_counter() - started)
    steady = seconds[len(seconds) // 3 :]
    return Rate(mode, 1e3 * float(np.mean(steady)), 1 / float(np.quantile(steady, IN_TIME)))


def _locate(pipeline: Pipeline, with_imu: bool, depths: dict[int, np.ndarray], image_set: ImageSet) -> None:
    for sample in image_set.imu if with_imu else ():
        pipeline.add_imu(*sample)
    pipeline.process(image_set.pixels, image_set.stamp_ns, image_set.right, depths[image_set.stamp_ns])


def held_rates(flight: Flight) -> Iterator[Rate]:
    """`flight` must have a right camera and an IMU."""
    recording = flight.recording()
    image_sets, imu, (left, right) = list(recording.image_sets()), recording.imu, flight.cameras
    depths = {flight.stamp_ns(number): flight.view(number)[1] for number in range(flight.frames)}
    front_end = FrontEnd(camera=left)
    yield _rate("Features of one camera", lambda one: front_end.process(one.pixels, one.stamp_ns), image_sets)
    modes = {
        "Odometry, stereo": partial(Pipeline, left, right, mode="stereo"),
        "Odometry, RGB-D": partial(Pipeline, left, mode="rgbd"),
        "Odometry, stereo and IMU": partial(Pipeline, left, right, imu, mode="stereo"),
        "Odometry, one camera and IMU": partial(Pipeline, left, None, imu, mode="mono"),
        "SLAM, stereo": partial(Pipeline, left, right, mode="stereo", places=True),
    }
    for mode, make in modes.items():
        pipeline = make()
        yield _rate(mode, partial(_locate, pipeline, pipeline.imu is not None, depths), image_sets)
