import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import FrontEnd
from beblid_ros.evaluation.consistency import relative_error
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, from_quaternion, inverse, rigid, to_motion, to_quaternion
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.tracking.stream import CameraStream
from support import flight


def estimates(image_sets):
    feed, odometry = CameraStream(FrontEnd()), Odometry()
    return [odometry.update(feed.process(image_set)) for image_set in image_sets]


@given(st.lists(st.floats(-1.8, 1.8), min_size=6, max_size=6))
def test_poses_round_trip(motion):
    pose = from_motion(np.array(motion))
    assert np.allclose(to_motion(pose), motion) and np.allclose(from_quaternion(pose[:3, 3], to_quaternion(pose)), pose)


@pytest.mark.parametrize(
    ("recording", "limit_m"),
    [
        (lambda: flight("tour", 20, distorted=True, fps=10), 0.01),
        (lambda: flight("tour", 20, "depth", fps=10), 0.01),
        (lambda: flight("spin", 20), 0.015),
        (lambda: flight("road", 20, fps=10), 0.06),
    ],
    ids=["unrectified stereo", "rgbd", "fast rotation with blur", "distant repetitive road"],
)
def test_flights_are_followed_with_an_honest_covariance(recording, limit_m):
    found, truth = estimates(recording().image_sets()), recording().truth.poses
    assert all(estimate.tracking for estimate in found)
    assert trajectory_error(np.array([estimate.pose for estimate in found]), truth).ate_m < limit_m
    errors = [to_motion(inverse(e.pose) @ inverse(truth[0]) @ pose) for e, pose in zip(found, truth)]
    # 6 for a perfect covariance. It allows for a real lens and shutter, which a rendered camera does not have.
    from_start = np.mean([error @ np.linalg.solve(e.covariance, error) for error, e in zip(errors[1:], found[1:])])
    assert 1e-4 < from_start < 12
    assert 1e-4 < relative_error(found, recording().truth.stamps_ns, truth, 10) < 12
    seconds = np.diff(recording().truth.stamps_ns)[0] / 1e9
    assert np.allclose(found[-1].velocity, -to_motion(inverse(truth[-1]) @ truth[-2]) / seconds, atol=0.25)


@pytest.mark.parametrize("blind", [2, 9])
def test_a_loss_is_said_and_recovered_without_a_jump(blind):
    image_sets = list(flight("tour", 20, "depth", fps=10).image_sets())
    image_sets[5 : 5 + blind] = [
        dataclasses.replace(image_set, image=image_set.image * 0) for image_set in image_sets[5 : 5 + blind]
    ]
    found = estimates(image_sets)
    assert not any(e.tracking for e in found[5 : 5 + blind]) and all(e.tracking for e in found[6 + blind :])
    steps = np.linalg.norm(np.diff([estimate.pose[:3, 3] for estimate in found], axis=0), axis=1)
    assert steps.max() < 1.3 * steps[:4].max()
    assert found[4 + blind].covariance[0, 0] > 1000 * found[4].covariance[0, 0]
    assert (found[-1].covariance[0, 0] > 0.1) == (blind == 9)


def test_time_going_back_or_standing_keeps_the_pose_finite_and_continuous():
    image_sets = list(flight().image_sets())
    found = estimates(image_sets[:6] + image_sets[:3] + image_sets[2:5])
    assert (
        np.allclose(found[6].pose, found[5].pose) and not found[6].tracking and found[7].tracking and found[-1].tracking
    )
    assert all(np.isfinite(e.velocity).all() and np.isfinite(e.velocity_covariance).all() for e in found)


def test_without_depth_it_never_claims_to_track():
    assert not any(
        e.tracking for e in estimates(dataclasses.replace(image_set, right=None) for image_set in flight().image_sets())
    )


def test_the_base_follows_rep_103_and_stays_continuous_when_the_mount_arrives():
    forward = dataclasses.replace(
        estimates(list(flight().image_sets())[:2])[1], pose=rigid(np.eye(3), np.array([0, 0, 2]))
    )
    forward = dataclasses.replace(
        forward, velocity=np.array([0, 0, 1, 0, -0.5, 0]), covariance=np.diag([1.0, 2, 3, 4, 5, 6])
    )
    mounting = Mounting()
    body = mounting.of_base(forward, BODY_FROM_OPTICAL)
    assert np.allclose(body.pose, rigid(np.eye(3), np.array([2, 0, 0]))) and np.allclose(
        body.velocity, [1, 0, 0, 0, 0, 0.5]
    )
    assert np.allclose(body.covariance, np.diag([3, 1, 2, 6, 4, 5]))
    assert np.allclose(
        mounting.of_base(forward, from_motion(np.array([1, 0, 0.5, 0, 0.3, 0])) @ BODY_FROM_OPTICAL).pose, body.pose
    )
