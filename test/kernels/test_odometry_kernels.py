"""Each fit against a plain NumPy twin that differentiates numerically."""

import numpy as np
import pytest

from beblid_ros.geometry.poses import carried, from_motion, inverse, to_motion
from beblid_ros.kernels.odometry import reporting
from beblid_ros.kernels.odometry.adjustment import adjust
from beblid_ros.kernels.odometry.landmarks import link_tracks
from beblid_ros.kernels.odometry.layouts import LANDMARK_DTYPE, MEASUREMENT_DTYPE, OBSERVATION_DTYPE, Sensor
from beblid_ros.kernels.odometry.pose import fit_pose
from beblid_ros.kernels.odometry.tuning import DEPTH_WEIGHT

SIGMA, SENSOR = 1e-3, Sensor(focal=400.0, depth_sigma=0.004, offset=0.0, usual_inverse_depth=0.3, readout=0.0)
MOTION = np.array([0.1, -0.2, 0.3, 0.05, 0.1, -0.07])
# What a lens does to the noise of x, y and the inverse depth.
LENS = np.array([[0.6, 0.2, 0], [0.2, 0.9, 0], [0, 0, 0.6]])
TERMS = ("x", "y", "inverse_depth")


def measure(pose, points):
    moved = points @ pose.T
    return moved[:, [0, 1, 3]] / moved[:, 2:3]


def cloud(count):
    landmarks = np.zeros(count, LANDMARK_DTYPE)
    landmarks["point"] = np.random.default_rng(0).uniform((-0.5, -0.5, 1, 0.1), (0.5, 0.5, 1, 0.6), (count, 4))
    landmarks["keyframes"] = 3
    landmarks["ranged"], landmarks["trust"], landmarks["depth_axis"][:, 3] = True, 0.5, 0.01
    return landmarks


def records_of(values, dtype):
    records = np.zeros(values.shape[:-1], dtype)
    for index, name in enumerate(TERMS):
        records[name] = values[..., index]
    records["sigma"], records["xx"], records["xy"], records["yy"] = SIGMA, *LENS[0, :2], LENS[1, 1]
    return records


def test_the_pose_and_its_information_equal_the_twins_among_outliers():
    landmarks, pose = cloud(100), from_motion(MOTION)
    values = measure(pose, landmarks["point"])
    values[60:, :2] += np.random.default_rng(1).uniform(0.05, 0.2, (40, 2))
    seen, guesses = records_of(values, OBSERVATION_DTYPE), np.eye(4)[None]
    _, found, fit_covariance, inliers, _, votes, linked, outliers = fit_pose(
        landmarks, seen, np.arange(100), guesses, SENSOR
    )
    assert np.allclose(found, pose, atol=1e-5) and votes == 60
    assert np.array_equal(inliers, np.arange(100) < 60) and (linked, outliers) == (100, 40)

    points, values, expected = landmarks["point"][:60], values[:60], np.zeros((6, 6))
    jacobians = np.stack([(measure(from_motion(step) @ pose, points) - values) / 1e-7 for step in np.eye(6) * 1e-7], 2)
    slides = (measure(pose, points + 1e-5 * landmarks["depth_axis"][:60]) - values) / 1e-5
    for jacobian, slide in zip(jacobians, slides):
        noise = np.linalg.inv(LENS) * (SIGMA, SIGMA, SENSOR.depth_sigma)
        covariance = noise @ noise.T + np.outer(slide, slide)
        of_image = jacobian[:2].T @ np.linalg.solve(covariance[:2, :2], jacobian[:2])
        expected += of_image + DEPTH_WEIGHT**2 * (jacobian.T @ np.linalg.solve(covariance, jacobian) - of_image)
    assert np.allclose(np.linalg.inv(fit_covariance), expected, rtol=0.05, atol=1e-3 * expected.max())


def test_a_pose_stays_rigid_through_many_fits_far_from_the_origin():
    landmarks, far = cloud(100), from_motion(np.r_[4e4, -3e4, 2e4, 1.0, 2.0, -2.0])
    seen, pose = records_of(measure(np.eye(4), landmarks["point"]), OBSERVATION_DTYPE), inverse(far)
    for name in ("point", "depth_axis"):
        landmarks[name] = landmarks[name] @ far.T
    for _ in range(200):
        pose = fit_pose(landmarks, seen, np.arange(100), np.array([pose, pose]), SENSOR)[1]
    assert np.allclose(pose @ far, np.eye(4), atol=1e-5) and np.allclose(inverse(pose) @ pose, np.eye(4), atol=1e-9)


@pytest.mark.parametrize("turn", [(0, 0, 0), (0.1, -0.2, 0.3), (3.1, 0.2, 0), (0.3, -2.9, 0.5), (0.1, 0.2, -2.5)])
def test_the_reported_pose_and_covariances_equal_the_twins(turn):
    motion, root = np.r_[1.0, 2.0, 3.0, turn], np.random.default_rng(4).normal(size=(6, 6))
    pose, covariance = from_motion(motion), root @ root.T
    assert np.allclose(reporting.measure_step(pose, covariance, 500, 0.0)[0], motion)
    assert np.allclose(reporting.carried(pose, covariance, np.eye(6)), carried(pose, covariance) + np.eye(6))
    # With no time and no motion, a correction has to wait.
    held, lag = reporting.smoothed(pose @ pose, np.eye(4), pose, 0.0)
    assert np.allclose(held, pose @ pose) and np.allclose(lag, motion)


def test_an_adjustment_is_the_twins_gauss_newton_step():
    landmarks, rng = cloud(40), np.random.default_rng(2)
    truth = np.array([from_motion(MOTION * key) for key in range(3)])
    values = np.stack([measure(pose, landmarks["point"]) for pose in truth], 1) - (0, 0, 1e-4)
    measurements = records_of(values, MEASUREMENT_DTYPE)
    measurements["sigma"][:10, 2], measurements["inverse_depth"][5:15, 1] = 0, np.nan
    poses = np.array([from_motion(rng.normal(0, 3e-5, 6) * (key > 0)) @ pose for key, pose in enumerate(truth)])

    def residuals(change):
        points = landmarks["point"] + np.insert(change[13:].reshape(-1, 3), 2, 0, 1)
        moved = [
            from_motion(motion) @ pose for motion, pose in zip(np.r_[np.zeros(6), change[:12]].reshape(3, 6), poses)
        ]
        misses = np.stack([measurements[name] for name in TERMS], 2) - np.stack(
            [measure(pose, points) for pose in moved], 1
        )
        misses = np.nan_to_num(misses + (0, 0, change[12])) @ LENS
        weighted = misses / (SIGMA, SIGMA, SENSOR.depth_sigma / DEPTH_WEIGHT)
        return np.nan_to_num(weighted * (measurements["sigma"] > 0)[..., None]).ravel()

    start = residuals(np.zeros(133))
    jacobians = np.stack([(residuals(step) - start) / 1e-7 for step in np.eye(133) * 1e-7], 1)
    step, before = np.linalg.lstsq(jacobians, -start, rcond=None)[0], poses.copy()
    (evidence, offset), _ = adjust(landmarks, measurements.view(np.float32), poses, SENSOR, 0.0, 1000)
    covariance = np.linalg.inv(jacobians.T @ jacobians)
    assert np.isclose(offset, step[12], rtol=0.02) and np.isclose(evidence, 1 / covariance[12, 12], rtol=0.05)
    assert np.allclose(
        [to_motion(a @ inverse(b)) for a, b in zip(poses[1:], before[1:])], step[:12].reshape(2, 6), atol=3e-6
    )
    assert np.allclose(poses, truth, atol=1e-5) and np.allclose(landmarks["point"], cloud(40)["point"], atol=1e-5)
    own = np.linalg.inv((jacobians.T @ jacobians)[-3:, -3:])
    assert np.allclose(landmarks["depth_axis"][-1, [0, 1, 3]], own[2] / own[2, 2] ** 0.5, rtol=0.02)


def test_tracks_link_as_a_dictionary_would():
    rng, landmarks, seen = np.random.default_rng(3), cloud(300), np.zeros(200, OBSERVATION_DTYPE)
    landmarks["track"], seen["track"] = rng.permutation(400)[:300] << 23, rng.permutation(400)[:200] << 23
    where = {track: index for index, track in enumerate(landmarks["track"])}
    links, linked, trust = link_tracks(landmarks, seen)
    assert links.tolist() == [where.get(track, -1) for track in seen["track"]] and trust == 0.5 * linked
