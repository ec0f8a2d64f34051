"""A sound IMU on every kind of motion. Errors are in metres and degrees."""

import gc
import tracemalloc

import numpy as np
import pytest

from beblid_ros import Imu
from beblid_ros.geometry.poses import continuing, inverse, lengths, on_parent_axes, to_motion
from beblid_ros.odometry.estimate import Status
from support.inertial_scene import EPOCH_NS, IMU_IN_CAMERA, PATHS, Run

both = pytest.mark.parametrize("depths", [False, True], ids=["one camera", "depths"])


@both
@pytest.mark.parametrize(
    ("path", "seconds", "tilt"),
    [
        ("swing", 8, 0.2),
        ("rest", 20, 0.6),
        ("take_off", 10, 0.4),
        ("stop", 32, 0.2),
        ("hover", 25, 0.8),
        ("turn", 15, 0.4),
    ],
)
def test_it_starts_by_itself_and_stays_level(path, seconds, tilt, depths):
    run = Run(path, seconds, depths)
    assert run.first_s <= (0.2 if depths else 1.5) and run.never_lost and not run.causes - {"scale"}
    assert run.ate < (0.002 if depths else 0.012) and run.tilts.mean() < tilt
    assert {estimate.status for estimate in run.estimates[: run.tracked.argmax()]} == {Status.INITIALISING}


def test_one_camera_claims_no_pose_where_the_motion_hides_the_scale():
    run = Run("cruise")
    assert not run.tracked.any() and run.causes == {"scale"}


@both
def test_the_imu_bridges_a_short_blackout_and_gives_up_in_a_long_one(depths):
    run = Run(depths=depths, blind=(5, 6.5))
    assert run.never_lost and run.ate < 0.012 and run.estimates[120].status == Status.INERTIAL
    assert run.estimates[128].covariance[:3, :3].trace() > run.estimates[99].covariance[:3, :3].trace()
    run = Run(seconds=22, depths=depths, blind=(5, 17))
    assert run.estimates[330].status == Status.LOST and run.estimates[-1].tracking and run.estimates[-1].resets == 1


@both
def test_a_repeated_frame_is_no_measurement(depths):
    run = Run(depths=depths, frozen=(5, 6))
    assert run.causes == {"camera_frozen"} and run.never_lost and run.ate < 0.01


@both
def test_it_learns_where_the_imu_is_from_nothing(depths):
    run = Run(seconds=12, depths=depths, imu=Imu())
    assert run.first_s <= 2 and run.never_lost and run.ate < (0.004 if depths else 0.02)
    metres, radians = lengths(inverse(IMU_IN_CAMERA) @ np.reshape(run.odometry.imu.pose, (4, 4)))
    assert metres < 0.015 and np.degrees(radians) < 0.2


@both
@pytest.mark.parametrize("offset", [-0.1, -0.03, 0.015, 0.03, 0.1])
def test_it_learns_the_clocks_offset(offset, depths):
    run = Run(depths=depths, clock_ns=round(offset * 1e9))
    assert run.ate < 0.008 and run.odometry.imu.time_offset == pytest.approx(offset, abs=0.015 if depths else 0.002)
    assert ("imu_offset" in run.causes) == (abs(offset) > 0.02) or offset == 0.015


@both
def test_it_learns_the_biases(depths):
    run = Run(seconds=15, depths=depths)
    run.samples[:, 1:] += [0.03, -0.02, 0.05, 0.2, -0.1, 0.15]
    clean = Run(seconds=15, depths=depths)
    assert run.never_lost and clean.never_lost and run.tilts[-40:].mean() < 0.25
    learnt = run.odometry.biases - clean.odometry.biases
    assert np.allclose(learnt[:3], [0.03, -0.02, 0.05], atol=5e-4) and np.allclose(
        learnt[3:], [0.2, -0.1, 0.15], atol=0.03
    )


@both
def test_a_rolling_shutter(depths):
    run = Run(depths=depths, readout=0.03)
    assert run.never_lost and run.ate < 0.012 and run.tilts.mean() < 0.3


@both
def test_the_pose_at_the_newest_sample(depths):
    run = Run(seconds=5, depths=depths)
    assert run.odometry.predict() is None
    last = run.estimates[-1]
    for time, *reading in run.samples[(run.samples[:, 0] > 4.956) & (run.samples[:, 0] < 5.051)].tolist():
        run.odometry.add_imu(EPOCH_NS + round(time * 1e9), reading[:3], reading[3:])
    now = run.odometry.predict()
    assert (seconds := (now.stamp_ns - EPOCH_NS) / 1e9) == pytest.approx(5.05, abs=0.002)
    moved = inverse(run.truth[-1]) @ PATHS["swing"](seconds)
    assert np.allclose(inverse(last.pose) @ now.pose, moved, atol=0.002) and np.linalg.norm(moved[:3, 3]) > 0.03


def normalised_errors(run):
    """Return the last frame's squared Mahalanobis distances per dimension: position, tilt, heading and velocity."""
    first, last = run.tracked.argmax(), run.estimates[-1]
    # The world's origin and heading are those of the first pose.
    error = to_motion(inverse(last.pose) @ continuing(run.poses[first], run.truth[first]) @ run.truth[-1])
    error, covariance = np.kron(np.eye(2), last.pose[:3, :3]) @ error, on_parent_axes(last.pose, last.covariance)
    speed = to_motion(inverse(PATHS["swing"](run.times[-1] - 1e-4)) @ run.truth[-1])[:3] / 1e-4
    parts = [(error[rows], covariance[rows, rows]) for rows in (slice(0, 3), slice(3, 5), slice(5, 6))]
    parts.append((last.velocity[:3] - speed, last.velocity_covariance[:3, :3]))
    return [miss @ np.linalg.solve(covariance, miss) / len(miss) for miss, covariance in parts]


@both
def test_the_covariance_is_consistent(depths):
    """1 is ideal. With depths, all but the tilt allows for errors that real features share, and these do not."""
    means = np.mean([normalised_errors(Run(seconds=6, depths=depths, seed=seed)) for seed in range(24)], 0)
    assert (means < 1.2).all() and (means[1:2] if depths else means).min() > 0.12


def test_a_loss_that_the_map_makes_up_leaves_no_offset():
    run = Run(depths=True, seconds=24, blind=(4, 14))
    misses = (continuing(run.truth[60], run.poses[60]) @ run.poses - run.truth)[:, :3, 3]
    assert not run.tracked[270] and np.abs(misses[-1]).max() < 0.01 and run.tilts[-1] < 0.2
    assert np.linalg.norm(np.diff(misses[290:], axis=0), axis=1).max() < 0.05


@both
def test_memory_is_flat(depths):
    frames = Run(seconds=50, depths=depths).play()
    sizes = []
    for number, _ in enumerate(frames):
        if number == 400:
            tracemalloc.start()
        if number in (700, 990):
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # So early it still grows by up to 260 KB, which levels off. Keeping each frame's features would take megabytes.
    assert sizes[1] - sizes[0] < 600_000
