"""What the layouts share: lists of image files with their times."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.pictures import read_depth, read_picture
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, paired_image_sets
from beblid_ros.formats.tables import NUMBER, in_nanoseconds, stamps_of, table_rows
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.image_set import ImageSet

# Numbers in names are times if they are this far apart, in nanoseconds.
_SHORTEST_STEP, _LONGEST_STEP = 10**5, 10**9


class TimedFile(NamedTuple):
    stamp_ns: int
    path: Path


Listing = Sequence[TimedFile]


def listed_recording(
    path: Path,
    kind: str,
    settings: InputSettings,
    images: Listing,
    right: Listing = (),
    depth: Listing = (),
    read_depth: Callable[[Path], np.ndarray] = read_depth,
) -> Recording:
    role = chosen_depth_source(settings, bool(right), bool(depth))

    def pending(listing: Listing, read: Callable[[Path], np.ndarray]) -> Iterator[Pending]:
        in_order = sorted(listing, key=lambda file: file.stamp_ns)
        return (Pending(stamp, stamp, partial(read, file)) for stamp, file in in_order)

    def image_sets() -> Iterator[ImageSet]:
        seconds = pending(right, read_picture) if role == "right" else pending(depth, read_depth)
        return paired_image_sets(pending(images, read_picture), seconds, role, settings.sync_ms)

    recording = Recording(str(path), kind, image_sets, len(images), role, images=images)
    if role == "right" and depth and settings.mode == "auto":
        recording.notes.append("there is depth too, which was not used. Pass --mode rgbd for it in place of stereo")
    return recording


def first_size(images: Listing) -> tuple[int, int] | None:
    """Return the width and height of the first image that can be read."""
    for _, file in images:
        with contextlib.suppress(FileError):
            height, width = read_picture(file).shape
            return width, height
    return None


def file_in(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


def read_listing(index: Path, folder: Path) -> Listing:
    """Read rows of a time and a file name, which numbers such as an exposure may follow."""
    rows = list(table_rows(index)) if index.is_file() else []
    for line, cells in rows:
        if len(cells) < 2 or re.fullmatch(NUMBER, cells[1]) or not all(re.fullmatch(NUMBER, c) for c in cells[2:]):
            raise FileError(f"{index}, line {line} must hold a time and a file name")
    return [TimedFile(stamp, file_in(folder, row.cells[1])) for stamp, row in zip(stamps_of(rows, index), rows)]


def _numbers_in_names(files: Sequence[Path]) -> list[Decimal] | None:
    """Return the one number in which the names differ, if there is one."""
    stems = [file.stem for file in files]
    prefix = os.path.commonprefix(stems).rstrip("0123456789.")
    suffix = os.path.commonprefix([stem[::-1] for stem in stems]).rstrip("0123456789.")
    numbers = [stem[len(prefix) : len(stem) - len(suffix)].strip(".") for stem in stems]
    if not all(re.fullmatch(r"[0-9]{1,19}(\.[0-9]+)?", number) for number in numbers):
        return None
    readings = [list(map(Decimal, numbers))]
    parts = [number.partition(".") for number in numbers]
    if max(len(fraction) for _, _, fraction in parts) == 9:
        # A script that joins a stamp's seconds and nanoseconds drops the leading zeros, not the trailing ones.
        readings.append([Decimal(f"{whole}.{fraction:0>9}") for whole, _, fraction in parts])
    steadiest = min(readings, key=lambda times: np.std(np.diff(sorted(times)).astype(float)))
    return steadiest if len(set(steadiest)) == len(steadiest) else None


def timed_by_name(files: Sequence[Path], settings: InputSettings) -> Listing:
    """Take names that are times for the stamps. Other files are played at `fps`, in the order of their numbers."""
    numbers = _numbers_in_names(files) if len(files) > 1 else None
    if numbers:
        files, numbers = [file for _, file in sorted(zip(numbers, files))], sorted(numbers)
        stamps = in_nanoseconds(numbers)
        are_times = numbers[-1] > 10**8 or any(number % 1 for number in numbers)
        steady = stamps[-1] < 9e18 and _SHORTEST_STEP <= np.median(np.diff(stamps)) <= _LONGEST_STEP
        if are_times and steady and "fps" not in settings.given():
            return list(map(TimedFile, stamps, files))
    return [TimedFile(round(number * 1e9 / settings.fps), file) for number, file in enumerate(files)]


def beside(images: Listing, others: Sequence[Path], settings: InputSettings) -> Listing:
    """Time the right or depth images. By name where they can be, so that a missing file does not shift the rest."""

    def by_names(key: Callable[[Path], str]) -> Listing:
        named = {key(file): file for file in others}
        paired = [TimedFile(stamp, named[key(file)]) for stamp, file in images if key(file) in named]
        return paired if len(named) == len(others) and 2 * len(paired) >= min(len(images), len(others)) else []

    own = timed_by_name(others, settings)
    by_own_times = own if own and own[0].stamp_ns and images and images[0].stamp_ns else []
    return (
        by_names(lambda file: file.stem)
        or by_own_times
        or by_names(lambda file: "".join(re.findall(r"[0-9]+", file.stem)[-1:]))
        or [TimedFile(image.stamp_ns, other.path) for image, other in zip(images, own)]
    )
