"""An IMU that is wrong in some way is named, and corrected where that is plain."""

import dataclasses

import numpy as np
import pytest

from beblid_ros import Imu
from beblid_ros.errors import InputError
from beblid_ros.geometry.poses import from_motion
from beblid_ros.odometry.odometry import Odometry
from support.inertial_scene import EPOCH_NS, IMU_IN_CAMERA, Run

both = pytest.mark.parametrize("depths", [False, True], ids=["one camera", "depths"])
GYRO, ACCEL = slice(1, 4), slice(4, 7)


def scaled(*factors):
    return lambda samples: samples * [1, *factors]


def swapped(samples):
    rows = np.arange(len(samples))
    rows[10:-1:20], rows[11::20] = rows[11::20].copy(), rows[10:-1:20].copy()
    return samples[rows]


def held(start, count, columns, value=None):
    def change(samples):
        samples[start : start + count, columns] = samples[start, columns] if value is None else value
        return samples

    return change


CORRECTED = {
    "imu_gyro_unit": scaled(*[180 / np.pi] * 3, 1, 1, 1),
    "imu_accel_unit": scaled(1, 1, 1, *[1 / 9.81] * 3),
    "imu_mirrored": scaled(1, -1, 1, 1, -1, 1),
    "imu_reversed": scaled(1, 1, 1, -1, -1, -1),
    "imu_order": swapped,
    "imu_rate": lambda samples: samples[::10],
}
USELESS = {
    "imu_silent": lambda samples: samples[:0],
    "imu_mismatch": lambda samples: np.c_[samples[:, 0], samples[::-1, GYRO] ** 2, samples[:, ACCEL]],
    "imu_gravity": lambda samples: np.c_[samples[:, :4], samples[:, ACCEL] - samples[:, ACCEL].mean(0)],
}
BREAKING = {
    "imu_stuck": held(1000, 1000, slice(1, 7)),
    "imu_saturated": held(1000, 10, 4, 156.9),
    "imu_silent": lambda samples: samples[:1000],
}


def changed(change, **options):
    run = Run(**options)
    run.samples = change(run.samples)
    return run


def steps(poses):
    return np.linalg.norm(np.diff(poses[:, :3, 3], axis=0), axis=1)


@both
@pytest.mark.parametrize("cause", CORRECTED)
def test_what_is_plain_is_named_and_corrected(cause, depths):
    run = changed(CORRECTED[cause], depths=depths)
    assert run.tracked[80:].all() and cause in run.causes and run.tilts[-40:].mean() < 0.3
    assert steps(run.poses[80:]).sum() == pytest.approx(steps(run.truth[80:]).sum(), rel=0.02)


@both
def test_other_axes_than_the_stated_ones(depths):
    run = Run(depths=depths, imu=Imu(IMU_IN_CAMERA @ from_motion(np.array([0, 0, 0, np.pi, 0, 0]))))
    assert run.tracked[80:].all() and "imu_axes" in run.causes and run.tilts[-40:].mean() < 0.5


@both
def test_another_clock(depths):
    run = Run(depths=depths, clock_ns=-EPOCH_NS + 10**10)
    assert run.never_lost and run.ate < 0.013 and "imu_clock" in run.causes


@both
def test_rotors_are_learnt_as_noise(depths):
    run = Run(depths=depths)
    run.samples[:, 1:] += run.rng.normal(0, [0.03] * 3 + [1.0] * 3, (len(run.samples), 6))
    assert run.never_lost and run.ate < (0.003 if depths else 0.1) and not run.causes - {"scale"}


def test_vibration_that_is_sampled_too_seldom_is_named_and_counts_as_noise():
    run = Run(depths=True)
    times = run.samples[:, :1]
    hertz = run.rng.uniform(1, 14, (12, 1, 3))
    run.samples[:, 4:] += 0.5 * np.sin(2 * np.pi * hertz * times + run.rng.uniform(0, 7, hertz.shape)).sum(0)
    run.samples[:, 4:] += run.rng.normal(0, 0.7, (len(times), 3))
    assert run.never_lost and run.ate < 0.01 and run.causes == {"imu_aliased"}


@pytest.mark.parametrize("cause", USELESS)
def test_one_camera_gives_no_pose_with_a_useless_imu(cause):
    run = changed(USELESS[cause])
    assert not run.tracked.any() and cause in run.causes


@pytest.mark.parametrize("cause", BREAKING)
def test_one_camera_is_lost_or_right_when_its_imu_breaks(cause):
    run = changed(BREAKING[cause])
    assert run.ate < 0.07 and cause in run.causes and not run.never_lost


@pytest.mark.parametrize(("cause", "change"), [*USELESS.items(), *BREAKING.items()])
def test_a_bad_imu_costs_a_camera_with_depths_nothing(cause, change):
    run, alone = changed(change, depths=True), Run(depths=True)
    odometry = Odometry()
    alone.estimates = [odometry.update(frame) for frame in alone.frames()]
    assert run.first_s <= 2.5 and run.never_lost and cause in run.causes and run.ate < 1.2 * alone.ate + 2e-4


def test_a_diverged_estimate_is_lost_and_starts_again():
    run = Run(seconds=14)
    run.samples[1000:, GYRO] += 0.3
    assert run.tracked[95] and not run.tracked[100:120].all() and "imu_diverged" in run.causes
    assert run.estimates[-1].tracking and run.estimates[-1].resets >= 1 and run.tilts[-20:].mean() < 0.5


@pytest.mark.parametrize("reading", [(0, 0), (0, np.nan, 0), "abc", None, (1e9, 0, 0)])
def test_a_bad_sample_is_refused_and_changes_nothing(reading):
    run = Run(seconds=2)
    with pytest.raises(InputError, match="gyroscope must be three finite numbers"):
        run.odometry.add_imu(EPOCH_NS, reading, (0, 0, 9.8))
    assert np.array_equal(run.poses, Run(seconds=2).poses)


@pytest.mark.parametrize(
    "wrong", [{"gyro_noise": -1}, {"accel_walk": "1"}, {"time_offset": np.nan}, {"pose": np.eye(3)}]
)
def test_a_bad_imu_is_refused(wrong):
    with pytest.raises(InputError, match="IMU"):
        dataclasses.replace(Imu(), **wrong)
