import numpy as np

from beblid_ros import Odometry
from beblid_ros.geometry.poses import inverse, to_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.places.loop_closer import InlineLoopCloser
from beblid_ros.places.odometry_buffer import Reading
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.feature_frame import FeatureFrame
from support import need
from support.point_scene import PointScene, turned

PERIOD_NS = 10**8


def circling(count, per_lap=100):
    angles = 2 * np.pi * np.arange(count) / per_lap
    return [turned(angle, (0.5 * np.sin(angle), 0, 0.5 * np.cos(angle) - 0.5)) for angle in angles]


def yaw_errors(estimates, poses):
    return np.array([abs(to_motion(inverse(pose) @ e.pose)[4]) for e, pose in zip(estimates, poses)])


def test_laps_of_a_room_stop_drifting_without_a_jump():
    # This focal length's error adds 0.014 rad a lap.
    scene, odometry, poses = PointScene(), Odometry(), circling(400)
    found = [odometry.update(scene.features(pose, zoom=1.003), n * PERIOD_NS) for n, pose in enumerate(poses)]
    errors = yaw_errors(found, poses)
    assert errors[300:].max() < errors[:100].max() * 1.2 < 0.016
    turns = [to_motion(inverse(a.pose) @ b.pose)[4] for a, b in zip(found, found[1:])]
    assert np.allclose(turns, 2 * np.pi / 100, rtol=0.3)
    # Back at the start, the pose is surer than it was halfway round.
    assert found[-1].covariance[4, 4] < found[50].covariance[4, 4]


def test_places_take_out_a_lap_s_drift_that_is_beyond_the_map_s_search():
    need("gtsam")
    scene, odometry, poses = PointScene(4000), Odometry(), circling(300)
    closer = InlineLoopCloser(LoopSettings(min_age_s=5))
    for n, pose in enumerate(poses):
        records = scene.features(pose, zoom=1.01)
        records["u"], records["v"] = records["u"] + 320, records["v"] + 240
        features = FeatureFrame.of(records, n * PERIOD_NS)
        closer.take(features, Reading.of(estimate := odometry.update(features)))
    closer.mapper.solve()
    corrected = closer.trajectory.joined()[2]
    assert (
        yaw_errors([estimate], poses[-1:])[0] > 0.1
        and np.abs(to_motion(inverse(poses[-1]) @ corrected[-1])).max() < 0.01
    )


def test_a_correction_that_is_being_blended_in_is_no_motion_between_two_searches():
    scene, closer = PointScene(), InlineLoopCloser(LoopSettings(search_hz=1))
    for n in range(5):
        records = scene.features(np.eye(4))
        records["u"], records["v"] = records["u"] + 320, records["v"] + 240
        blended = np.eye(4) + 0.05 * n * np.eye(4, k=3)
        closer.take(
            FeatureFrame.of(records, n * PERIOD_NS), Reading(n * PERIOD_NS, blended, np.zeros(6), 1e-6 * np.eye(6))
        )
    assert closer.searches == 1 and np.allclose(closer.trajectory.joined()[2], [np.eye(4)] * 5)


def test_the_map_is_found_again_after_a_long_loss():
    scene, odometry, poses = PointScene(), Odometry(), circling(60) + circling(11)[-1:] * 300
    found = []
    for n, pose in enumerate(poses):
        features = scene.features(pose)
        found.append(odometry.update(features[:0] if 60 <= n < 70 else features, n * PERIOD_NS))
    assert found[70].restarted and not found[70].tracking and np.allclose(found[70].pose, found[69].pose)
    assert found[69].covariance[0, 0] > 1 and np.allclose(found[-1].pose, poses[-1], atol=0.01)
    assert found[-1].covariance[0, 0] < 0.01


def test_a_full_map_forgets_its_oldest_and_goes_on(monkeypatch):
    monkeypatch.setattr(tuning, "CAPACITY", 600)
    scene, odometry, poses = PointScene(), Odometry(), circling(130)
    found = [odometry.update(scene.features(pose), n * PERIOD_NS) for n, pose in enumerate(poses)]
    assert all(e.tracking for e in found) and np.allclose(found[-1].pose, poses[-1], atol=0.02)
