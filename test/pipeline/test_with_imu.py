"""From images and samples to a level pose."""

import json

import numpy as np
import pytest

from beblid_ros import BeblidError, Imu, Pipeline, load_cameras, load_imu
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.trajectories import read_trajectory
from beblid_ros.geometry.camera import pose_of_camera
from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.odometry.estimate import Status
from support import beblid, flight, need


def fly(pipeline, image_sets):
    estimates = []
    for one in image_sets:
        for sample in one.imu:
            pipeline.add_imu(*sample)
        estimates.append(pipeline.process(one.image, one.stamp_ns, right=one.right, depth=one.depth))
    return estimates


def errors(poses, truth):
    """Return the miss of the last pose relative to the first in metres, and its tilt in degrees."""
    miss = inverse(inverse(truth[0]) @ truth[-1]) @ inverse(poses[0]) @ poses[-1]
    return lengths(miss)[0], np.degrees(np.arccos(min(poses[-1][2, :3] @ truth[-1][2, :3], 1)))


def tour(depth_source, **options):
    return flight("tour", 60, depth_source, fps=10, with_imu=True, blackout=range(45, 52), **options)


@pytest.mark.parametrize(
    ("depth_source", "fisheye", "first", "metres"),
    [("right", False, 2, 0.05), ("depth", False, 2, 0.06), ("", True, 38, 0.03)],
)
def test_every_rig_gives_a_level_pose_through_a_blackout(depth_source, fisheye, first, metres):
    """The tour is so steady that one camera needs over 3 s to find its scale."""
    recording = tour(depth_source, **({"fisheye": True} if fisheye else {}))
    estimates = fly(Pipeline(*recording.cameras, imu=recording.imu), recording.image_sets())
    assert all(estimate.tracking for estimate in estimates[first:]) and estimates[0].status == Status.INITIALISING
    assert estimates[50].status == Status.INERTIAL and estimates[-1].status == Status.TRACKING
    miss, tilt = errors([estimate.pose for estimate in estimates[first:]], recording.truth.poses[first:])
    assert miss < metres and tilt < 0.15


def test_what_was_learnt_is_saved_and_makes_the_next_start_prompt(tmp_path):
    recording = tour("right")
    pipeline = Pipeline(*recording.cameras, imu=Imu())
    with pytest.raises(BeblidError, match="not known yet"):
        pipeline.save_calibration(tmp_path / "rig.yaml")
    assert not fly(pipeline, recording.image_sets())[3].tracking and pipeline.predict().tracking
    pipeline.save_calibration(tmp_path / "rig.yaml")
    cameras, imu = load_cameras(tmp_path / "rig.yaml"), load_imu(tmp_path / "rig.yaml")
    learnt = inverse(pose_of_camera(cameras[0])) @ np.reshape(imu.pose, (4, 4))
    assert lengths(inverse(learnt) @ np.reshape(recording.imu.pose, (4, 4)))[1] < 0.01
    for again in (Pipeline(*cameras, imu=imu), Pipeline(None, imu=Imu(), calibration=tmp_path / "rig.yaml")):
        assert fly(again, list(recording.image_sets())[:4])[3].tracking


def test_an_imu_needs_to_be_declared_and_a_calibrated_camera():
    camera = flight().cameras[0]
    with pytest.raises(BeblidError, match=r"imu=Imu\(\)"):
        Pipeline(camera).add_imu(0, (0, 0, 0), (0, 0, 9.8))
    with pytest.raises(BeblidError, match="calibrated camera"):
        Pipeline(None, imu=Imu())
    with pytest.raises(BeblidError, match="load_imu"):
        Pipeline(camera, imu="imu.yaml")


def test_one_cameras_loops_are_metric_and_leave_the_vertical_alone(tmp_path):
    need("gtsam")
    recording = flight("tour", 80, "", fps=5, with_imu=True)
    summary = replay(recording, ReplaySettings(min_age_s=6), tmp_path, loops=True)
    odometry, closed = (read_trajectory(tmp_path / name) for name in ("trajectory.tum", summary["loops"]["trajectory"]))
    assert summary["loops"]["frames_with_loops"] > 3 and (tmp_path / "learnt-imu.yaml").is_file()
    assert np.allclose(closed.poses[-30:, 2, :3], odometry.poses[-30:, 2, :3], atol=2e-3)
    assert errors(closed.poses[-53:], recording.truth.poses[-53:])[0] < 0.06


@pytest.mark.parametrize(("mode", "first_s", "ate"), [("stereo", 0.3, 0.0045), ("mono", 2, 0.009)])
def test_a_real_flight(data, mode, first_s, ate, tmp_path):
    assert beblid("replay", data / "sequences/euroc_mh01", "--imu", "--mode", mode, "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["frames_starting"] <= first_s * 20 and summary["frames_lost"] == 0 and summary["ate_m"] < ate
