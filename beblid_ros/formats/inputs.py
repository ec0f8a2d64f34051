"""Recognises an input by what it holds."""

from __future__ import annotations

import dataclasses
from pathlib import Path

from beblid_ros.errors import FileError, SettingError
from beblid_ros.formats.bags.bag import bag_files
from beblid_ros.formats.bags.recording import open_bag
from beblid_ros.formats.calibration.given import given_imu
from beblid_ros.formats.datasets.folders import open_folder
from beblid_ros.formats.datasets.scannet import open_sens
from beblid_ros.formats.datasets.video import open_video
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.unused import unused_files
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.views import calibrated_layout


def _recognise(path: Path, settings: InputSettings) -> Recording:
    if not path.is_dir() and not path.is_file():
        raise FileError(f"{path} does not exist" if not path.exists() else f"{path} is not a file or a folder")
    if path.name == "metadata.yaml":
        path = path.parent
    if path.is_dir() and not (path / "metadata.yaml").exists() and (recording := open_folder(path, settings)):
        return recording
    if path.is_file() and path.suffix.lower() == ".sens":
        return open_sens(path, settings)
    if bag_files(path):
        return open_bag(path, settings)
    if recording := open_folder(path, settings) if path.is_dir() else open_video(path, settings):
        return recording
    if path.is_dir() and len(scans := list(path.glob("*.sens"))) == 1:
        return open_sens(scans[0], settings)
    inside = [folder for folder in sorted(path.iterdir())[:200] if _holds_input(folder)] if path.is_dir() else []
    hint = f". Pass one of the folders in it, such as {inside[0]}" if inside else ""
    layouts = "EuRoC, KITTI, TUM, 7-Scenes, TartanAir, ScanNet, Replica or ETH3D"
    raise FileError(f"{path} is not a bag, a sequence of {layouts}, a folder of images or a video{hint}")


def _holds_input(folder: Path) -> bool:
    marks: tuple[str, ...] = (
        "mav0",
        "rgb.txt",
        "image_0",
        "image_00",
        "image_02",
        "metadata.yaml",
        "image_left",
        "image_lcam_front",
    )
    marks += "color", "rgb", "frames", "results", f"{folder.name}.sens"
    return folder.is_dir() and (any((folder / name).exists() for name in marks) or bool(list_pictures(folder)))


def open_recording(path: str | Path, settings: InputSettings | None = None) -> Recording:
    settings = settings or InputSettings()
    try:
        recording = _recognise(Path(path), settings)
    except OSError as error:
        raise FileError(f"cannot read {error.filename or path}: {error.strerror}") from error
    if recording.frame_count == 0:
        raise FileError(f"{path} looks like a {recording.kind} folder, but has no images")
    if recording.kind != "bag" and (settings.topic or settings.right_topic or settings.depth_topic):
        raise SettingError(f"topics belong to bags, and {path} is {recording.kind}")
    if recording.chosen.refit and (first := recording.first_image_set()):
        recording.use(recording.chosen.fitting(first.image, recording.depth_source == "right"))
    if not recording.cameras:
        recording.notes.append("there is no calibration, so results are in pixels only. Pass --calibration FILE")
    recording.settings = settings
    recording.notes += recording.truth.notes if recording.truth else ()
    recording.depth_scale = settings.given().get("depth_scale", recording.depth_scale)
    if recording.kind != "bag":
        image_sets = recording.image_sets
        recording.image_sets = lambda: (_calibrated(image_set, recording) for image_set in image_sets())
        recording.frame_id = settings.optical_frame or recording.frame_id
        recording.notes += unused_files(Path(path), recording)
    if settings.mode == "stereo" and settings.split == "auto" and not recording.depth_source:
        _require_two_views(recording)
    if settings.imu:
        _use_imu(recording, settings)
    elif settings.imu_calibration:
        raise SettingError("imu_calibration is of no use without an IMU. Pass --imu too")
    elif recording.find_imu:
        gain = "a level pose that lasts through a blackout" if recording.depth_source else "a pose from this one camera"
        recording.notes.append(f"there is an IMU, which was not used. Pass --imu for {gain}")
    return recording


def _use_imu(recording: Recording, settings: InputSettings) -> None:
    if recording.kind != "bag" and settings.imu != "auto":
        raise SettingError(f"topics belong to bags, and {recording.name} is {recording.kind}. Pass --imu auto")
    if recording.find_imu is None:
        raise FileError(
            f"{recording.name} has no IMU. Bags, EuRoC, TUM-VI, KITTI raw, ETH3D and TartanAir may have one"
        )
    if not recording.cameras:
        raise SettingError("an IMU needs a calibrated camera. Pass --calibration FILE")
    log = recording.find_imu()
    imu = given_imu(log.imu, settings.calibration, settings.imu_calibration, recording.cameras[0])
    recording.use_imu(log._replace(imu=imu))


def _require_two_views(recording: Recording) -> None:
    first = recording.first_image_set()
    if first and not calibrated_layout(first.cameras, first.pixels.shape):
        raise SettingError(
            "mode is stereo, but the input has no right images, and its frames are not twice the calibration's size. "
            "If each holds both views, set split"
        )


def _calibrated(image_set: ImageSet, recording: Recording) -> ImageSet:
    return dataclasses.replace(
        image_set, cameras=recording.cameras, other_cameras=recording.other_cameras, depth_camera=recording.depth_camera
    )
