"""Tells a folder's layout by what it holds."""

from __future__ import annotations

from pathlib import Path

from beblid_ros.formats.datasets.euroc import open_euroc
from beblid_ros.formats.datasets.kitti import KITTI_FOLDERS, open_kitti
from beblid_ros.formats.datasets.listing import evenly_timed, listed_recording
from beblid_ros.formats.datasets.tum import open_tum
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.inputs import InputSettings


def open_folder(path: Path, settings: InputSettings) -> Recording | None:
    for root in (path, path / "mav0"):
        if (root / "cam0" / "data.csv").is_file():
            return open_euroc(path, root, settings)
    if (path / "rgb.txt").is_file():
        return open_tum(path, settings)
    for folders in KITTI_FOLDERS:
        if (path / folders[0]).is_dir():
            return open_kitti(path, folders, settings)
    files = list_pictures(path)
    return listed_recording(path, "images", settings, evenly_timed(files, settings.fps)) if files else None
