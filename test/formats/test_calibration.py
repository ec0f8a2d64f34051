import re
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, Camera, load_cameras
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.messages.camera_info import camera_from_info, info_fields, is_rectified
from beblid_ros.formats.trajectories import read_trajectory, tum_row
from beblid_ros.geometry.poses import from_motion
from beblid_ros.geometry.stereo_rig import rectifying_rotations

ROS = """image_width: 640
image_height: 480
camera_matrix:
  data: [500, 0, 320, 0, 510, 240, 0, 0, 1]
distortion_model: plumb_bob
distortion_coefficients:
  data: [-0.2, 0.05, 1e-5, 0, 0]
"""
KALIBR = "cam0:\n  intrinsics: [500, 510, 320, 240]\n  distortion_model: radtan\n"
KALIBR += "  distortion_coeffs: [-0.2, 0.05, 1e-5, 0]\n  resolution: [640, 480]\n"
INI = "[image]\nwidth\n640\nheight\n480\n[c]\ncamera matrix\n500 0 320\n0 510 240\n0 0 1\n"
INI += "distortion\n-0.2 0.05 1e-5 0 0\n"
EXPECTED = Camera(500, 510, 320, 240, (-0.2, 0.05, 1e-5), size=(640, 480))
SAVES = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 without a mark": lambda text: text.encode("utf-16-le"),
    "comments": lambda text: ("# caf\xe9\n\n" + text.replace("\n", "  # note\n\n")).encode("latin-1"),
    "tabs": lambda text: text.replace("\n  ", "\n\t").replace(" ", "\t").encode(),
}


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize("text", [ROS, KALIBR, INI], ids=["ros", "kalibr", "ini"])
def test_a_calibration_reads_the_same_however_it_was_saved(tmp_path, text, save):
    (tmp_path / "c").write_bytes(SAVES[save](text))
    assert load_cameras(tmp_path / "c") == (EXPECTED,)


def test_every_public_calibration_opens_with_its_own_numbers(data):
    files = sorted((data / "calibration").iterdir())
    assert len(files) == 19
    for path in files:
        numbers = {float(word) for word in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", path.read_text())}
        for camera in load_cameras(path):
            assert {camera.fx, camera.fy, camera.cx, camera.cy, *camera.distortion} <= numbers | {0.0}, path.name
            assert (camera.model == "equidistant") == ("equidistant" in path.name) and any(camera.distortion)


def test_one_rig_in_three_formats_has_one_geometry(data):
    folder = data / "calibration"
    rigs = [
        load_cameras(folder / "euroc_cam0_sensor.yaml", folder / "euroc_cam1_sensor.yaml"),
        load_cameras(folder / "kalibr_openvins_euroc_radtan.yaml"),
        load_cameras(folder / "ros_plumb_bob_euroc_left.yaml", folder / "ros_plumb_bob_euroc_right.yaml"),
    ]
    poses = [np.linalg.inv(np.reshape(left.pose, (4, 4))) @ np.reshape(right.pose, (4, 4)) for left, right in rigs]
    assert np.allclose(poses, poses[0], atol=1e-5) and poses[0][0, 3] == pytest.approx(0.11, abs=0.001)
    assert rectifying_rotations(*load_cameras(folder / "kalibr_openvins_t265_equidistant.yaml"))[0] == pytest.approx(
        0.0627, abs=1e-4
    )
    assert rectifying_rotations(*load_cameras(data / "sequences/kitti_06/calib.txt"))[0] == pytest.approx(
        0.537, abs=1e-3
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ROS.replace("500, ", ""), "'camera_matrix' must be 9 numbers"),
        (ROS.replace("plumb_bob", "omni"), "'omni' is not plumb_bob"),
        (ROS.replace("distortion_coefficients", "distortion_coeficients"), "lacks 'distortion_coefficients'"),
        (ROS.replace("0.05", "0,05"), "4, 5 or 8"),
        (ROS + "image_width: 3\n", "given twice"),
        (KALIBR + "  camera_model: ds\n", "'ds' is not supported"),
        ("", "holds nothing"),
        ("#" * (2 << 20), "limit"),
    ],
    ids=range(8),
)
def test_a_wrong_calibration_names_its_cause(tmp_path, text, cause):
    (tmp_path / "c").write_text(text)
    with pytest.raises(BeblidError, match=cause):
        load_cameras(tmp_path / "c")


KITTI = "P0: 500 0 320 0 0 500 240 0 0 0 1 0\nP1: 500 0 320 -250 0 500 240 0 0 0 1 0\n"
SLAM = "%YAML:1.0\nCamera.fx: 500\nCamera.fy: 500\nCamera.cx: 320\nCamera.cy: 240\nCamera.bf: 40\nCamera.width: 640\n"
pieces = st.sampled_from(
    [
        "[",
        "]",
        "{",
        ": ",
        "\n",
        "-",
        ".nan",
        ".inf",
        "1e999",
        "0",
        "null",
        "[[1]]",
        "&a ",
        "*a",
        "!!x ",
        "\0",
        "2020-13-45",
        "!!int ",
    ]
)


@given(
    st.sampled_from([ROS, KALIBR, INI, KITTI, SLAM]),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 6), pieces | st.text(max_size=2)), min_size=15, max_size=15),
)
def test_fuzzed_calibrations_load_or_raise_our_error(tmp_path, text, edits):
    for at, length, piece in edits:
        (tmp_path / "c").write_text(text[: at % len(text)] + piece + text[at % len(text) + length :], encoding="utf-8")
        try:
            assert all(camera.fx > 0 for camera in load_cameras(tmp_path / "c"))
        except BeblidError as error:
            assert str(tmp_path) in str(error)


def info(**changes):
    roi = SimpleNamespace(x_offset=0, y_offset=0, width=0, height=0)
    return SimpleNamespace(**{**info_fields((EXPECTED,), 0, 0)[0], "roi": roi, **changes})


def test_camera_info_uses_the_part_that_is_there():
    assert camera_from_info(info()) == camera_from_info(info(p=np.zeros(12), r=np.zeros(9))) == EXPECTED
    assert camera_from_info(info(k=np.zeros(9), p=np.zeros(12))) is None
    ideal = Camera(500, 510, 320, 240, size=(640, 480))
    assert camera_from_info(info(k=np.zeros(9))) == camera_from_info(info(), rectified=True) == ideal
    assert camera_from_info(info(distortion_model="Brown Conrady")) == EXPECTED
    assert is_rectified("auto", "/left/image_rect_color") and not is_rectified("auto", "/direct/image_raw")


def test_binning_and_region_keep_the_rays():
    camera = camera_from_info(
        info(binning_x=2, binning_y=2, roi=SimpleNamespace(x_offset=100, y_offset=40, width=400, height=300))
    )
    assert camera.size == (200, 150) and np.allclose(camera.normalize([[0, 0]]), EXPECTED.normalize([[100.5, 40.5]]))


def test_a_rig_survives_camera_info():
    cameras = Flight(distorted=True).cameras
    again = [camera_from_info(info(**fields)) for fields in info_fields(cameras, 0, 0)]
    assert np.allclose(
        np.linalg.inv(np.reshape(again[0].pose, (4, 4))) @ np.reshape(again[1].pose, (4, 4)),
        np.reshape(cameras[1].pose, (4, 4)),
    )


POSES = [from_motion(np.array([n, 1e-5, -2, 0.1 * n, 0.2, 3.0])) for n in range(3)]
TUM = "".join(tum_row(1_305_031_102_175_304_001 + n * 10**8, pose) + "\n" for n, pose in enumerate(POSES))
TABLES = {
    **SAVES,
    "commas": lambda text: ("time,x,y,z,qx,qy,qz,qw\n" + text.replace(" ", ", ")).encode(),
    "decimal commas": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "exponents": lambda text: text.replace("0.000010000", "1e-5").encode(),
}


@pytest.mark.parametrize("save", TABLES)
def test_ground_truth_reads_the_same_however_it_was_saved(tmp_path, save):
    (tmp_path / "t").write_bytes(TABLES[save](TUM))
    truth = read_trajectory(tmp_path / "t")
    assert truth.stamps_ns[0] == 1_305_031_102_175_304_001 and np.allclose(truth.poses, POSES, atol=1e-8)


def test_ground_truth_interpolates_but_not_across_gaps(tmp_path):
    (tmp_path / "t").write_text("1 0 0 0 0 0 0 1\n1.2 2 0 0 0 0 0 1\n9 0 0 0 0 0 0 1\n")
    truth = read_trajectory(tmp_path / "t")
    assert (
        truth.at(1_050_000_000, 0)[0, 3] == pytest.approx(0.5)
        and truth.at(5 * 10**9, 0) is None
        and truth.at(0, 0) is None
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 3\n", "3 columns"),
        (TUM + "5 1 2\n", "line 4"),
        ("1 0 0 0 0 0 0 7\n", "no rotation"),
        ("# x\n", "no poses"),
    ],
)
def test_wrong_ground_truth_names_its_cause(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(BeblidError, match=cause):
        read_trajectory(tmp_path / "t")
