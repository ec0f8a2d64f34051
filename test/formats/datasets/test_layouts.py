import shutil

import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.camera import left_from_right
from beblid_ros.geometry.poses import inverse
from support.folders import opened, put, stamps, values
from support.rigs import checked

START = 1_500_000_000 * 10**9


@pytest.mark.parametrize(
    ("names", "step_ns"),
    [
        (["99.95", "100", "100.05", "100.1"], 5 * 10**7),
        (["cam_9.9_raw", "cam_9.95_raw", "cam_10.0_raw", "cam_10.05_raw"], 5 * 10**7),
        ([START + n * 4 * 10**7 for n in range(4)], 4 * 10**7),
        ([START // 10**6 + n * 40 for n in range(4)], 4 * 10**7),
        (["7.960000000", "8.10000000", "8.60000000", "8.110000000"], 5 * 10**7),
        (["1.1", "1.2", "1.10", "1.11"], 10**8),
        (["8", "9", "10", "11"], 10**8),
        (["a", "b", "c", "d"], 10**8),
    ],
)
def test_images_play_in_the_order_of_their_times(tmp_path, names, step_ns):
    recording = opened(put(tmp_path, {f"{name}.png": n for n, name in enumerate(names)}))
    assert values(recording) == [[0], [1], [2], [3]] and set(np.diff(stamps(recording))) == {step_ns}
    assert stamps(opened(tmp_path, fps=10)) == [n * 10**8 for n in range(4)]


@pytest.mark.parametrize(("first", "second", "value"), [("left_{}", "right_{}", 7), ("{}_rgb", "{}_depth", 700)])
def test_one_folder_may_hold_two_kinds_of_image(tmp_path, first, second, value):
    files = {name.format(n) + ".png": base + n for n in range(3) for name, base in ((first, 0), (second, value))}
    assert values(opened(put(tmp_path, files))) == [[n, value + n] for n in range(3)]


def test_stereo_needs_right_images_or_two_views(tmp_path):
    put(tmp_path, {"0.png": 0, "half": "2 2 2 3", "whole": "2 2 4 3"})
    assert values(opened(tmp_path, mode="stereo", calibration=tmp_path / "half", right_calibration=tmp_path / "half"))
    with pytest.raises(BeblidError, match="no right images"):
        opened(tmp_path, mode="stereo", calibration=tmp_path / "whole", right_calibration=tmp_path / "whole")


def test_a_folder_of_two_cameras_says_so(tmp_path):
    assert (
        "mixes 2 kinds"
        in opened(put(tmp_path, {f"{c}{n}.png": n for n in range(3) for c in ("front", "back")})).notes[0]
    )


RGB, DEPTH = (
    [f"{1.0 + n / 10 + lag:.2f} {kind}/{1.0 + n / 10 + lag:.2f}.png" for n in range(3)]
    for kind, lag in (("rgb", 0), ("depth", 0.01))
)
TUM_IMAGES = {row.split()[1]: base + n for rows, base in ((RGB, 0), (DEPTH, 9000)) for n, row in enumerate(rows)}


@pytest.mark.parametrize(
    "lists",
    [
        {"rgb.txt": "\n".join(RGB[::-1]), "depth.txt": "\n".join(DEPTH)},
        {"rgb.txt": "\n".join(RGB)},
        {"associations.txt": "\n".join(map("{} {}".format, RGB, DEPTH))},
        {"associate.txt": "\n".join(map("{} {}".format, DEPTH, RGB))},
        {},
    ],
    ids=range(5),
)
def test_variants_of_the_tum_layout(tmp_path, lists):
    recording = opened(put(tmp_path, TUM_IMAGES | lists | {"calibration.txt": "5 5 4 3"}))
    assert values(recording) == [[n, 9000 + n] for n in range(3)] and stamps(recording)[0] == 10**9
    assert recording.cameras[0].fx == 5 and recording.depth_scale == 0.0002 and not recording.notes


def test_the_depth_unit_is_the_flags_then_the_files_then_the_plausible_one(tmp_path):
    put(tmp_path, {name: value // 9 if value > 255 else value for name, value in TUM_IMAGES.items()})
    assert opened(tmp_path).depth_scale == 0.001 and "taken as millimetres" in " ".join(opened(tmp_path).notes)
    put(tmp_path, {"camera.yaml": "Camera.fx: 5\nCamera.fy: 5\nCamera.cx: 4\nCamera.cy: 3\nDepthMapFactor: 500"})
    assert opened(tmp_path).depth_scale == 0.002 and not opened(tmp_path).notes
    assert opened(tmp_path, depth_scale=0.001).depth_scale == 0.001


def test_folders_named_color_and_depth_are_in_millimetres(tmp_path):
    recording = opened(put(tmp_path, {"color/0.png": 1, "depth/0.png": 9000}))
    assert values(recording) == [[1, 9000]] and recording.depth_scale == 0.001


def test_seven_scenes(tmp_path):
    files = {}
    for n in range(3):
        files |= {f"seq-01/frame-00000{n}.color.png": n, f"seq-01/frame-00000{n}.depth.png": (900, 65535, 902)[n]}
        files[f"seq-01/frame-00000{n}.pose.txt"] = f"1\t0\t0\t{n}\t\n0 1 0 0\n0 0 1 0\n0 0 0 1\n"
    recording = opened(put(tmp_path, files) / "seq-01")
    assert values(recording) == [[0, 900], [1, 0], [2, 902]] and recording.depth_scale == 0.001
    assert recording.truth.at(stamps(recording)[2], 2)[0, 3] == 2 and "nominal" in recording.notes[0]
    assert (recording.cameras[0].fx, next(recording.image_sets()).depth_camera.fx) == (525, 585)
    with pytest.raises(BeblidError, match="such as .*seq-01"):
        opened(tmp_path)


def test_tum_vi_has_its_calibration_and_truth(data, tmp_path):
    files = {"dso/camchain.yaml": (data / "calibration/kalibr_openvins_tumvi_equidistant.yaml").read_text()}
    files["mav0/mocap0/data.csv"] = (
        f"#timestamp [ns], x, y, z, q_RS_w [], q_RS_x [], q_RS_y [], q_RS_z []\n{START},1,2,3,1,0,0,0"
    )
    for side in range(2):
        files |= {f"mav0/cam{side}/data.csv": f"#t,name\n{START},a.png", f"mav0/cam{side}/data/a.png": 4000 + side}
    for path in (put(tmp_path, files), tmp_path / "mav0"):
        recording = opened(path)
        assert (
            values(recording) == [[4000, 4001]] and recording.cameras[1].model == "equidistant" and not recording.notes
        )
        assert recording.truth_is_camera and np.allclose(
            recording.truth.poses[0, :3, 3], (1.0456, 1.9288, 2.9553), atol=1e-3
        )


def kitti_raw(folder, rectified_size):
    camera = "S_{n}: 8 6\nK_{n}: 9 0 4 0 9 3 0 0 1\nD_{n}: -0.1 0 0 0 0\nR_{n}: {eye}\nT_{n}: {t} 0 0\n"
    camera += f"S_rect_{{n}}: {rectified_size}\nR_rect_{{n}}: {{eye}}\nP_rect_{{n}}: 5 0 4 {{p}} 0 5 3 0 0 0 1 0\n"
    eye, offsets = "1 0 0 0 1 0 0 0 1", (0, -0.5, 0.06, -0.48)
    files = {
        "calib_cam_to_cam.txt": "".join(camera.format(n=f"0{n}", t=t, p=5 * t, eye=eye) for n, t in enumerate(offsets))
    }
    files["calib_imu_to_velo.txt"] = f"calib_time: 1-May-2012 16:47:16\nR: {eye}\nT: -1 0 0"
    files["calib_velo_to_cam.txt"] = "R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 0"
    for sensor in ("image_00", "image_01", "image_02", "image_03", "oxts"):
        files[f"drive/{sensor}/timestamps.txt"] = "2011-09-26 13:02:25.964389445\n2011-09-26 13:02:26.067563245\n"
        for n in range(2):
            name, content = (
                ("txt", f"{49 + n * 1e-5} 8 100 0 0 {np.pi / 2} 0")
                if sensor == "oxts"
                else ("png", 10 * int(sensor[-1]) + n)
            )
            files[f"drive/{sensor}/data/{n:010}.{name}"] = content
    return put(folder, files) / "drive"


def test_kitti_raw(tmp_path):
    drive = kitti_raw(tmp_path, "8 6")
    recording = opened(drive)
    assert values(recording) == [[0, 10], [1, 11]] and np.diff(stamps(recording)) == 103_173_800
    assert recording.cameras[0].fx == 5 and left_from_right(*recording.cameras)[0, 3] == pytest.approx(0.5)
    # Heading north, the camera moves along its own z. It sits a metre ahead of the IMU.
    first, second = recording.truth.poses
    assert np.allclose((inverse(first) @ second)[:3, 3], (0, 0, 1.113), atol=1e-3) and recording.truth_is_camera
    assert np.allclose(first[:3, 3], (0, 1, 0)) and np.allclose(first[2], BODY_FROM_OPTICAL[2])
    assert values(opened(drive / "image_03/data")) == [[30], [31]] and opened(drive / "image_03").cameras[0].pose[
        3
    ] == pytest.approx(0.48)
    for name in ("image_00", "image_01"):
        shutil.rmtree(drive / name)
    for settings in ({}, {"calibration": tmp_path / "calib_cam_to_cam.txt"}):
        assert left_from_right(*opened(drive, **settings).cameras)[0, 3] == pytest.approx(0.54)


def test_an_unrectified_kitti_drive_shows_by_its_size(tmp_path):
    assert checked(opened(kitti_raw(tmp_path, "7 5")).image_sets())[0].cameras[0].fx == 9


@pytest.mark.parametrize(
    ("name", "files"),
    [
        ("euroc_mh01", {"calibration": "mav0/cam0/sensor.yaml"}),
        ("euroc_mh01", {"right_calibration": "mav0/cam1/sensor.yaml"}),
        ("euroc_mh01", {"calibration": "mav0/cam0/sensor.yaml", "right_calibration": "mav0/cam1/sensor.yaml"}),
        ("euroc_mh01", {"truth": "mav0/state_groundtruth_estimate0/data.csv"}),
        ("kitti_06", {"calibration": "calib.txt", "truth": "poses.txt"}),
        ("tum_fr1_xyz", {"calibration": "camera.yaml", "truth": "groundtruth.txt"}),
    ],
)
def test_a_file_given_by_hand_changes_nothing(data, name, files):
    folder = data / "sequences" / name
    found, given = opened(folder), opened(folder, **{key: folder / file for key, file in files.items()})
    for field in ("cameras", "other_cameras", "depth_scale", "truth_is_camera", "notes"):
        assert getattr(given, field) == getattr(found, field), field
    assert np.array_equal(given.truth.poses, found.truth.poses)


def test_another_calibration_leaves_the_truth_alone(data):
    folder = data / "sequences/euroc_mh01"
    given = opened(folder, calibration=data / "calibration/kalibr_camchain.yaml")
    assert np.array_equal(given.truth.poses, opened(folder).truth.poses) and given.cameras != opened(folder).cameras
