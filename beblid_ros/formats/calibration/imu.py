"""What a calibration file says of an IMU. Only a run that uses the IMU reads this, so a mistake here stops no other."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import BeblidError, FileError, InputError, suggestion
from beblid_ros.files import read_text
from beblid_ros.formats.calibration import kitti
from beblid_ros.formats.calibration.choice import choose_cameras
from beblid_ros.formats.calibration.device import split_selection
from beblid_ros.formats.calibration.reader import document_of, read_calibration
from beblid_ros.formats.calibration.values import Document, number_of, numbers_of, section_of, transform_of
from beblid_ros.formats.documents import MAX_DOCUMENT_BYTES, read_yaml
from beblid_ros.geometry.camera import Camera, pose_of_camera
from beblid_ros.geometry.imu import NOISES, Imu, placed_imu
from beblid_ros.geometry.poses import inverse, rigid

# Each format's names, in the order of `NOISES`.
KALIBR_NOISES = tuple(f"{a}_{b}" for a in ("gyroscope", "accelerometer") for b in ("noise_density", "random_walk"))
_ORB_SLAM_NOISES = ("IMU.NoiseGyro", "IMU.GyroWalk", "IMU.NoiseAcc", "IMU.AccWalk")
_BASALT_NOISES = ("gyro_noise_std", "gyro_bias_std", "accel_noise_std", "accel_bias_std")
_VINS_NOISES = ("gyr_n", "gyr_w", "acc_n", "acc_w")
# VINS states its noise for one sample, and no rate. This is the usual period.
_VINS_SECONDS = 0.005


class _Stated(NamedTuple):
    """`values` are fields of `Imu`. `camera` is the file's first one in the IMU, and `in_body` is EuRoC's T_BS."""

    values: dict[str, Any]
    camera: np.ndarray | None = None
    in_body: np.ndarray | None = None


def _noises(document: Document, names: tuple[str, ...]) -> dict[str, Any]:
    """Of a noise for each axis, the least is the floor."""
    return {
        ours: float(min(numbers_of(document, name), default=0)) for ours, name in zip(NOISES, names) if name in document
    }


def _kalibr(document: Document) -> _Stated:
    own = section_of(document, "imu0") if "imu0" in document else document
    values, first = _noises(own, KALIBR_NOISES), section_of(document, "cam0") if "cam0" in document else {}
    if values and (missing := [name for name in KALIBR_NOISES if name not in own]):
        raise InputError(f"it lacks '{missing[0]}'. {suggestion(missing[0], map(str, own))}")
    if "timeshift_cam_imu" in first:
        values["time_offset"] = number_of(first, "timeshift_cam_imu")
    if "T_cam_imu" in first:
        return _Stated(values, np.linalg.inv(transform_of(first, "T_cam_imu")))
    if "T_imu_cam" in first:
        return _Stated(values, transform_of(first, "T_imu_cam"))
    pose = transform_of(document, "T_BS") if "T_BS" in document else None
    return _Stated(values, pose) if "intrinsics" in document else _Stated(values, None, pose)


def _vins(document: Document) -> _Stated:
    if not number_of(document, "imu", 1):
        return _Stated({})
    values = {
        name: value * math.sqrt(_VINS_SECONDS if name.endswith("walk") else _VINS_SECONDS / 2)
        for name, value in _noises(document, _VINS_NOISES).items()
    }
    values |= {"time_offset": number_of(document, "td")} if "td" in document else {}
    # With 2, the file's matrices are placeholders.
    if number_of(document, "estimate_extrinsic", 0) == 2:
        return _Stated(values)
    if "extrinsicRotation" in document:
        turn = numbers_of(document, "extrinsicRotation", 9).reshape(3, 3)
        return _Stated(values, rigid(turn, numbers_of(document, "extrinsicTranslation", 3)))
    return _Stated(values, transform_of(document, "body_T_cam0") if "body_T_cam0" in document else None)


def _orb_slam(document: Document) -> _Stated:
    name = next((name for name in ("IMU.T_b_c1", "Tbc") if name in document), None)
    return _Stated(_noises(document, _ORB_SLAM_NOISES), transform_of(document, name) if name else None)


def _basalt(document: Document, path: Path) -> _Stated:
    rig = section_of(document, "value0")
    values = _noises(rig, _BASALT_NOISES)
    offset = rig.get("cam_time_offset_ns", 0)
    values["time_offset"] = offset / 1e9 if isinstance(offset, int | float) else offset
    return _Stated(values, pose_of_camera(read_calibration(path).raw[0]))


def _parse(path: Path, left: Camera | None) -> _Stated:
    text = read_text(split_selection(path)[0], MAX_DOCUMENT_BYTES)
    if "Intrinsic of" in text or re.search(r"(?i)\[ ?left_cam_", text):
        device = read_calibration(path)
        return _Stated(
            {}, None if device.imu_pose is None else inverse(device.imu_pose) @ pose_of_camera(device.raw[0])
        )
    if "P_rect_00" in text:
        return _Stated({}, kitti.imu_from_cameras(path.parent, rectified=not (left and any(left.distortion))))
    try:
        document = document_of(text)
    except BeblidError:
        read_calibration(path)  # Raises, unless it is one of the formats of plain numbers.
        return _Stated({})
    if "relative_config_imucam" in document:
        names = (document.get(f"relative_config_{kind}") for kind in ("imu", "imucam"))
        return _kalibr({k: v for name in names if name for k, v in read_yaml(path.parent / str(name)).items()})
    readers: dict[tuple[str, ...], Callable[[Document], _Stated]] = {
        ("value0",): lambda document: _basalt(document, path),
        ("cam0_calib", "model_type", *_VINS_NOISES): _vins,
        ("IMU.T_b_c1", "Tbc", *_ORB_SLAM_NOISES): _orb_slam,
    }
    return next((read for marks, read in readers.items() if document.keys() & marks), _kalibr)(document)


def with_file(imu: Imu, path: str | Path, left: Camera | None = None, required: bool = False) -> Imu:
    """Return an IMU with what a file says of it. Its pose is in the left optical frame.

    `left` is that camera if it was read from this file. Otherwise it is the file's first.
    """
    try:
        values, camera, in_body = _parse(Path(path), left)
        if camera is not None:
            way = inverse(pose_of_camera(read_calibration(path).raw[0])) @ pose_of_camera(left) if left else np.eye(4)
            values["pose"] = inverse(camera @ way)
        elif in_body is not None and imu.pose is not None:
            values["pose"] = np.reshape(imu.pose, (4, 4)) @ in_body
        if required and not values:
            raise InputError(
                "it has none of T_cam_imu or gyroscope_noise_density (Kalibr, OpenVINS, EuRoC), body_T_cam0 or "
                "extrinsicRotation (VINS), IMU.T_b_c1 (ORB-SLAM3) and T_imu_cam (Basalt)"
            )
        return dataclasses.replace(imu, **values)
    except (InputError, np.linalg.LinAlgError) as error:
        raise FileError(f"{path} is not a usable calibration of an IMU: {str(error)[:400]}") from error


def load_imu(path: str | Path, imu_path: str | Path | None = None, *, rectified: bool = False) -> Imu:
    """Return the IMU that goes with `load_cameras(path)`. `imu_path` may name a second file, such as its noise."""
    left = choose_cameras(read_calibration(path), path, "always" if rectified else "never").cameras[0]
    imu = with_file(Imu(), path, left, required=not imu_path)
    imu = with_file(imu, imu_path, required=True) if imu_path else imu
    return placed_imu(imu, pose_of_camera(left))
