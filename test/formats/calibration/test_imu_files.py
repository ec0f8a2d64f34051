"""Each format's own convention for the IMU's place, noise and clock."""

import dataclasses
import json

import numpy as np
import pytest
import yaml

from beblid_ros import BeblidError, Camera, Imu, load_cameras, load_imu
from beblid_ros.formats.calibration.kalibr_writer import write_kalibr
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.poses import from_motion, inverse, to_quaternion

CAMERA_IN_IMU = from_motion(np.array([0.1, -0.02, 0.03, 1.2, -1.1, 1.3]))
NOISE = {
    "gyroscope_noise_density": 1e-3,
    "gyroscope_random_walk": 2e-4,
    "accelerometer_noise_density": 3e-2,
    "accelerometer_random_walk": 4e-3,
}
LENS = {
    "camera_model": "pinhole",
    "intrinsics": [400, 400, 320, 240],
    "distortion_model": "radtan",
    "distortion_coeffs": [-0.1, 0, 0, 0],
    "resolution": [640, 480],
}


def matrix(name, values):
    rows, columns = values.shape
    return f"{name}: !!opencv-matrix\n  rows: {rows}\n  cols: {columns}\n  dt: d\n  data: {values.ravel().tolist()}\n"


def kalibr(**camera):
    return yaml.safe_dump({"cam0": LENS | camera})


VINS = (
    "%YAML:1.0\nmodel_type: PINHOLE\nimage_width: 640\nimage_height: 480\n"
    "distortion_parameters: {k1: -0.1, k2: 0, p1: 0, p2: 0}\n"
    "projection_parameters: {fx: 400, fy: 400, cx: 320, cy: 240}\n"
    f"gyr_n: 0.02\ngyr_w: {2e-4 / 0.005**0.5}\nacc_n: 0.6\nacc_w: {4e-3 / 0.005**0.5}\ntd: 0.01\n"
    + matrix("extrinsicRotation", CAMERA_IN_IMU[:3, :3])
    + matrix("extrinsicTranslation", CAMERA_IN_IMU[:3, 3:])
)
ORB_SLAM = (
    "%YAML:1.0\nCamera.fx: 400\nCamera.fy: 400\nCamera.cx: 320\nCamera.cy: 240\n"
    "IMU.NoiseGyro: 1e-3\nIMU.GyroWalk: 2e-4\nIMU.NoiseAcc: 3e-2\nIMU.AccWalk: 4e-3\n"
    + matrix("IMU.T_b_c1", CAMERA_IN_IMU)
)
BASALT = {
    "T_imu_cam": [
        dict(zip(["px", "py", "pz", "qx", "qy", "qz", "qw"], [*CAMERA_IN_IMU[:3, 3], *to_quaternion(CAMERA_IN_IMU)]))
    ],
    "intrinsics": [{"camera_type": "pinhole", "intrinsics": {"fx": 400, "fy": 400, "cx": 320, "cy": 240}}],
    "resolution": [[640, 480]],
    "cam_time_offset_ns": 10_000_000,
    **{
        f"{name}_std": [value] * 3
        for name, value in zip(("gyro_noise", "gyro_bias", "accel_noise", "accel_bias"), NOISE.values())
    },
}
EUROC = {
    "T_BS": {"rows": 4, "cols": 4, "data": CAMERA_IN_IMU.ravel().tolist()},
    "distortion_model": "radial-tangential",
    "distortion_coefficients": [-0.1, 0, 0, 0],
    **{name: LENS[name] for name in ("camera_model", "intrinsics", "resolution")},
}
FILES = {
    "Kalibr": ([kalibr(T_cam_imu=inverse(CAMERA_IN_IMU).tolist(), timeshift_cam_imu=0.01), yaml.dump(NOISE)], 0.01),
    "OpenVINS": ([kalibr(T_imu_cam=CAMERA_IN_IMU.tolist()), "%YAML:1.0\n" + yaml.dump({"imu0": NOISE})], 0),
    "EuRoC": ([yaml.dump(EUROC), yaml.dump(NOISE | {"T_BS": EUROC["T_BS"] | {"data": np.eye(4).ravel().tolist()}})], 0),
    "VINS": ([VINS], 0.01),
    "ORB-SLAM3": ([ORB_SLAM], 0),
    "Basalt": ([json.dumps({"value0": BASALT})], 0.01),
}


def written(folder, *texts):
    paths = [folder / f"{number}.yaml" for number in range(len(texts))]
    for path, text in zip(paths, texts):
        path.write_text(text)
    return paths


def camera_in_imu(imu, camera):
    return inverse(np.reshape(imu.pose, (4, 4))) @ pose_of_camera(camera)


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_imu(name, tmp_path):
    texts, offset = FILES[name]
    paths = written(tmp_path, *texts)
    imu = load_imu(*paths)
    assert np.allclose(camera_in_imu(imu, load_cameras(paths[0])[0]), CAMERA_IN_IMU, atol=1e-6)
    assert dataclasses.astuple(imu)[1:] == pytest.approx([*NOISE.values(), offset])


def test_vins_placeholders_are_no_pose(tmp_path):
    assert load_imu(*written(tmp_path, VINS + "estimate_extrinsic: 2\n")).pose is None


@pytest.mark.parametrize(
    ("texts", "reason"),
    [
        ([kalibr()], "has none of T_cam_imu"),
        ([kalibr(), "gyroscope_noise_density: 1e-3\n"], "lacks 'gyroscope_random_walk'"),
        ([kalibr(), yaml.dump(NOISE | {"gyroscope_random_walk": -1})], "gyro_walk must be a number from 0"),
        ([kalibr(T_cam_imu=np.eye(4).tolist(), timeshift_cam_imu="soon")], "timeshift_cam_imu"),
    ],
)
def test_a_wrong_file_is_named_with_its_cause(texts, reason, tmp_path):
    paths = written(tmp_path, *texts)
    with pytest.raises(BeblidError, match=f"{paths[-1].name}.*{reason}"):
        load_imu(*paths)


@pytest.mark.parametrize(
    "lens", [((-0.2, 0.05, 0, 0), "plumb_bob"), ((0.1, 0, 0, 0), "equidistant"), ((-0.2, 0.6), "double_sphere")]
)
def test_what_is_saved_reads_back(lens, tmp_path):
    left = Camera(400, 410, 320, 240, *lens, size=(640, 480))
    right = dataclasses.replace(left, pose=from_motion(np.array([0.1, 0, 0, 0, 0.01, 0])))
    imu = Imu(inverse(CAMERA_IN_IMU), gyro_noise=1e-3, time_offset=-0.02)
    write_kalibr(tmp_path / "saved.yaml", imu, [left, right])
    cameras, read = load_cameras(tmp_path / "saved.yaml"), load_imu(tmp_path / "saved.yaml")
    assert dataclasses.astuple(read)[1:] == dataclasses.astuple(imu)[1:]
    for ours, theirs in zip((left, right), cameras, strict=True):
        assert np.allclose(camera_in_imu(read, theirs), camera_in_imu(imu, ours))
        assert np.allclose(theirs.normalize(np.array([[10.0, 20]])), ours.normalize(np.array([[10.0, 20]])))
    with pytest.raises(BeblidError, match="axes are not known yet"):
        write_kalibr(tmp_path / "saved.yaml", Imu())
