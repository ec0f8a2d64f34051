"""The EuRoC layout, and TUM-VI's export to it."""

from __future__ import annotations

from pathlib import Path

from beblid_ros.formats.calibration.choice import Cameras
from beblid_ros.formats.calibration.imu import with_file
from beblid_ros.formats.datasets.layout import calibrate, cameras_in, first_file, set_truth, usual_cameras
from beblid_ros.formats.datasets.listing import Listing, listed_recording, read_listing, timed_by_name
from beblid_ros.formats.imu_log import ImuLog, read_imu_table
from beblid_ros.formats.pictures import list_pictures
from beblid_ros.formats.recording import Recording
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.settings.inputs import InputSettings


def _images(camera: Path, settings: InputSettings) -> Listing:
    return read_listing(camera / "data.csv", camera / "data") or timed_by_name(list_pictures(camera / "data"), settings)


def open_euroc(path: Path, settings: InputSettings) -> Recording | None:
    roots = (
        root for root in (path, path / "mav0") if (root / "cam0/data.csv").is_file() or (root / "cam0/data").is_dir()
    )
    if (root := next(roots, None)) is None:
        return None
    recording = listed_recording(
        path, "EuRoC", settings, _images(root / "cam0", settings), _images(root / "cam1", settings)
    )
    dso = root.resolve().parent / "dso"

    def find() -> Cameras:
        if (root / "cam0/sensor.yaml").is_file():
            return cameras_in([root / name / "sensor.yaml" for name in ("cam0", "cam1")], settings)
        return cameras_in([dso / "camchain.yaml"], settings) if dso.is_dir() else usual_cameras(path, settings)

    found = calibrate(recording, settings, find)
    # The truth is the IMU's pose, and these two calibrations place each camera on the IMU.
    on_imu = found.cameras and first_file(root / "cam0/sensor.yaml", dso / "camchain.yaml")
    truth = first_file(root / "state_groundtruth_estimate0/data.csv", root / "mocap0/data.csv", dso / "gt_imu.csv")
    set_truth(recording, settings, truth, pose_of_camera(found.cameras[0]) if on_imu else None)

    def find_imu() -> ImuLog:
        imu = with_file(Imu(), on_imu, found.cameras[0]) if on_imu else Imu()
        noise = first_file(root / "imu0/sensor.yaml", dso / "imu_config.yaml")
        log = read_imu_table(root / "imu0/data.csv", recording.notes)
        return log._replace(imu=with_file(imu, noise) if noise else imu)

    recording.find_imu = find_imu if (root / "imu0/data.csv").is_file() else None
    return recording
