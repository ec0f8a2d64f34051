"""What the layouts share: lists of image files with their times."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from beblid_ros.errors import FileError
from beblid_ros.formats.pictures import read_picture
from beblid_ros.formats.recording import Pending, Recording, chosen_depth_source, paired_image_sets
from beblid_ros.formats.trajectories import Trajectory, parse_stamp, read_trajectory, table_rows
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.stream import ImageSet


class TimedFile(NamedTuple):
    stamp_ns: int
    path: Path


Listing = Sequence[TimedFile]


def listed_recording(
    path: Path, kind: str, settings: InputSettings, images: Listing, right: Listing = (), depth: Listing = ()
) -> Recording:
    role = chosen_depth_source(settings.mode, bool(right), bool(depth))

    def pending(listing: Listing) -> Iterator[Pending]:
        return (Pending(stamp, stamp, partial(read_picture, file)) for stamp, file in listing)

    def image_sets() -> Iterator[ImageSet]:
        return paired_image_sets(pending(images), pending(right if role == "right" else depth), role, settings.sync_ms)

    return Recording(str(path), kind, image_sets, len(images), role)


def read_listing(index: Path, folder: Path) -> Listing:
    """Read rows of stamp and file name."""
    if not index.is_file():
        return []
    rows = []
    for number, cells in table_rows(index):
        if len(cells) != 2:
            raise FileError(f"{index}, line {number} must hold a time and a file name")
        rows.append(TimedFile(parse_stamp(cells[0], f"{index}, line {number}"), folder / cells[1].replace("\\", "/")))
    return rows


def first_truth(settings: InputSettings, *paths: Path) -> Trajectory | None:
    return None if settings.truth else next((read_trajectory(path) for path in paths if path.is_file()), None)


def evenly_timed(files: Sequence[Path], fps: float) -> Listing:
    return [TimedFile(round(number * 1e9 / fps), file) for number, file in enumerate(files)]
