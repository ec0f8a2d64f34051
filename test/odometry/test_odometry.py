import dataclasses
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import FrontEnd, Pipeline
from beblid_ros.evaluation.consistency import absolute_error, relative_error
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, from_quaternion, inverse, rigid, to_motion, to_quaternion
from beblid_ros.odometry.mounting import Mounting
from beblid_ros.odometry.observations import SensorModel
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.stream import CameraStream
from support import flight


def estimates(image_sets):
    feed, odometry = CameraStream(FrontEnd()), Odometry()
    return [odometry.update(feed.process(image_set)) for image_set in image_sets]


@given(st.lists(st.floats(-1.8, 1.8), min_size=6, max_size=6))
def test_poses_round_trip(motion):
    pose = from_motion(np.array(motion))
    assert np.allclose(to_motion(pose), motion) and np.allclose(from_quaternion(pose[:3, 3], to_quaternion(pose)), pose)


# Each flight, its ATE in metres, and its normalised error over a frame. The first of each pair is with scikit-image's
# photographs, and the second with made-up textures. A rendered camera has none of the errors that features share, and
# that the covariance allows for, so its normalised error is far below 6.
FLIGHTS = {
    "unrectified stereo": (lambda: flight("tour", 20, distorted=True, fps=10), (0.00037, 0.00027), (0.049, 0.015)),
    "rgbd": (lambda: flight("tour", 20, "depth", fps=10), (0.00049, 0.0003), (0.03, 0.031)),
    "fast rotation with blur": (lambda: flight("spin", 20), (0.0015, 0.001), (0.05, 0.033)),
    "distant repetitive road": (lambda: flight("road", 20, fps=10), (0.016, 0.031), (0.08, 0.105)),
    "fisheye": (lambda: flight("tour", 20, fps=10, fisheye=True), (0.0012, 0.00044), (0.063, 0.025)),
}


@pytest.mark.parametrize("name", FLIGHTS)
def test_rendered_flights_keep_their_accuracy_and_covariance(name):
    recording, *results = FLIGHTS[name]
    ate_m, normalised = (pair[find_spec("skimage") is None] for pair in results)
    found, truth = estimates(recording().image_sets()), recording().truth
    assert all(estimate.tracking for estimate in found)
    assert trajectory_error(np.array([estimate.pose for estimate in found]), truth.poses).ate_m < 1.7 * ate_m
    assert normalised / 2 < relative_error(found, truth.stamps_ns, truth.poses, 1) < 2 * normalised
    steps = np.array([to_motion(inverse(now) @ then) for then, now in zip(truth.poses, truth.poses[1:])])
    misses = [estimate.velocity for estimate in found[1:]] + steps / (np.diff(truth.stamps_ns)[0] / 1e9)
    assert np.sqrt((misses**2).mean()) < 0.05


@pytest.mark.parametrize(
    ("name", "ate_m", "over_a_second", "from_the_start"),
    [("euroc_mh01", 0.0041, 8.5, 3.6), ("kitti_06", 0.017, 12.4, 6.8), ("tum_fr1_xyz", 0.0053, 2.9, 5.0)],
)
def test_real_sequences_keep_their_accuracy_and_an_honest_covariance(data, name, ate_m, over_a_second, from_the_start):
    recording = open_recording(data / "sequences" / name)
    pipeline = Pipeline(*recording.cameras, depth_scale=recording.depth_scale)
    found = [pipeline.process(s.image, s.stamp_ns, s.right, s.depth) for s in recording.image_sets()]
    stamps = [e.stamp_ns for e in found]
    truth = np.array([recording.truth_or_nan(stamp, number) for number, stamp in enumerate(stamps)])
    assert all(e.tracking for e in found) and not pipeline.findings
    assert trajectory_error(np.array([e.pose for e in found]), truth).ate_m < 1.25 * ate_m
    second = round(1e9 / np.median(np.diff(stamps)))
    errors = relative_error(found, stamps, truth, second), absolute_error(found, truth)
    assert np.allclose(np.log(errors), np.log([over_a_second, from_the_start]), atol=np.log(1.7))


def test_a_fisheye_s_edges_count_by_their_pixels():
    recording = flight("tour", 20, fps=10, fisheye=True)
    feed = CameraStream(FrontEnd())
    frames = [FeatureFrame.of(feed.process(images)) for images in recording.image_sets()]
    assert frames[0].focal == pytest.approx(recording.cameras[0].fx)
    seen = SensorModel().observe(frames[0], 0.0).records
    assert np.bincount(seen["cell"]).max() < 0.06 * len(seen) and min(seen["xx"].min(), seen["yy"].min()) < 0.25


@pytest.mark.parametrize("blind", [2, 9])
def test_a_loss_is_said_and_recovered_without_a_jump(blind):
    image_sets = list(flight("tour", 20, "depth", fps=10).image_sets())
    image_sets[5 : 5 + blind] = [
        dataclasses.replace(image_set, image=image_set.image * 0) for image_set in image_sets[5 : 5 + blind]
    ]
    found = estimates(image_sets)
    assert not any(e.tracking for e in found[5 : 5 + blind]) and all(e.tracking for e in found[6 + blind :])
    said = ["coasting"] * min(blind, 5) + ["lost"] * (blind - 5) + ["initialising" if blind > 5 else "tracking"]
    assert [e.status for e in found[5 : 6 + blind]] == said and found[-1].resets == (blind > 5)
    steps = np.linalg.norm(np.diff([estimate.pose[:3, 3] for estimate in found], axis=0), axis=1)
    assert steps.max() < 1.3 * steps[:4].max()
    assert found[4 + blind].covariance[0, 0] > 1000 * found[4].covariance[0, 0]
    assert (found[-1].covariance[0, 0] > 0.1) == (blind == 9)


def test_time_going_back_or_standing_costs_a_velocity():
    image_sets = list(flight().image_sets())
    found = estimates(image_sets[:6] + image_sets[:3] + image_sets[2:5])
    assert np.allclose(found[6].pose, found[0].pose, atol=0.005) and not found[6].has_velocity
    assert all(estimate.tracking for estimate in found)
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
