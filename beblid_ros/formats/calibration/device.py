"""A maker's file describes a whole device: several sensors, each at several sizes. This picks the ones in use."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError, suggestion
from beblid_ros.formats.calibration.values import Calibration, Size, Wanted

_COLOUR = r"colou?r|rgb"


class Stream(NamedTuple):
    """One sensor, or a pair that it leads. `topics` is a pattern, and `at` returns nothing for a size that it lacks.

    `sizes` are those that the file names, the usual one first.
    """

    topics: str
    sizes: tuple[Size, ...]
    at: Callable[[Size], Calibration | None]

    @staticmethod
    def of(topics: str, modes: Mapping[Size, Calibration], usual: Size) -> Stream:
        return Stream(topics, tuple(sorted(modes, key=lambda size: size != usual)), modes.get)


def split_selection(path: str | Path) -> tuple[Path, Wanted]:
    """Read FILE:STREAM, FILE:WIDTHxHEIGHT or FILE:STREAM:WIDTHxHEIGHT. A file of that whole name comes first."""
    found = re.fullmatch(r"(.+?)(?::([A-Za-z]\w*))?(?::(\d+)x(\d+))?", str(path))
    if not found or Path(path).exists() or not Path(found[1]).is_file():
        return Path(path), Wanted()
    return Path(found[1]), Wanted(found[2] or "", (int(found[3]), int(found[4])) if found[3] else None)


def _stream_name(streams: Mapping[str, Stream], wanted: Wanted) -> tuple[str, bool]:
    """Return a stream's name, and whether that is more than a guess."""
    if wanted.stream:
        if wanted.stream.lower() not in streams:
            raise InputError(f"it has no stream '{wanted.stream}'. {suggestion(wanted.stream, streams)}")
        return wanted.stream.lower(), True
    # The last part that names a sensor counts: /left_robot/color/image is the colour camera.
    for part in reversed(wanted.topic.lower().split("/")):
        if name := next((name for name, stream in streams.items() if re.search(stream.topics, part)), ""):
            return name, True
    pairs = [name for name, stream in streams.items() if len(_usual(stream).raw) == 2]
    if wanted.is_pair and pairs:
        return pairs[0], True
    colour = next((name for name in streams if re.fullmatch(_COLOUR, name)), "")
    return colour or next(iter(streams)), not colour or len(streams) == 1


def _usual(stream: Stream) -> Calibration:
    calibration = stream.at(stream.sizes[0])
    assert calibration is not None
    return calibration


def _chosen(streams: Mapping[str, Stream], wanted: Wanted) -> Calibration:
    name, is_sure = _stream_name(streams, wanted)
    calibration, notes = _usual(streams[name]), []
    if wanted.size:
        width, height = wanted.size
        if whole := streams[name].at(wanted.size):
            calibration = whole
        elif halved := _of_two_views(streams, name if is_sure else "", width, height):
            return halved
        else:
            sizes = ", ".join("{}x{}".format(*size) for size in streams[name].sizes)
            notes.append(f"the calibration has no {name} camera of {width}x{height}, only of {sizes}")
    if not is_sure:
        others = " or ".join(f"FILE:{other}" for other in streams if other != name)
        notes.append(f"took the calibration's {name} camera. If the images are another's, name the file as {others}")
    return dataclasses.replace(calibration, notes=(*calibration.notes, *notes))


def _of_two_views(streams: Mapping[str, Stream], name: str, width: int, height: int) -> Calibration | None:
    stream = streams[name or _stream_name(streams, Wanted(is_pair=True))[0]]
    halves = (stream.at(size) for size in ((width // 2, height), (width, height // 2)))
    return next((half for half in halves if half and len(half.raw) == 2), None)


def device_calibration(streams: Mapping[str, Stream], imu_pose: np.ndarray | None = None) -> Calibration:
    """Return the usual camera, with the means to pick another. All poses, and the IMU's, are in one frame."""
    streams = {name: stream for name, stream in streams.items() if stream.sizes}
    if not streams:
        raise InputError("it has no calibrated camera")

    def pick(wanted: Wanted) -> Calibration:
        return dataclasses.replace(_chosen(streams, wanted), pick=pick, imu_pose=imu_pose)

    return pick(Wanted())


def narrowed(calibration: Calibration, selection: Wanted) -> Calibration:
    """Hold a device's calibration to the stream and the size that the user named."""
    whole = calibration.pick
    if selection == Wanted():
        return calibration
    if whole is None:
        raise InputError("only a maker's file of a whole device takes a stream or a size after its name")

    def pick(wanted: Wanted) -> Calibration:
        chosen = whole(wanted._replace(stream=selection.stream or wanted.stream, size=selection.size or wanted.size))
        return dataclasses.replace(chosen, pick=pick)

    calibration = pick(Wanted())
    if selection.size not in (None, calibration.raw[0].size):
        raise InputError(calibration.notes[0] if calibration.notes else "name the size of one view")
    return calibration
