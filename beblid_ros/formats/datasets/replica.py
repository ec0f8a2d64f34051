"""Replica's scenes as iMAP and NICE-SLAM rendered them, and as Semantic-NeRF and vMAP did."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import beside, first_size, listed_recording, timed_by_name
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import Camera
from beblid_ros.settings.inputs import InputSettings

# NICE-SLAM spreads ten metres over 16 bits.
_NICE_SLAM_SCALE, _MILLIMETRES = 10 / 65535, 0.001


def open_replica(path: Path, settings: InputSettings) -> Recording | None:
    whole = path.resolve()
    scene = whole.parent if whole.name == "results" and (whole.parent / "traj.txt").is_file() else whole
    if (scene / "traj_w_c.txt").is_file():
        colour, depth = (list_pictures(scene / name) for name in ("rgb", "depth"))
        truth, scale = scene / "traj_w_c.txt", _MILLIMETRES
    else:
        files = list_pictures(scene / "results")
        colour, depth = ([file for file in files if file.name.startswith(name)] for name in ("frame", "depth"))
        truth, scale = scene / "traj.txt", _NICE_SLAM_SCALE
    if not colour:
        return None
    images = timed_by_name(colour, settings)
    recording = listed_recording(path, "Replica", settings, images, depth=beside(images, depth, settings))

    def find() -> Cameras:
        stated = first_file(scene / "cam_params.json", scene.parent / "cam_params.json")
        found, size = usual_cameras(path, settings), first_size(images)
        if found.cameras or stated or size is None:
            return found if found.cameras else cameras_in([stated], settings)
        camera = Camera(size[0] / 2, size[0] / 2, (size[0] - 1) / 2, (size[1] - 1) / 2, size=size)
        note = f"used Replica's usual calibration: 90 degrees across, and {1 / scale:g} units of depth a metre"
        return Cameras((camera,), notes=(*found.notes, note))

    recording.depth_scale = scale
    calibrate(recording, settings, find)
    set_truth(recording, settings, first_file(truth), np.eye(4), by_number=True)
    return recording
