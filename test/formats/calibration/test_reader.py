import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError, Camera, load_cameras
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from support.saves import SAVES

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
        (ROS.replace("0.05", "0,05"), "4, 5, 8, 12 or 14"),
        (ROS + "image_width: 3\n", "given twice"),
        (KALIBR + "  camera_model: cylinder\n", "'cylinder' is not pinhole"),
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
