import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beblid_ros import BeblidError, FrontEnd, Odometry
from beblid_ros.formats.messages.clouds import feature_record, feature_records
from beblid_ros.geometry.poses import inverse
from beblid_ros.tracking.feature_frame import FeatureFrame
from support import flight
from support.point_scene import PointScene, turned


def test_frames_and_their_records_give_the_same_poses_every_time():
    left, right = flight().cameras
    front_end = FrontEnd(camera=left, right_camera=right)
    frames = [front_end.process(s.image, s.stamp_ns, right=s.right) for s in flight().image_sets()]
    of_frames, of_records = Odometry(), Odometry()
    for frame in frames:
        first, second = of_frames.update(frame), of_records.update(feature_records(frame), frame.stamp_ns)
        assert first.tracking and np.array_equal(first.pose, second.pose)
        assert np.array_equal(first.covariance, second.covariance)
        # An estimate is the caller's to change.
        first.pose[:] = first.covariance[:] = first.velocity[:] = 0


@pytest.mark.parametrize("fisheye", [False, True])
def test_messages_of_release_1_1_state_no_lens_and_are_followed_all_the_same(fisheye):
    recording, odometry = flight("tour", 20, fps=10, distorted=not fisheye, fisheye=fisheye), Odometry()
    front_end = FrontEnd(camera=recording.cameras[0], right_camera=recording.cameras[1])
    for images in recording.image_sets():
        records = feature_records(front_end.process(images.image, images.stamp_ns, right=images.right))
        old = records[list(feature_record("u1", 64, with_lens=False).names)]
        assert FeatureFrame.of(old, 0).focal == pytest.approx(records["focal"][0], rel=0.1)
        estimate = odometry.update(old, images.stamp_ns)
    assert np.allclose(estimate.pose, inverse(recording.truth.poses[0]) @ recording.truth.poses[-1], atol=0.01)


def test_what_is_no_frame_is_refused_by_name_and_changes_nothing():
    odometry, features = Odometry(), PointScene().features(np.eye(4))
    for arguments, cause in [
        ((None,), "takes a Frame"),
        ((np.zeros((4, 4)), 1), "takes a Frame"),
        ((features[["u", "v"]], 1), "lack xn, yn, z"),
        ((features,), "stamp_ns"),
        ((features, 0.5), "stamp_ns"),
    ]:
        with pytest.raises(BeblidError, match=cause):
            odometry.update(*arguments)
    assert odometry.update(features, 1).tracking


def test_a_camera_without_a_clock_is_followed_without_a_velocity():
    scene, odometry = PointScene(), Odometry()
    found = [odometry.update(scene.features(turned(0.02 * n)), 0) for n in range(20)]
    assert all(e.tracking and not e.has_velocity for e in found) and np.allclose(
        found[-1].pose, turned(0.38), atol=0.005
    )


def test_more_features_than_it_uses():
    scene, odometry = PointScene(25_000), Odometry()
    found = [odometry.update(scene.features(turned(0.05 * n)), n * 10**8) for n in range(8)]
    assert 1000 < found[-1].inliers <= 2000 and np.allclose(found[-1].pose, turned(0.35), atol=0.005)


@settings(max_examples=60)
@given(
    st.lists(
        st.sampled_from(["u", "xn", "yn", "z", "size", "id", "descriptor", "focal", "radial"]), min_size=1, max_size=3
    ),
    st.sampled_from([0, 1, -1, 1e-30, 2e-3, 19, 1e30, np.inf, np.nan]),
    st.sampled_from([1, 2, 7]),
    st.integers(0, 4),
    st.sampled_from([1, 10**8, 10**18]),
)
def test_degenerate_features_give_a_finite_estimate(fields, value, every, start, period_ns):
    scene, odometry = PointScene(500), Odometry()
    for number in range(8):
        features = scene.features(turned(0.1 * number, (0.2 * number, 0, 0)))
        for name in fields if start <= number < start + 3 else ():
            features[name][::every] = value if features[name].dtype.kind == "f" else 7
        e = odometry.update(features, number * period_ns)
        assert all(np.isfinite(part).all() for part in (e.pose, e.covariance, e.velocity, e.velocity_covariance))
        assert np.allclose(e.pose[:3, :3] @ e.pose[:3, :3].T, np.eye(3))
