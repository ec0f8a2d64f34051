"""The files of the cameras' makers, with made-up numbers in their layouts."""

import json

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, load_cameras, load_imu
from beblid_ros.formats.calibration.given import GivenCameras
from beblid_ros.geometry.camera import left_from_right, pose_of_camera
from beblid_ros.geometry.imu import pose_of_imu
from beblid_ros.geometry.poses import inverse
from beblid_ros.settings.inputs import CameraSettings
from support.folders import opened, put

ZED = "".join(
    f"[{side}_CAM_{mode}]\nfx={focal + more}\nfy={focal}\ncx={cx}\ncy={cy}\n"
    "k1=-0.17\nk2=0.03\np1=0.001\np2=0\nk3=0.002\n\n"
    for mode, focal, cx, cy in (("HD", 700, 640, 360), ("VGA", 350, 336, 188))
    for side, more in (("LEFT", 0), ("RIGHT", 1))
)
ZED += "[STEREO]\nBaseline=120\nTY=0.5\nTZ=-0.3\nCV_HD=0.002\nCV_VGA=0.01\nRX_VGA=0.003\nRZ_VGA=-0.001\n"


def _lens(stream, width, height, focal, formats="Y8", model="Brown Conrady", k1=0):
    return (
        f' Intrinsic of "{stream}" / {width}x{height} / {{{formats}}}\n'
        f"  Width:      \t{width}\n  Height:     \t{height}\n"
        f"  PPX:        \t{width / 2}\n  PPY:        \t{height / 2}\n  Fx:         \t{focal}\n  Fy:         \t{focal}\n"
        f"  Distortion: \t{model}\n  Coeffs:     \t{k1}  \t0  \t0  \t0  \t0  \n  FOV (deg):  \t79.2 x 63.69\n\n"
    )


def _link(source, target, x, rows="1 0 0\n   0 1 0\n   0 0 1"):
    return (
        f'Extrinsic from "{source}"\t  To\t  "{target}" :\n Rotation Matrix:\n   {rows}\n\n'
        f" Translation Vector: {x}  0  0  \n\n"
    )


REALSENSE = "Device info: \n    Name                          : \tIntel RealSense D435I\n\nIntrinsic Parameters:\n\n"
REALSENSE += _lens("Color", 640, 480, 610, "YUYV/RGB8", "Inverse Brown Conrady", -0.05)
REALSENSE += _lens("Infrared 1", 848, 480, 999, "Y16", k1=0.1) + _lens("Depth", 848, 480, 420, "Z16")
REALSENSE += "".join(_lens(f"Infrared {n}", w, 480, f) for n in (1, 2) for w, f in ((640, 380), (848, 420)))
REALSENSE += 'Motion Intrinsic Parameters:\nMotion Intrinsic of "Gyro"\t  MOTION_XYZ32F\nBias Variances: \t0  0  0\n\n'
REALSENSE += "Extrinsic Parameters:\n" + _link("Infrared 1", "Infrared 2", -0.05) + _link("Depth", "Infrared 1", 0)
REALSENSE += _link("Color", "Depth", -0.015, "0 -1 0\n   1 0 0\n   0 0 1") + _link("Gyro", "Infrared 1", 0.006)
TABLE = {"baseline": "-49.9", "rectified.1.fx": "0", "rectified.0.fx": "420.5", "rectified.0.fy": "420.5"}
TABLE |= {
    f"rectified.0.{name}": value for name, value in zip(("ppx", "ppy", "width", "height"), ["424", "240", "848", "480"])
}
TABLE |= {f"rectified.1.{name}": "0" for name in ("fy", "ppx", "ppy", "width", "height")}
TURN = cv2.Rodrigues(np.array([0, 0.02, 0]))[0]


def _sensor(width, height, focal, to, x, turn):
    link = {"rotationMatrix": turn.tolist(), "toCameraSocket": to, "translation": {"x": x, "y": 0, "z": 0}}
    matrix = [[focal, 0, width / 2 + 10], [0, focal, height / 2], [0, 0, 1]]
    lens = {"cameraType": 0, "distortionCoeff": [-0.1] + [0] * 13, "intrinsicMatrix": matrix}
    return {**lens, "extrinsics": link, "width": width, "height": height}


OAK = {
    "cameraData": [
        [2, _sensor(1280, 800, 810, 0, 3.75, np.eye(3))],
        [1, _sensor(1280, 800, 800, 2, -7.5, TURN)],
        [0, _sensor(3840, 2160, 3000, -1, 0, np.zeros((3, 3)))],
    ],
    "stereoRectificationData": {
        "leftCameraSocket": 1,
        "rightCameraSocket": 2,
        "rectifiedRotationLeft": TURN.tolist(),
        "rectifiedRotationRight": np.eye(3).tolist(),
    },
}


@pytest.fixture
def files(tmp_path):
    return put(tmp_path, {"zed": ZED, "realsense": REALSENSE, "table": json.dumps(TABLE), "oak": json.dumps(OAK)})


def chosen(path, width, height, *topics, is_pair=False):
    given = GivenCameras.read(CameraSettings(calibration=path), topics)
    return given.chosen.fitting(np.empty((height, width)), is_pair)


def test_a_zeds_mode_follows_from_the_frames_that_hold_both_views(files):
    frames = put(files / "frames", {"0.png": np.zeros((376, 1344), np.uint8)})
    recording = opened(frames, calibration=files / "zed")
    left, right = recording.first_image_set().cameras
    assert (left.fx, right.fx, left.size, left.distortion[:5]) == (350, 351, (672, 376), (-0.17, 0.03, 0.001, 0, 0.002))
    right_from_left = inverse(left_from_right(left, right))
    assert np.allclose(cv2.Rodrigues(right_from_left[:3, :3])[0].ravel(), (0.003, 0.01, -0.001))
    assert np.allclose(right_from_left[:3, 3], (-0.12, 0.0005, -0.0003)) and recording.notes == []
    assert load_cameras(f"{files}/zed:672x376") == (left, right) and load_cameras(files / "zed")[0].size == (1280, 720)
    assert "only of 1280x720, 672x376" in chosen(files / "zed", 640, 480).notes[0]


@pytest.mark.parametrize(
    ("text", "model", "terms"),
    [
        (
            ZED + "[LEFT_DISTO]\nk1=-1\nk2=2\nk3=3\nk4=4\nk5=5\nk6=6\np1=0,1\np2=0,2\n",
            "plumb_bob",
            (-1, 2, 0.1, 0.2, 3, 4),
        ),
        (ZED.replace("p1=0.001\np2=0\n", "k4=0.004\n").lower(), "equidistant", (-0.17, 0.03, 0.002, 0.004, 0, 0)),
    ],
)
def test_a_zeds_other_lenses(tmp_path, text, model, terms):
    left, _ = load_cameras(put(tmp_path, {"SN1.conf": text}) / "SN1.conf")
    assert (left.model, left.distortion[:6]) == (model, terms)


def test_a_realsenses_stream_follows_from_the_topic_or_a_right_image(files):
    path = files / "realsense"
    for pair in (chosen(path, 848, 480, "/camera/infra1/image_rect_raw"), chosen(path, 848, 480, is_pair=True)):
        assert [camera.fx for camera in pair.cameras] == [420, 420] and pair.notes == ()
        assert np.allclose(left_from_right(*pair.cameras)[:3, 3], (0.05, 0, 0))
    colour, guess = chosen(path, 640, 480, "/left_robot/color/image_raw"), chosen(path, 640, 480)
    assert (colour.cameras[0].fx, colour.cameras[0].distortion[0], colour.notes) == (610, -0.05, ())
    assert guess.cameras == colour.cameras and "FILE:infra1" in guess.notes[0]
    assert chosen(f"{path}:infra1", 640, 480).cameras[0].fx == 380
    in_colour = inverse(pose_of_camera(colour.cameras[0])) @ pose_of_imu(load_imu(path))
    assert np.allclose(in_colour[:3, 3], (0, -0.021, 0))
    assert GivenCameras.read(CameraSettings(depth_calibration=f"{path}:depth:848x480")).depth.fx == 420


def test_a_realsenses_table_is_for_infrared_only(files):
    left, right = chosen(files / "table", 848, 480, is_pair=True).cameras
    assert left.fx == 420.5 and left_from_right(left, right)[0, 3] == pytest.approx(0.0499)
    assert "for its infrared images" in chosen(files / "table", 848, 480, "/camera/color/image_raw").notes[0]


def test_an_oak_is_scaled_cropped_and_rectified_as_depthai_does(files):
    left, right = chosen(files / "oak", 640, 360, "/oak/left/image_raw").cameras
    assert (left.fx, left.cx, left.cy, right.fx, left.distortion[0]) == (400, 325, 180, 405, -0.1)
    right_from_left = inverse(left_from_right(left, right))
    assert np.allclose(right_from_left[:3, :3], TURN) and np.allclose(right_from_left[:3, 3], (-0.075, 0, 0))
    left, right = chosen(files / "oak", 1280, 800, "/oak/left/image_rect").cameras
    assert (left.fx, any(left.distortion)) == (810, False) and np.allclose(
        left_from_right(left, right)[:3, :3], np.eye(3)
    )
    assert chosen(files / "oak", 1280, 720, "/oak/rgb/image_rect").cameras[0].fx == 1000
    assert [camera.size for camera in chosen(files / "oak", 1280, 400).cameras] == [(640, 400)] * 2


@pytest.mark.parametrize(
    ("text", "selection", "cause"),
    [
        (ZED.replace("Baseline=120\n", ""), "", "lacks 'Baseline'"),
        (ZED.replace("fx=351\n", ""), "", r"\[RIGHT_CAM_VGA\]: it lacks 'fx'"),
        (ZED.replace("k3", "k9"), "", "'k9' is no parameter"),
        (ZED, ":640x480", "only of 1280x720, 672x376"),
        (REALSENSE, ":colour", "Did you mean 'color'"),
        (REALSENSE * 2, "", "several devices"),
        (REALSENSE.replace("Inverse Brown Conrady", "Ftheta"), "", 'Intrinsic of "Color".*Ftheta'),
        (json.dumps(OAK).replace('"toCameraSocket": 0', '"toCameraSocket": 1'), "", "form a ring"),
        ("300 300 160 120", ":left", "only a maker's file"),
    ],
)
def test_a_makers_file_that_is_wrong_names_the_cause(tmp_path, text, selection, cause):
    with pytest.raises(BeblidError, match=cause):
        load_cameras(f"{put(tmp_path, {'file': text})}/file{selection}")
