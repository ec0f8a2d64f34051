"""The TUM RGB-D layout and its variants: with lists, with associations, or with folders of timed names alone."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import (
    Listing,
    TimedFile,
    beside,
    file_in,
    listed_recording,
    read_listing,
    timed_by_name,
)
from beblid_ros.formats.pictures import list_depths, list_pictures, read_depth
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.tables import stamps_of, table_rows
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings

# From the TUM RGB-D benchmark's own page of camera parameters. Its third camera is undistorted.
_CAMERAS = {
    "1": Camera(517.3, 516.5, 318.6, 255.3, (0.2624, -0.9531, -0.0054, 0.0026, 1.1633), size=(640, 480)),
    "2": Camera(520.9, 521.0, 325.1, 249.7, (0.2312, -0.7849, -0.0033, -0.0001, 0.9172), size=(640, 480)),
    "3": Camera(535.4, 539.2, 320.1, 247.6, size=(640, 480)),
}
_TUM_SCALE, _MILLIMETRES = 1 / 5000, 0.001
# The median depth in metres at TUM's scale: nearer than such sensors measure, and near enough to be in doubt.
_TOO_NEAR, _DOUBTFUL = 0.4, 0.8


def _associated(index: Path) -> tuple[Listing, Listing]:
    """Read rows of time, file, time, file, with colour or depth first. Depth gets its image's time."""
    rows = list(table_rows(index))
    if odd := next((row for row in rows if len(row.cells) != 4), None):
        raise FileError(f"{index}, line {odd.line} must hold two times, each with its file name")
    colour, depth = (3, 1) if rows and "depth" in rows[0].cells[1].lower() else (1, 3)
    stamps = stamps_of(rows, index, colour - 1)
    images, depths = (
        [TimedFile(stamp, file_in(index.parent, row.cells[column])) for stamp, row in zip(stamps, rows)]
        for column in (colour, depth)
    )
    return images, depths


def _listings(path: Path, settings: InputSettings) -> tuple[Listing, Listing] | None:
    lists, associations = path / "rgb.txt", first_file(*sorted(path.glob("associat*.txt")))
    if associations and not (lists.is_file() and (path / "depth.txt").is_file()):
        return _associated(associations)
    if lists.is_file():
        if any(len(row.cells) == 4 and "depth" in " ".join(row.cells) for row in table_rows(lists)):
            return _associated(lists)
        images = read_listing(lists, path)
    elif files := next(filter(None, (list_pictures(path / name) for name in ("rgb", "color", "colour"))), None):
        images = timed_by_name(files, settings)
    else:
        return None
    return images, read_listing(path / "depth.txt", path) or beside(images, list_depths(path / "depth"), settings)


def _scale_of_own_recording(depth: Listing, notes: list[str]) -> float:
    """People who record in this layout keep TUM's 5000 units a metre, or their camera's millimetres."""
    try:
        pixels = read_depth(depth[0].path)
    except BeblidError:
        return _TUM_SCALE
    if pixels.dtype != np.uint16 or not pixels.any():
        return _TUM_SCALE
    metres = float(np.median(pixels[pixels > 0])) * _TUM_SCALE
    seen = f"at TUM's 5000 units a metre the median depth is {metres:.2f} m"
    if metres < _TOO_NEAR:
        notes.append(f"{seen}, so the unit was taken as millimetres. If it is TUM's, pass --depth-scale 0.0002")
        return _MILLIMETRES
    if metres < _DOUBTFUL:
        notes.append(f"{seen}. If its unit is millimetres, pass --depth-scale 0.001")
    return _TUM_SCALE


def open_tum(path: Path, settings: InputSettings) -> Recording | None:
    if (listings := _listings(path, settings)) is None:
        return None
    images, depth = listings
    recording = listed_recording(path, "TUM", settings, images, depth=depth)

    def find() -> Cameras:
        found, site = usual_cameras(path, settings), re.search(r"fr(?:eiburg)?([123])", path.resolve().name)
        if found.cameras or not site:
            return found
        note = f"used the benchmark's calibration of its camera {site[1]}, going by the folder's name"
        return Cameras((_CAMERAS[site[1]],), notes=(*found.notes, note))

    recording.depth_scale = 0.0
    calibrate(recording, settings, find)
    has_lists = (path / "rgb.txt").is_file() or any(path.glob("associat*.txt"))
    if not recording.depth_scale and not has_lists and images[0].path.parent.name != "rgb":
        # RealSense's tools, Open3D and ScanNet write color/ and depth/.
        recording.depth_scale = _MILLIMETRES
    elif not recording.depth_scale:
        in_doubt = recording.depth_source and "depth_scale" not in settings.given()
        recording.depth_scale = _scale_of_own_recording(depth, recording.notes) if in_doubt else _TUM_SCALE
    truth = first_file(path / "groundtruth.txt", *sorted(path.glob("*.gt.freiburg")))
    set_truth(recording, settings, truth, np.eye(4))
    return recording
