import numpy as np
import pytest

from beblid_ros.evaluation.simulated_imu import exact_readings
from beblid_ros.geometry.poses import cross_matrix, from_motion, inverse, rigid, to_motion
from beblid_ros.inertial.filter import moved
from beblid_ros.kernels.inertial import bundle, readings
from beblid_ros.kernels.inertial.camera import linearise_camera
from beblid_ros.kernels.inertial.dense import carry, eliminate, product
from beblid_ros.kernels.inertial.layouts import ERROR, GRAVITY, POINT_DTYPE
from beblid_ros.kernels.inertial.propagation import propagate
from beblid_ros.kernels.odometry.layouts import MEASUREMENT_DTYPE
from beblid_ros.kernels.tracking.gyro import add_angles, integrate
from support import need
from support.inertial_scene import swing

DENSITIES, BIASES = np.array([2e-3, 2e-2, 1e-3, 1e-2]), np.array([0.01, -0.02, 0.005, 0.1, -0.05, 0.2])
TIMES = np.arange(0, 1.001, 0.005)
SAMPLES = np.c_[TIMES, exact_readings(swing, TIMES) + BIASES, np.zeros(len(TIMES))]


def velocity_at(time):
    return (swing(time + 1e-5) - swing(time - 1e-5))[:3, 3] / 2e-5


def propagated(error=np.zeros(15), samples=SAMPLES, densities=DENSITIES, times=(0.0, 1.0)):  # noqa: B008
    change = from_motion(error[:6])
    pose, velocity = change @ swing(times[0]), change[:3, :3] @ velocity_at(times[0]) + error[6:9]
    return pose, velocity, *propagate(samples, times, pose, velocity, BIASES + error[9:], GRAVITY, densities)


@pytest.mark.parametrize("times", [(0.0, 1.0), (0.1234, 0.789)])
def test_propagation_follows_the_path_between_any_times(times):
    pose, velocity, *_ = propagated(times=times)
    assert np.allclose(pose, swing(times[1]), atol=5e-5) and np.allclose(velocity, velocity_at(times[1]), atol=1e-4)


def test_the_transition_is_the_jacobian_of_propagation():
    pose, velocity, transition, _ = propagated()
    for column, error in zip(transition.T, 1e-6 * np.eye(15)):
        other, other_velocity, *_ = propagated(error)
        change = other @ inverse(pose)
        found = np.r_[to_motion(change), other_velocity - change[:3, :3] @ velocity, error[9:]] / 1e-6
        assert np.allclose(column, found, atol=3e-3)


def test_propagation_and_its_covariance_agree_with_gtsam():
    need("gtsam")
    import gtsam

    parameters = gtsam.PreintegrationParams.MakeSharedU(GRAVITY)
    parameters.setGyroscopeCovariance(np.eye(3) * DENSITIES[0] ** 2)
    parameters.setAccelerometerCovariance(np.eye(3) * DENSITIES[1] ** 2)
    parameters.setIntegrationCovariance(np.zeros((3, 3)))
    bias = gtsam.imuBias.ConstantBias(BIASES[3:], BIASES[:3])
    theirs = gtsam.PreintegratedImuMeasurements(parameters, bias)
    # GTSAM's steps are of the first order, so it gets the same signal in finer ones.
    for time in np.arange(5e-5, 1, 1e-4):
        reading = np.array([np.interp(time, TIMES, column) for column in SAMPLES.T[1:7]])
        theirs.integrateMeasurement(reading[3:], reading[:3], 1e-4)
    start = gtsam.NavState(gtsam.Pose3(swing(0)), velocity_at(0))
    end, (pose, velocity, _, covariance) = theirs.predict(start, bias), propagated(densities=DENSITIES * [1, 1, 0, 0])
    assert np.allclose(end.pose().matrix(), pose, atol=3e-4) and np.allclose(end.velocity(), velocity, atol=5e-4)
    # Its position and velocity are on the first pose's axes. Ours turn with the world.
    plain = np.eye(9)
    plain[:3, 3:6], plain[6:, 3:6] = -cross_matrix(pose[:3, 3]), -cross_matrix(velocity)
    ours, rows = plain @ covariance[:9, :9] @ plain.T, np.r_[0:3, 6:9]
    turn = np.kron(np.eye(2), swing(0)[:3, :3])
    assert np.allclose(ours[np.ix_(rows, rows)], turn @ theirs.preintMeasCov()[3:, 3:] @ turn.T, rtol=0.01, atol=2e-6)
    assert ours[3:6, 3:6].trace() == pytest.approx(theirs.preintMeasCov()[:3, :3].trace(), rel=0.03)


def test_a_gap_or_a_saturated_sample_adds_doubt():
    clipped = SAMPLES.copy()
    clipped[100:110, -1] = 1
    usual, *worse = (propagated(samples=rows)[3][3, 3] for rows in (SAMPLES, clipped, SAMPLES[abs(TIMES - 0.5) > 0.2]))
    assert min(worse) > 100 * usual


def test_products_and_moves_match_numpy():
    first, second, motions = (np.random.default_rng(0).normal(size=shape) for shape in ((7, 5), (9, 5), (3, 6)))
    assert np.allclose(product(first, second.T), first @ second.T)
    poses = np.array([swing(time) for time in range(3)])
    assert np.allclose(
        moved(poses, motions / 1e3), [from_motion(m / 1e3) @ p for m, p in zip(motions, poses)], atol=1e-5
    )


def test_solving_and_carrying_match_numpy():
    rng = np.random.default_rng(0)
    system, root, transition = (rng.normal(size=shape) for shape in ((21, 30), (9, 9), (4, 4)))
    system[0, 0] = 0
    expected = np.linalg.solve(system[:, :21], system[:, 21:])
    eliminate(system)
    assert np.allclose(system[:, 21:], expected)
    covariance, whole = root @ root.T, np.eye(9)
    whole[:4, :4] = transition
    expected = whole @ covariance @ whole.T + np.diag([1.0] * 4 + [0] * 5)
    carry(covariance, transition, np.eye(4))
    assert np.allclose(covariance, expected)


def test_the_cameras_jacobian_is_the_numerical_one():
    time, mounting, step = 0.5, from_motion([0.1, -0.2, 0.05, 0.3, 1, -0.5]), 1e-6

    def camera_with(error):
        turn = from_motion(error[ERROR.lever_arm : ERROR.offset])
        on_imu = rigid(turn[:3, :3] @ mounting[:3, :3], mounting[:3, 3] + turn[:3, 3])
        return from_motion(error[:6]) @ swing(time + error[ERROR.offset]) @ on_imu

    camera, jacobian, certain = swing(time) @ mounting, np.zeros((6, ERROR.clones)), np.zeros((9, 9))
    now = SAMPLES[100:101]
    linearise_camera(swing(time), velocity_at(time), camera, now, BIASES, 0.0, certain, jacobian, np.empty(3))
    numerical = [to_motion(camera_with(error) @ inverse(camera)) / step for error in np.eye(ERROR.clones) * step]
    assert np.allclose(jacobian, np.transpose(numerical), atol=1e-3)


def test_the_samples_statistics_match_numpy():
    values = SAMPLES[:, 1:7]
    for block in (1, 7):
        sums = np.lib.stride_tricks.sliding_window_view(values, block, 0).sum(2)
        bends = sums[2 * block :] - 2 * sums[block:-block] + sums[: -2 * block]
        assert np.allclose(readings.squared_bends(SAMPLES, block), (bends**2).sum(0).reshape(2, 3).sum(1))
    for since, first in ((0.799, 160), (5.0, 200)):
        change = (values[first:].mean(0) - values.mean(0)).reshape(2, 3)
        assert np.allclose(readings.change_of_means(SAMPLES, since), np.linalg.norm(change, axis=1))


def test_samples_are_corrected_and_the_dead_ones_marked():
    raw, rows, correction = SAMPLES[:40, :7].copy(), np.zeros((40, 8)), np.diag([1.0, -1, 1, 2, 2, 2])
    raw[5:9, 4], raw[20:35, 1:], raw[38, 0] = 50, raw[20, 1:], 0
    runs = np.array([[np.nan] * 6, [0] * 6])
    end, flags = readings.take_in(raw, correction, np.full(6, 20.0), runs, True, rows, 0)
    assert flags == readings.CLIPPED_ACCEL | readings.STUCK | readings.UNORDERED
    kept = np.delete(raw, range(30, 35), 0)
    assert np.allclose(rows[:end, :7], np.c_[kept[:, 0], kept[:, 1:] @ correction])
    assert np.flatnonzero(rows[:, 7]).tolist() == [7, 8]


def test_a_gyroscopes_angles_match_numpy():
    angles, count, samples = np.empty((150, 4)), 0, SAMPLES[:, :4] * [1e9, 1, 1, 1]
    for part in np.array_split(samples, 4):
        count = integrate(angles, count, 0.1, part)
    sums, offsets, found = np.cumsum(SAMPLES[1:, 1:4] * 0.005, 0), np.array([-0.2, 0.0123, 0.3]), np.zeros((3, 3))
    assert count == 150 and np.allclose(angles, np.c_[TIMES[1:], sums][-150:])
    add_angles(angles, 0.8, offsets, 2.0, found)
    expected = np.transpose([np.interp(0.8 + offsets, TIMES[1:], column) for column in sums.T])
    expected[2] += 0.1 * SAMPLES[-3:, 1:4].mean(0)
    assert np.allclose(found, 2 * expected)


def test_the_reduced_system_is_the_schur_complement_of_the_numerical_one():
    rng, keys, count, sigma = np.random.default_rng(0), 4, 6, 1e-3
    cameras = np.array([swing(0.2 * key) for key in range(keys)])
    points = np.c_[rng.uniform(-0.4, 0.4, (count, 2)), rng.uniform(0.2, 0.5, count)]
    measurements, landmarks = np.zeros((count, keys), MEASUREMENT_DTYPE), np.zeros(count, POINT_DTYPE)

    def rays(poses, points):
        seen = np.array([inverse(pose) @ poses[-1] @ np.insert(points, 2, 1, 1).T for pose in poses])
        return (seen[:, :2] / seen[:, 2:3]).transpose(2, 0, 1)

    observed = (rays(cameras, points) + rng.normal(0, sigma / 100, (count, keys, 2))).astype(np.float32)
    skews = rng.normal(0, 1, observed.shape).astype(np.float32)
    for axis, name in enumerate("xy"):
        measurements[name], measurements[f"skew_{name}"] = observed[..., axis], skews[..., axis]
    measurements["sigma"], measurements["xx"], measurements["yy"] = sigma, 1, 1
    landmarks["until"], landmarks["prior"], landmarks["slack"], landmarks["point"][:, 3] = keys, 0.3, 1.0, 0.3
    bundle.triangulate(landmarks, measurements, cameras, 0.0, 1.0)
    found = landmarks["point"][:, [0, 1, 3]]
    assert np.allclose(found, points, atol=2e-3)

    def residuals(step):
        errors, (readout, factor), own = step[: 6 * keys].reshape(-1, 6), step[6 * keys :][:2], step[6 * keys + 2 :]
        poses = [rigid(from_motion(error)[:3, :3], error[:3]) @ pose for error, pose in zip(errors, cameras)]
        now = found + own.reshape(-1, 3)
        misses = (observed - readout * skews.astype(float) - rays(poses, now)) / sigma
        return np.r_[misses.ravel(), (0.3 * (1 + factor) - now[:, 2]) / 0.3]

    size = 6 * keys + 2
    steps = 1e-7 * np.eye(size + 3 * count)
    jacobian = np.array([residuals(-step) - residuals(step) for step in steps]).T / 2e-7
    whole, gradient = jacobian.T @ jacobian, jacobian.T @ residuals(0 * steps[0])
    gain = whole[:size, size:] @ np.linalg.inv(whole[size:, size:])
    information, vector = bundle.reduce(landmarks, measurements, cameras, 0.0, 1.0)
    assert np.allclose(information, whole[:size, :size] - gain @ whole[size:, :size], rtol=2e-3, atol=1e3)
    # Evidence is relative to the newest keyframe, so its own rows are never used.
    used = np.r_[: 6 * keys - 6, size - 2, size - 1]
    assert np.allclose(vector[used], (gradient[:size] - gain @ gradient[size:])[used], atol=0.02)
