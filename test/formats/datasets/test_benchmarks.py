"""TartanAir, ScanNet, Replica and ETH3D, and the notes on what is left unused."""

import json
import struct
import zlib

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.trajectories import tum_row
from beblid_ros.geometry.camera import left_from_right
from beblid_ros.geometry.imu import pose_of_imu
from beblid_ros.geometry.poses import from_motion, inverse, to_quaternion
from support import flight
from support.folders import opened, put, stamps, values

POSES = np.array([from_motion([n, 2, 3, 0.1 * n, 0.2, 0.3]) for n in range(6)])
# Columns: where an optical frame's right, down and forward lie on the axes forward, right, down.
NED = np.array([[0, 0, 1, 0], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]], float)


def text(rows):
    return "".join(" ".join(map(str, np.ravel(row).tolist())) + "\n" for row in rows)


def truths(recording):
    return np.array([recording.truth_or_nan(stamp, number) for number, stamp in enumerate(stamps(recording))])


def untimed(poses):
    return text([*pose[:3, 3], *to_quaternion(pose)] for pose in poses)


def test_tartanair_has_depth_without_sky_a_pair_and_poses_by_number(tmp_path):
    files = {"pose_left.txt": untimed(POSES @ NED.T)}
    for n in (1, 3, 4):
        depth = np.full((6, 8), n, np.float32)
        depth[5] = 10_000
        files |= {f"image_left/{n:06d}_left.png": n, f"depth_left/{n:06d}_left_depth.npy": depth}
    recording = opened(put(tmp_path, files))
    camera = recording.cameras[0]
    assert (recording.kind, values(recording)) == ("TartanAir", [[1, 1], [3, 3], [4, 4]])
    assert (camera.fx, camera.cx, camera.cy) == (4, 4, 3) and not recording.first_image_set().depth[5].any()
    assert np.allclose(truths(recording), POSES[[1, 3, 4]]) and recording.truth_is_camera
    pair = opened(put(tmp_path, {f"image_right/{n:06d}_right.png": 10 * n for n in (1, 3, 4)}))
    assert values(pair)[1] == [3, 30] and left_from_right(*pair.cameras)[0, 3] == 0.25
    assert "--mode rgbd" in " ".join(pair.notes) and values(opened(tmp_path, mode="rgbd"))[1] == [3, 3]


def test_tartanair_2_has_floats_in_its_pngs_and_an_imu(tmp_path):
    files = {"imu/cam_time.npy": np.arange(3, dtype=np.float32) / 8, "imu/imu_time.npy": np.arange(30) / 100}
    files |= {"imu/gyro.npy": np.zeros((30, 3)), "imu/acc.npy": np.tile([0, 0, -9.8], (30, 1))}
    for n in range(3):
        packed = np.full((6, 8, 1), 2.5 + n, "<f4").view(np.uint8)
        files |= {
            f"image_lcam_front/{n:06d}_lcam_front.png": n,
            f"depth_lcam_front/{n:06d}_lcam_front_depth.png": packed,
        }
    recording = opened(put(tmp_path, files), imu="auto")
    last = list(recording.image_sets())[-1]
    assert (last.stamp_ns, last.depth[2, 3]) == (250_000_000, 4.5)
    # At rest, the accelerometer points up the image.
    assert np.allclose(pose_of_imu(recording.imu)[:3, :3] @ last.imu[0].accel, (0, -9.8, 0))


@pytest.mark.parametrize("content", [np.zeros((2, 6, 8)), np.array([{}]), np.full((6, 8), 70_000)])
def test_an_array_that_is_no_depth_costs_its_frames_depth(tmp_path, content):
    files = {"rgb/0.png": 1, "rgb/1.png": 1, "depth/0.npy": np.full((6, 8), 900), "depth/1.npy": content}
    good, bad = opened(put(tmp_path, files)).image_sets()
    assert good.depth.dtype == np.uint16 and bad.depth is None and "1.npy" in bad.problems[0]


SCANNET_K = np.array([[1170.0, 0, 647.5, 0], [0, 1170, 483.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


@pytest.mark.parametrize(("root", "intrinsics"), [("", "intrinsic/intrinsic"), ("frames/", "intrinsics")])
def test_scannet_fits_its_calibration_to_resized_images_and_skips_failed_poses(tmp_path, root, intrinsics):
    files = {f"{root}{intrinsics}_color.txt": text(SCANNET_K)}
    for n, pose in zip((0, 20, 100), (POSES[0], np.full((4, 4), -np.inf), POSES[2])):
        files |= {f"{root}color/{n}.png": np.full((484, 648), n, np.uint8), f"{root}depth/{n}.png": 1000 + n}
        files[f"{root}pose/{n}.txt"] = text(pose)
    for settings in ({}, {"truth": tmp_path / root / "pose"}):
        recording = opened(put(tmp_path, files), **settings)
        assert values(recording) == [[0, 1000], [20, 1020], [100, 1100]] and recording.depth_scale == 0.001
        assert (recording.cameras[0].fx, recording.cameras[0].cx, recording.truth_is_camera) == (585, 323.5, True)
        assert np.allclose(truths(recording)[::2], POSES[:3:2]) and np.isnan(truths(recording)[1]).all()
        assert recording.notes == ["pose/ has no pose for 1 of 3 frames, which are not compared"]
    with pytest.raises(BeblidError, match="20.txt must hold 4 rows"):
        opened(put(tmp_path, {f"{root}pose/20.txt": text(POSES[0].T)}))


def test_scannets_sens_file_is_read_as_far_as_it_is_whole(tmp_path):
    data = struct.pack("<IQ4s", 4, 4, b"iPad") + np.tile(SCANNET_K, (4, 1)).astype("<f4").tobytes()
    data += struct.pack("<2i4IfQ", 1, 1, 8, 6, 4, 3, 500, 3)
    for n in range(3):
        colour = cv2.imencode(".png", np.full((6, 8), n, np.uint8))[1].tobytes()
        depth = zlib.compress(np.full((3, 4), 700 + n, "<u2").tobytes())
        data += POSES[n].astype("<f4").tobytes() + struct.pack("<4Q", 0, 0, len(colour), len(depth)) + colour + depth
    (tmp_path / "scene.sens").write_bytes(data[:-5])
    recording = opened(tmp_path)
    assert values(recording) == [[0, 700], [1, 701]] and np.allclose(truths(recording), POSES[:2], atol=1e-6)
    assert (recording.depth_scale, recording.cameras[0].fx) == (0.002, 1170) and "2 of its 3" in recording.notes[0]
    (tmp_path / "scene.sens").write_bytes(data[:100])
    with pytest.raises(BeblidError, match="cut short in its header"):
        opened(tmp_path / "scene.sens")


@pytest.mark.parametrize(
    ("colour", "depth", "truth", "given", "units"),
    [
        ("results/frame{:06d}.png", "results/depth{:06d}.png", "traj.txt", "", 6553.5),
        ("results/frame{:06d}.png", "results/depth{:06d}.png", "traj.txt", "results", 6553.5),
        ("rgb/rgb_{}.png", "depth/depth_{}.png", "traj_w_c.txt", "", 1000),
    ],
)
def test_replica_in_both_renderings(tmp_path, colour, depth, truth, given, units):
    files = {name.format(n): n + first for n in range(3) for name, first in ((colour, 0), (depth, 9000))}
    recording = opened(put(tmp_path / "room0", {**files, truth: text(POSES)}) / given)
    assert values(recording) == [[n, 9000 + n] for n in range(3)] and np.allclose(truths(recording), POSES[:3])
    assert (recording.cameras[0].fx, recording.cameras[0].cx) == (4, 3.5)
    assert recording.depth_scale == pytest.approx(1 / units)
    stated = {"w": 8, "h": 6, "fx": 5, "fy": 5, "cx": 3.5, "cy": 2.5, "scale": 4000.0}
    recording = opened(put(tmp_path, {"cam_params.json": json.dumps({"camera": stated})}) / "room0" / given)
    assert (recording.cameras[0].fx, recording.depth_scale, recording.notes) == (5, 1 / 4000, [])


def test_eth3ds_second_camera_is_the_left_one_and_its_truth_follows(tmp_path):
    first_from_second = from_motion([-0.09, 0, 0.002, 0, 0.01, 0])
    files = {
        "calibration.txt": "7 7 4 3",
        "calibration2.txt": "8 8 4 3",
        "extrinsics_1_2.txt": text(first_from_second[:3]),
    }
    files |= {f"{kind}.txt": "".join(f"5.{n} {kind}/5.{n}.png\n" for n in range(3)) for kind in ("rgb", "depth")}
    files |= {
        f"{kind}/5.{n}.png": base + n for n in range(3) for kind, base in (("rgb", 0), ("rgb2", 50), ("depth", 900))
    }
    files["groundtruth.txt"] = "\n".join(tum_row(5 * 10**9 + n * 10**8, POSES[n]) for n in range(3))
    files["imu.txt"] = text([5 + n / 100, 1, 2, 3, 4, 5, 6] for n in range(30))
    rgbd = opened(put(tmp_path, files), imu="auto")
    assert values(rgbd)[1] == [1, 901] and rgbd.depth_scale == 0.0002 and np.allclose(truths(rgbd), POSES[:3])
    assert "--mode stereo" in rgbd.notes[0] and rgbd.first_image_set().imu[0][1:] == ((1, 2, 3), (4, 5, 6))
    pair = opened(tmp_path, mode="stereo")
    assert values(pair)[1] == [51, 1] and [camera.fx for camera in pair.cameras] == [8, 7]
    assert np.allclose(left_from_right(*pair.cameras), inverse(first_from_second))
    assert np.allclose(truths(pair), POSES[:3] @ first_from_second)


def test_what_looks_like_depth_an_imu_or_poses_gets_a_note(tmp_path):
    files = {"0.png": 1, "1.png": 1, "simulation.log": "", "imu.yaml": "", "plot_poses.py": "", "purpose.txt": ""}
    assert len(opened(put(tmp_path, files)).notes) == 1
    files = {"Depth_EXR/0.exr": "", "IMU_data.csv": "", "cam_poses.txt": untimed(POSES)}
    _, depth, imu, poses = opened(put(tmp_path, files)).notes
    assert "Depth_EXR/" in depth and "IMU_data.csv" in imu and f"--truth {tmp_path}/cam_poses.txt" in poses
    assert "poses" not in " ".join(opened(tmp_path, truth=tmp_path / "cam_poses.txt").notes).replace(str(tmp_path), "")


def test_a_run_without_a_trajectory_says_why(tmp_path):
    folder = put(tmp_path / "in", {f"{n}.png": one.image for n, one in zip(range(2), flight().image_sets())})
    bare = replay(opened(folder), ReplaySettings(), tmp_path / "bare")
    assert "no calibration" in bare["verdict"][1] and "no right images or depth" in bare["verdict"][1]
    put(folder, {"intrinsics.txt": "300 300 240 160", "t": untimed(POSES[:2])})
    mono = replay(opened(folder, mode="mono", truth=folder / "t"), ReplaySettings(), tmp_path / "mono")
    assert mono["no_trajectory"].startswith("there is no trajectory, as mode is mono")
    assert "ground truth, which was not used" in mono["notes"][0]
