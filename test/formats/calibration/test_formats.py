"""One rig, written as each project writes it."""

import dataclasses
import json

import cv2
import numpy as np
import pytest
import yaml

from beblid_ros import BeblidError, Camera, load_cameras
from beblid_ros.formats.calibration import read_calibration
from beblid_ros.formats.calibration.choice import choose_cameras
from beblid_ros.formats.messages.camera_info import info_fields
from beblid_ros.geometry.camera import left_from_right
from beblid_ros.geometry.poses import from_motion, inverse, to_quaternion

POSE = from_motion(np.array([0.11, 0.002, -0.001, 0.01, -0.015, 0.02]))
LEFT = Camera(500, 510, 320, 240, (-0.2, 0.05, 1e-3, -2e-3), size=(640, 480))
RIGHT = Camera(505, 512, 330, 235, (-0.21, 0.06, 2e-3, 1e-3), size=(640, 480), pose=POSE)
INFOS = [
    {name: np.asarray(value).tolist() for name, value in side.items()} for side in info_fields((LEFT, RIGHT), 0, 0)
]
BASELINE = float(np.linalg.norm(POSE[:3, 3]))
IDEAL = {"fx": 500, "fy": 510, "cx": 320, "cy": 240}
RAYS = np.array([[0.4, -0.3], [-0.5, 0.2], [0.01, 0.02]])


def matrix(values):
    values = np.atleast_2d(values)
    return {"rows": len(values), "cols": values.shape[1], "dt": "d", "data": values.ravel().tolist()}


def flat(prefix, values):
    return {f"{prefix}.{name}": value for name, value in values.items()}


def lens(camera, names=("k1", "k2", "p1", "p2")):
    return {name: getattr(camera, name) for name in IDEAL} | dict(zip(names, camera.distortion))


def kalibr(camera, **more):
    entry = {"intrinsics": [getattr(camera, name) for name in IDEAL], "resolution": [640, 480]}
    return entry | {"distortion_model": "radtan", "distortion_coeffs": list(camera.distortion[:4])} | more


def camodocal(camera):
    return {"model_type": "PINHOLE", "image_width": 640, "image_height": 480, "projection_parameters": lens(camera)}


def kitti_raw():
    rows = {}
    for n, (info, pose) in enumerate(zip(INFOS, (np.eye(4), inverse(POSE)))):
        values = {"S": (640, 480), "K": info["k"], "D": info["d"], "R": pose[:3, :3], "T": pose[:3, 3]}
        values |= {"S_rect": (600, 400), "R_rect": info["r"], "P_rect": info["p"]}
        rows |= {f"{name}_0{n}": " ".join(map(str, np.ravel(value))) for name, value in values.items()}
    return "calib_time: 09-Jan-2012 13:57:47\n" + "".join(f"{name}: {row}\n" for name, row in rows.items())


STELLA_CAMERA = IDEAL | {"setup": "stereo", "model": "perspective", "focal_x_baseline": 500 * BASELINE, "cols": 640}
STELLA_CAMERA |= dict.fromkeys(("k1", "k2", "p1", "p2", "k3"), 0) | {"rows": 480}
STELLA_RECTIFIER = {
    f"{name}_{side}": info[name.lower()] for side, info in zip(("left", "right"), INFOS) for name in "KDR"
}
BLOCKS = {
    f"{side}.{name}": matrix(info[name.lower()]) for side, info in zip(("LEFT", "RIGHT"), INFOS) for name in "KDRP"
}
OPENCV = {f"{name}{n + 1}": matrix(info[key]) for n, info in enumerate(INFOS) for name, key in ("Mk", "Dd")}
EXTRINSICS = {"R": matrix(inverse(POSE)[:3, :3]), "T": matrix(inverse(POSE)[:3, 3])}
EXTRINSICS |= {f"P{n + 1}": matrix(info["p"]) for n, info in enumerate(INFOS)}
BODY = from_motion(np.array([0.3, 0.1, 0, 1, 0.5, -1]))
PLACE, RATIONAL = ("px", "py", "pz", "qx", "qy", "qz", "qw"), ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
BASALT = {
    "T_imu_cam": [dict(zip(PLACE, [*pose[:3, 3], *to_quaternion(pose)])) for pose in (BODY, BODY @ POSE)],
    "intrinsics": [{"camera_type": "pinhole-radtan8", "intrinsics": lens(side, RATIONAL)} for side in (LEFT, RIGHT)],
    "resolution": [[640, 480]] * 2,
}
WITH_RECTIFIED = {
    "ORB-SLAM2": flat("Camera", IDEAL | {"bf": 500 * BASELINE}) | BLOCKS,
    "stella_vslam": {"Camera": STELLA_CAMERA, "StereoRectifier": STELLA_RECTIFIER},
    "OpenVSLAM": flat("Camera", STELLA_CAMERA) | flat("StereoRectifier", STELLA_RECTIFIER),
    "OpenCV": OPENCV | EXTRINSICS,
    "stereoRectify": OPENCV | {f"{name}{n + 1}": info[name.lower()] for n, info in enumerate(INFOS) for name in "RP"},
    "KITTI raw": kitti_raw(),
}
RAW_ONLY = {
    "ORB-SLAM3": flat("Camera1", lens(LEFT)) | flat("Camera2", lens(RIGHT)) | {"Stereo.T_c1_c2": matrix(POSE)},
    "ORB-SLAM3 before 1.0": flat("Camera", lens(LEFT) | {"bf": 1})
    | flat("Camera2", lens(RIGHT))
    | {"Tlr": matrix(POSE[:3])},
    "Kalibr": {"cam0": kalibr(LEFT), "cam1": kalibr(RIGHT, T_cn_cnm1=inverse(POSE).tolist())},
    "VINS-Fusion": {
        "cam0_calib": "0.yaml",
        "cam1_calib": "1.yaml",
        "body_T_cam0": matrix(BODY),
        "body_T_cam1": matrix(BODY @ POSE),
    },
    "Basalt": json.dumps({"value0": BASALT}),
}


def written(folder, content, name="c.yaml"):
    for number, camera in enumerate((LEFT, RIGHT)):
        (folder / f"{number}.yaml").write_text(yaml.safe_dump(camodocal(camera)))
    (folder / name).write_text(content if isinstance(content, str) else "%YAML:1.0\n" + yaml.safe_dump(content))
    return folder / name


def assert_is_the_rig(cameras):
    assert np.allclose(left_from_right(*cameras), POSE)
    assert all(np.allclose(ours.project(RAYS), true.project(RAYS)) for ours, true in zip(cameras, (LEFT, RIGHT)))


@pytest.mark.parametrize("name", [*WITH_RECTIFIED, *RAW_ONLY])
def test_every_format_gives_the_same_rig(tmp_path, name):
    path = written(tmp_path, (WITH_RECTIFIED | RAW_ONLY)[name])
    assert_is_the_rig(load_cameras(path))
    if name in RAW_ONLY:
        with pytest.raises(BeblidError, match="raw images only"):
            load_cameras(path, rectified=True)
    else:
        left, right = load_cameras(path, rectified=True)
        assert np.allclose(left_from_right(left, right), from_motion(np.array([BASELINE, 0, 0, 0, 0, 0])))
        assert lens(left, ()) == lens(right, ()) == IDEAL and not any(left.distortion)


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_opencvs_two_files_as_it_writes_them(tmp_path, suffix):
    for name, values in (("intrinsics", OPENCV), ("extrinsics", EXTRINSICS)):
        file = cv2.FileStorage(str(tmp_path / f"{name}.{suffix}"), cv2.FILE_STORAGE_WRITE)
        for key, value in values.items():
            file.write(key, np.reshape(value["data"], (value["rows"], -1)).astype(float))
        file.release()
    assert_is_the_rig(load_cameras(tmp_path / f"intrinsics.{suffix}"))
    assert_is_the_rig(
        load_cameras(tmp_path / f"intrinsics.{suffix}", (tmp_path / f"extrinsics.{suffix}").rename(tmp_path / "rt"))
    )


def wide(model, *terms):
    return dataclasses.replace(LEFT, model=model, distortion=terms)


def kalibr_wide(model, own, distortion="none", terms=()):
    changes = {"camera_model": model, "distortion_model": distortion, "distortion_coeffs": list(terms)}
    return {"cam0": kalibr(LEFT, intrinsics=[*own, *IDEAL.values()], **changes)}


SIZE = {"image_width": 640, "image_height": 480}
FISHEYE, TERMS = wide("equidistant", 0.1, 0.2, 0.3, 0.4), {"k1": 0.1, "k2": 0.2, "k3": 0.3, "k4": 0.4}
MEI = {"mirror_parameters": {"xi": 1.5}, "distortion_parameters": {"k1": 0.1, "k2": 0.2, "p1": 0.3, "p2": 0.4}}
MEI |= {"model_type": "MEI", "projection_parameters": dict(zip(("gamma1", "gamma2", "u0", "v0"), IDEAL.values()))}
KANNALA = dict(zip(("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"), (IDEAL | TERMS).values()))


@pytest.mark.parametrize(
    ("content", "camera"),
    [
        (kalibr_wide("omni", [1.5], "radtan", [0.1, 0.2, 0.3, 0.4]), wide("unified", 1.5, 0.1, 0.2, 0.3, 0.4)),
        (kalibr_wide("ds", [-0.2, 0.6]), wide("double_sphere", -0.2, 0.6)),
        (kalibr_wide("eucm", [0.6, 1.1]), wide("extended_unified", 0.6, 1.1)),
        (kalibr_wide("pinhole", [], "fov", [0.9]), wide("fov", 0.9)),
        (MEI | SIZE, wide("unified", 1.5, 0.1, 0.2, 0.3, 0.4)),
        ({"model_type": "KANNALA_BRANDT", "projection_parameters": KANNALA} | SIZE, FISHEYE),
        (flat("Camera", IDEAL | TERMS | {"model": "fisheye", "cols": 640, "rows": 480}), FISHEYE),
        ({"K": INFOS[0]["k"], "D": list(TERMS.values()), "fisheye_model": 1} | SIZE, FISHEYE),
        ({"cameraMatrix": INFOS[0]["k"], "dist_coeffs": INFOS[0]["d"], "cameraResolution": [640, 480]}, LEFT),
        (
            {"Camera_Matrix": [500, 2, 320, 0, 510, 240, 0, 0, 1], "Distortion_Coefficients": INFOS[0]["d"]} | SIZE,
            dataclasses.replace(LEFT, skew=2),
        ),
        (
            yaml.safe_dump(info_fields((LEFT,), 0, 0)[0] | {k: INFOS[0][k] for k in "kdp"} | {"r": [0] * 9}) + "---\n",
            LEFT,
        ),
        ("500 510 320 240\n", Camera(**IDEAL)),
        ("500 0 320\n0 510 240\n0 0 1\n", Camera(**IDEAL)),
    ],
    ids=range(13),
)
def test_lens_models_and_spellings(tmp_path, content, camera):
    assert load_cameras(written(tmp_path, content)) == (camera,)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (kalibr_wide("ds", [-0.2]), "'intrinsics' must be 6"),
        (kalibr_wide("ds", [-0.2, 0.6], "radtan", [0.1] * 4), "cannot have"),
        ({"Camera": STELLA_CAMERA | {"setup": "sterio"}}, "'sterio' is not"),
        ({"model_type": "SCARAMUZZA"}, "'SCARAMUZZA' is not"),
        (MEI | {"mirror_parameters": {"xi": 1, "eta": 2}}, "'eta' is no parameter"),
        ({"Camera": {"model": "equirectangular"}}, "'equirectangular' is not"),
        (flat("Camera", IDEAL | {"type": "Mei"}), "'Mei' is not"),
        (flat("Camera", IDEAL | {"s1": 0.1}), "'Camera.s1' is no parameter"),
        (flat("Camera", IDEAL) | {"LEFT.K": matrix(INFOS[0]["k"])}, "lacks 'LEFT.R'"),
        (OPENCV | {"R": matrix(np.zeros((3, 3))), "T": [1, 0, 0]}, "no inverse"),
        (OPENCV | {"T": [1, 0, 0]}, "lacks 'R'"),
        ("500 0 0\n0 510 0\n320 240 1\n", "transposed"),
    ],
    ids=range(12),
)
def test_what_cannot_be_read_whole_is_refused(tmp_path, content, cause):
    with pytest.raises(BeblidError, match=cause):
        load_cameras(written(tmp_path, content))


def test_a_depth_factor_is_read_and_its_made_up_baseline_is_not(tmp_path):
    calibration = read_calibration(written(tmp_path, flat("Camera", IDEAL | {"bf": 40}) | {"DepthMapFactor": 5000}))
    assert calibration.depth_scale == 0.0002 and len(calibration.raw) == 1


def test_topics_choose_the_cameras_of_a_chain_and_a_rect_topic_may_be_calibrated(tmp_path):
    names = "/front/image_raw", "/infra1/image_rect_raw", "/infra2/image_rect_raw"
    steps = np.eye(4), inverse(BODY), inverse(POSE)
    entries = zip((RIGHT, LEFT, RIGHT), names, steps)
    chain = {
        f"cam{n}": kalibr(c, rostopic=topic, T_cn_cnm1=step.tolist()) for n, (c, topic, step) in enumerate(entries)
    }
    calibration = read_calibration(written(tmp_path, chain))
    chosen = choose_cameras(calibration, "c", "auto", [name + "/compressed" for name in names[1:]])
    assert_is_the_rig(chosen.cameras)
    assert chosen.notes == ()
    unknown = " ".join(choose_cameras(calibration, "c", "auto", ["/image_rect"]).notes)
    assert "3 cameras" in unknown and "distorted lens" in unknown
