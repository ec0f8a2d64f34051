"""Which of a calibration's cameras took the images, and whether those are raw or rectified."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.calibration.values import Calibration, Size, Wanted
from beblid_ros.formats.messages.camera_info import Readings, is_rectified
from beblid_ros.formats.messages.transports import base_topic
from beblid_ros.geometry.camera import Camera, central_focal_length, left_from_right, placed

# A calibration that was made on rectified images bends them by less than this share of their radius.
_SLIGHT_DISTORTION = 0.02


class Cameras(NamedTuple):
    """One camera or a pair. `others` are the same if the images were rectified instead of raw, or the reverse.

    With `refit`, they are a guess until the images show which of a device's cameras they are.
    """

    cameras: tuple[Camera, ...] = ()
    others: tuple[Camera, ...] = ()
    notes: tuple[str, ...] = ()
    depth_scale: float | None = None
    refit: Callable[[Size, bool], Cameras] | None = None

    def fitting(self, image: np.ndarray | None, is_pair: bool) -> Cameras:
        """Return the cameras that took an image, which has a right one if `is_pair`."""
        return self.refit((image.shape[1], image.shape[0]), is_pair) if self.refit and image is not None else self

    @staticmethod
    def of(sides: Sequence[Readings | None]) -> Cameras:
        """Take each side's CameraInfo. A right one is of no use without the left."""
        known = [side for side in sides if side] if sides and sides[0] else []
        return Cameras(tuple(side.said for side in known), tuple(side.other for side in known))


def joined(left: Calibration, right: Calibration) -> Calibration:
    """Return the pair of two files. If the second holds a pair itself, its right camera is meant."""
    rectified = (left.rectified[0], right.rectified[:2][-1]) if left.rectified and right.rectified else ()
    notes = tuple(dict.fromkeys(left.notes + right.notes))
    raw = left.raw[0], right.raw[:2][-1]

    def pick(wanted: Wanted) -> Calibration:
        sides = (side.pick(wanted._replace(is_pair=True)) if side.pick else side for side in (left, right))
        return joined(*sides)

    return dataclasses.replace(
        left, raw=raw, rectified=rectified, topics=(), notes=notes, pick=pick if left.pick or right.pick else None
    )


def _is_distorted(camera: Camera) -> bool:
    rays = np.array([[camera.cx, 0.0], [0.0, camera.cy]]) / central_focal_length(camera)
    radii = np.linalg.norm(camera.project(rays) - (camera.cx, camera.cy), axis=1)
    expected = camera.cx, camera.cy * camera.fy / camera.fx
    return not np.allclose(radii, np.abs(expected), rtol=_SLIGHT_DISTORTION)


def _numbers(calibration: Calibration, topics: Sequence[str], first: int) -> tuple[list[int], bool]:
    """Return which cameras to use, and whether the file names their topics."""
    theirs = [base_topic(topic).strip("/") for topic in calibration.topics]
    named = [theirs.index(name) for topic in topics if (name := base_topic(topic).strip("/")) and name in theirs]
    if named and len(set(named)) == len(topics) and len(set(theirs)) == len(theirs):
        return (named if len(named) == 2 or named[0] % 2 else [named[0], named[0] + 1]), True
    first = first if first < len(calibration.raw) else 0
    return ([first] if first % 2 else [first, first + 1]), False


def choose_cameras(
    calibration: Calibration, path: str | Path, rectified: str, topics: Sequence[str] = (), first: int = 0
) -> Cameras:
    """`rectified` is the setting, and `topics` those of the images. `first` numbers the left camera in a larger rig."""
    if (pick := calibration.pick) is None:
        return _of_rig(calibration, path, rectified, topics, first)

    @lru_cache(maxsize=8)
    def refit(size: Size | None, is_pair: bool) -> Cameras:
        return _of_rig(pick(Wanted("", size, topics[0] if topics else "", is_pair)), path, rectified, topics, 0)

    return refit(None, len(topics) == 2)._replace(refit=refit)


def _of_rig(calibration: Calibration, path: str | Path, rectified: str, topics: Sequence[str], first: int) -> Cameras:
    numbers, named = _numbers(calibration, topics, first)
    raw, ideal = (tuple(side[n] for n in numbers if n < len(side)) for side in (calibration.raw, calibration.rectified))
    notes, topic = calibration.notes, topics[0] if topics else ""
    if len(calibration.raw) > 2 and calibration.topics and not named:
        notes += (f"{Path(path).name} has {len(calibration.raw)} cameras and none on these topics: took the first",)
    wanted = is_rectified(rectified, topic) or (rectified == "auto" and calibration.usually_rectified)
    if wanted and ideal:
        return Cameras(ideal, raw, notes, calibration.depth_scale)
    # Some drivers offer rectified images only, and people calibrate on those.
    if wanted and not named and _is_distorted(raw[0]):
        if rectified == "always":
            raise FileError(f"{path} describes raw images only. Use the raw ones, or set rectified to never")
        notes += (
            f"{topic} is named as rectified, but {Path(path).name} has a distorted lens, which was used. "
            "If it was calibrated on the raw topic, use that topic. If on this one, set rectified to never",
        )
    return Cameras(raw, ideal, notes, calibration.depth_scale)


def _merged(left: tuple[Camera, ...], right: tuple[Camera, ...], found: tuple[Camera, ...]) -> tuple[Camera, ...]:
    if right:
        return (found[0], right[-1]) if found else ()
    if len(left) == 1 and len(found) == 2:
        return found if left[0] == found[0] else (left[0], placed(left[0], found[1], left_from_right(*found)))
    return left


def overridden(found: Cameras, given: Cameras, right_only: bool) -> Cameras:
    """A file that the user gave replaces the cameras that it holds. A pair's other camera stays as it was found."""
    if not given.cameras:
        return found
    cameras, others = (
        _merged((), ours, theirs) if right_only else _merged(ours, (), theirs)
        for ours, theirs in ((given.cameras, found.cameras), (given.others, found.others))
    )

    def refit(size: Size, is_pair: bool) -> Cameras:
        return overridden(found, given.refit(size, is_pair) if given.refit else given, right_only)

    return given._replace(cameras=cameras, others=others, refit=refit if given.refit else None)
