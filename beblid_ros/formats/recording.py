"""What every input becomes: a stream of shots, with what is known about them."""

from __future__ import annotations

import dataclasses
import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import BeblidError
from beblid_ros.features.camera import Camera
from beblid_ros.formats.pairing import Pairer
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.settings import Settings, setting


@dataclasses.dataclass(frozen=True)
class CameraSettings(Settings):
    """Shared by the live node and the replay."""

    mode: str = setting(
        "auto", "Which partner to use. `auto` takes the one that is there.", choices=("auto", "mono", "stereo", "rgbd")
    )
    calibration: str = setting("", "Calibration file, used in place of CameraInfo. It may hold both cameras.")
    right_calibration: str = setting("", "The right camera's calibration file, if it has its own.")
    rectified: str = setting(
        "auto",
        "Whether images are already rectified. `auto` looks for `rect` in the topic.",
        choices=("auto", "always", "never"),
    )
    mask: str = setting("", "Image file that is black where no keypoints may lie.")
    sync_ms: float = setting(20.0, "Most that a partner's stamp may differ. Never over half a frame period.", (0, 1000))


@dataclasses.dataclass(frozen=True)
class InputSettings(CameraSettings):
    topic: str = setting("", "A bag's image topic.")
    right_topic: str = setting("", "A bag's right image topic.")
    depth_topic: str = setting("", "A bag's registered depth topic.")
    truth: str = setting("", "Ground truth: a TUM, KITTI or EuRoC file, a pose or odometry topic, or /tf[:FRAME].")
    fps: float = setting(10.0, "Frame rate of images that have no stamps.", (0.5, 10_000))


@dataclasses.dataclass(frozen=True)
class Shot:
    """One moment's images. `image` is None if it could not be decoded, and `problems` then says why."""

    stamp_ns: int
    image: np.ndarray | None
    right: np.ndarray | None = None
    depth: np.ndarray | None = None
    encoding: str = ""
    cameras: tuple[Camera, ...] = ()
    problems: tuple[str, ...] = ()


@dataclasses.dataclass
class Recording:
    """`partner` is `right`, `depth` or empty. `truth_is_camera` says that the truth is the optical frame's own pose."""

    name: str
    kind: str
    shots: Callable[[], Iterator[Shot]]
    frame_count: int | None
    partner: str = ""
    cameras: tuple[Camera, ...] = ()
    depth_scale: float = 0.001
    truth: Trajectory | None = None
    truth_is_camera: bool = True
    frame_id: str = "camera_optical_frame"
    topics: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)


class Pending(NamedTuple):
    """An image that is not decoded yet. Streams merge by `order`, and pair by stamp."""

    order: int
    stamp_ns: int
    decode: Callable[[], np.ndarray]
    encoding: str = ""
    cameras: tuple[Camera, ...] = ()


def chosen_partner(mode: str, has_right: bool, has_depth: bool) -> str:
    if mode == "auto":
        return "right" if has_right else "depth" if has_depth else ""
    partner = {"mono": "", "stereo": "right", "rgbd": "depth"}[mode]
    if partner and not {"right": has_right, "depth": has_depth}[partner]:
        raise BeblidError(f"mode is {mode}, but the input has no {partner} images that belong to its camera")
    return partner


def decoded(image: Pending, partner: Pending | None, role: str) -> Shot:
    try:
        shot = Shot(image.stamp_ns, image.decode(), encoding=image.encoding, cameras=image.cameras)
    except BeblidError as error:
        return Shot(image.stamp_ns, None, problems=(f"frame skipped: {error}",))
    try:
        if role and partner is None:
            raise BeblidError("none has this stamp")
        pixels = partner.decode() if partner else None
    except BeblidError as error:
        return dataclasses.replace(shot, problems=(f"no {role} image: {error}",))
    return dataclasses.replace(shot, right=pixels) if role == "right" else dataclasses.replace(shot, depth=pixels)


def paired_shots(images: Iterable[Pending], partners: Iterable[Pending], role: str, sync_ms: float) -> Iterator[Shot]:
    """Pair and decode as the live node does."""
    if not role:
        yield from (decoded(image, None, "") for image in images)
        return
    pairer: Pairer[Pending, Pending] = Pairer(round(sync_ms * 1e6))
    streams = ((item, pairer.add_leader) for item in images), ((item, pairer.add_partner) for item in partners)
    for item, add in heapq.merge(*streams, key=lambda entry: entry[0].order):
        yield from (decoded(*pair, role) for pair in add(item.stamp_ns, item))
    yield from (decoded(*pair, role) for pair in pairer.flush())
