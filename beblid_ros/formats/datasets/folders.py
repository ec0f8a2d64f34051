"""Tells a folder's layout by what it holds."""

from __future__ import annotations

from pathlib import Path

from beblid_ros.formats.datasets.eth3d import open_eth3d
from beblid_ros.formats.datasets.euroc import open_euroc
from beblid_ros.formats.datasets.images import open_pictures
from beblid_ros.formats.datasets.kitti import open_kitti
from beblid_ros.formats.datasets.kitti_raw import open_kitti_raw
from beblid_ros.formats.datasets.replica import open_replica
from beblid_ros.formats.datasets.scannet import open_scannet
from beblid_ros.formats.datasets.seven_scenes import open_seven_scenes
from beblid_ros.formats.datasets.tartanair import open_tartanair
from beblid_ros.formats.datasets.tum import open_tum
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.inputs import InputSettings

_LAYOUTS = (
    open_euroc,
    open_eth3d,
    open_replica,
    open_scannet,
    open_tum,
    open_tartanair,
    open_kitti_raw,
    open_kitti,
    open_seven_scenes,
    open_pictures,
)


def open_folder(path: Path, settings: InputSettings) -> Recording | None:
    return next(filter(None, (open_layout(path, settings) for open_layout in _LAYOUTS)), None)
