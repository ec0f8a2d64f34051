"""What every input becomes: a stream of image sets, with what is known about them."""

from __future__ import annotations

import dataclasses
import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import BeblidError
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.messages.synchronizer import Synchronizer
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.image_set import ImageSet

# How far a frame may be out of order.
_HELD_FRAMES, _LATEST_NS = 10, 1_000_000_000


@dataclasses.dataclass
class Recording:
    """`depth_source` is `right`, `depth` or empty. With `truth_is_camera`, the truth is the optical frame's.

    The cameras are those of the first image set. `findings` are what live nodes said of the rig while it was played.
    `find_imu` is there if it has an IMU. If that is used, `imu` has its pose in the left optical frame, and the image
    sets have its samples. `images` are the left ones' stamps and files, where it has such.
    """

    name: str
    kind: str
    image_sets: Callable[[], Iterator[ImageSet]]
    frame_count: int | None
    depth_source: str = ""
    cameras: tuple[Camera, ...] = ()
    depth_scale: float = 0.001
    truth: Trajectory | None = None
    truth_is_camera: bool = True
    frame_id: str = "camera_optical_frame"
    topics: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    other_cameras: tuple[Camera, ...] = ()
    depth_camera: Camera | None = None
    settings: CameraSettings = CameraSettings()
    findings: list[Finding] = dataclasses.field(default_factory=list)
    find_imu: Callable[[], ImuLog] | None = None
    imu: Imu | None = None
    imu_frame_id: str = ""
    images: Sequence[tuple[int, Path]] = ()
    chosen: Cameras = Cameras()

    def use_imu(self, log: ImuLog) -> None:
        image_sets, self.imu, self.imu_frame_id = self.image_sets, log.imu, log.frame_id
        self.image_sets = lambda: log.among(image_sets())

    @property
    def has_odometry(self) -> bool:
        return bool(self.depth_source or self.imu)

    def truth_or_nan(self, stamp_ns: int, number: int) -> np.ndarray:
        pose = self.truth.at(stamp_ns, number) if self.truth else None
        return np.full((4, 4), np.nan) if pose is None else pose

    def use(self, chosen: Cameras) -> None:
        self.notes[:] = [note for note in self.notes if note not in self.chosen.notes]
        self.chosen, self.cameras, self.other_cameras = chosen, chosen.cameras, chosen.others
        self.notes += [note for note in chosen.notes if note not in self.notes]

    def first_image_set(self) -> ImageSet | None:
        return next((image_set for image_set in self.image_sets() if image_set.image is not None), None)


class Pending(NamedTuple):
    """An image that is not decoded yet. Streams merge by `order`, and pair by stamp."""

    order: int
    stamp_ns: int
    decode: Callable[[], np.ndarray]
    encoding: str = ""


def may_hold_two_views(settings: CameraSettings) -> bool:
    """Stereo needs no right images if the frames may be split."""
    return settings.split != "never" and (settings.split != "auto" or bool(settings.calibration))


def in_order_of_time(images: Iterable[Pending]) -> Iterator[Pending]:
    """Put a frame that was recorded a little late in its place. A jump back in time, as in a loop, stays one."""
    held: list[Pending] = []
    released = None
    for image in images:
        stamps = [other.stamp_ns for other in held]
        if stamps and image.stamp_ns <= stamps[-1]:
            late = image.stamp_ns not in stamps and stamps[-1] - image.stamp_ns < _LATEST_NS
            if not late or (released is not None and image.stamp_ns <= released):
                yield from held
                held, released = [], None
        orders = sorted(other.order for other in (*held, image))
        held = sorted((*held, image), key=lambda other: other.stamp_ns)
        held = [other._replace(order=order) for other, order in zip(held, orders)]
        if len(held) > _HELD_FRAMES:
            released = held[0].stamp_ns
            yield held.pop(0)
    yield from held


def chosen_depth_source(settings: CameraSettings, has_right: bool, has_depth: bool) -> str:
    mode = settings.mode
    if mode == "stereo" and not has_right and may_hold_two_views(settings):
        return ""
    if mode == "auto":
        return "right" if has_right else "depth" if has_depth else ""
    source = {"mono": "", "stereo": "right", "rgbd": "depth"}[mode]
    if source and not {"right": has_right, "depth": has_depth}[source]:
        raise BeblidError(f"mode is {mode}, but the input has no {source} images that belong to its camera")
    return source


def decoded(image: Pending, second: Pending | None, role: str) -> ImageSet:
    try:
        image_set = ImageSet(image.stamp_ns, image.decode(), encoding=image.encoding)
    except BeblidError as error:
        return ImageSet(image.stamp_ns, None, problems=(f"frame skipped: {error}",))
    try:
        if role and second is None:
            raise BeblidError("none has this stamp")
        pixels = second.decode() if second else None
    except BeblidError as error:
        return dataclasses.replace(image_set, problems=(f"no {role} image: {error}",))
    return (
        dataclasses.replace(image_set, right=pixels)
        if role == "right"
        else dataclasses.replace(image_set, depth=pixels)
    )


def paired_image_sets(
    images: Iterable[Pending], seconds: Iterable[Pending], role: str, sync_ms: float
) -> Iterator[ImageSet]:
    """Pair and decode as the live node does."""
    if not role:
        yield from (decoded(image, None, "") for image in images)
        return
    synchronizer: Synchronizer[Pending, Pending] = Synchronizer(round(sync_ms * 1e6))
    streams = ((item, synchronizer.add_first) for item in images), ((item, synchronizer.add_second) for item in seconds)
    for item, add in heapq.merge(*streams, key=lambda entry: entry[0].order):
        yield from (decoded(*pair, role) for pair in add(item.stamp_ns, item))
    yield from (decoded(*pair, role) for pair in synchronizer.flush())
