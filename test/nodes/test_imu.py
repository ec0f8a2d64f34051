import json

import numpy as np
import pytest

from beblid_ros import FrontEnd
from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.calibration.imu import with_file
from beblid_ros.formats.calibration.kalibr_writer import write_kalibr
from beblid_ros.formats.messages.clouds import feature_records, landmark_depths, stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import inverse
from beblid_ros.tracking.stream import CameraStream
from support import flight, need

need("rclpy", "rosbags")
from geometry_msgs.msg import Vector3  # noqa: E402
from nav_msgs.msg import Odometry  # noqa: E402
from sensor_msgs.msg import Imu as ImuMessage  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

from beblid_ros.nodes.common.messages import cloud_message, header_message  # noqa: E402
from support.bags import write_bag  # noqa: E402


def imu_message(stamp_ns, gyro, accel):
    gyro, accel = (Vector3(**dict(zip("xyz", values))) for values in (gyro, accel))
    return ImuMessage(header=header_message(stamp_ns, "imu"), angular_velocity=gyro, linear_acceleration=accel)


def test_one_camera_gives_a_level_pose_at_the_imus_rate_and_landmarks(probe, tmp_path):
    recording = flight("tour", 50, "", fps=10, with_imu=True)
    write_kalibr(tmp_path / "imu.yaml", recording.imu)
    files = {"imu_calibration": str(tmp_path / "imu.yaml"), "learnt_imu_file": str(tmp_path / "learnt.yaml")}
    node = probe.start("odometry_node", imu="fc/imu", odom_hz=100.0, **files)
    poses, landmarks = probe.listen("odom", Odometry, 1000), probe.listen("landmarks")
    features, imu = probe.publisher("features", PointCloud2), probe.publisher("fc/imu", ImuMessage, 100)
    imu.publish(imu_message(1, (np.nan, 0.0, 0.0), (0.0, 0.0, 0.0)))
    stream = CameraStream(FrontEnd(max_features=300))
    for one in recording.image_sets():
        for sample in one.imu:
            imu.publish(imu_message(*sample))
        # The samples must not fall behind the frame on a busy machine. Until the start, they get no answer.
        if poses and poses[-1].twist.covariance[0] < 1:
            probe.until(lambda one=one: stamp_of(poses[-1]) > one.stamp_ns - 2 * 10**7, 30)
        probe.spin(0.03)
        records = feature_records(stream.process(one))
        features.publish(cloud_message(header_message(one.stamp_ns, "optical"), records))
        probe.until(lambda one=one: landmarks and stamp_of(landmarks[-1]) == one.stamp_ns, 30)
    stamps, truth = np.array([stamp_of(pose) for pose in poses]), recording.truth.poses[-1] @ inverse(BODY_FROM_OPTICAL)
    assert (np.diff(stamps) > 0).all() and 90 <= np.count_nonzero(stamps > stamps[-1] - 10**9) <= 111
    assert np.allclose(pose_of(poses[-1])[2, :3], truth[2, :3], atol=0.015)
    assert poses[0].twist.covariance[0] > 1 > poses[-1].twist.covariance[0]
    depths = landmark_depths(landmarks[-1], records["id"])
    true = Flight(size=(480, 320), fps=10).view(49)[1]
    true = true[np.rint(records["v"]).astype(int), np.rint(records["u"]).astype(int)]
    assert np.isfinite(depths).sum() > 50 and np.nanmedian(depths / true) == pytest.approx(1, abs=0.08)
    assert probe.call(Trigger, "odometry_node/save_imu").success
    assert np.allclose(with_file(Imu(), tmp_path / "learnt.yaml").pose, recording.imu.pose, atol=0.03)
    assert "IMU sample skipped" in node.output and node.stop() == 0


def test_a_wrong_imu_topic_is_named_and_stereo_goes_on(probe):
    probe.start("odometry_node", imu="imu")
    probe.listen("odom", Odometry)
    features, stream = probe.publisher("features", PointCloud2), CameraStream(FrontEnd())
    probe.node.create_publisher(ImuMessage, "fc/imu", 1)
    for one in flight("tour", 30, fps=10).image_sets():
        message = cloud_message(header_message(one.stamp_ns, "optical"), feature_records(stream.process(one)))
        last = probe.answer(features, message, "odom")
    said = probe.status("odometry_node", lambda message, _: "no publisher" in message)[0]
    assert f"{probe.namespace}/fc/imu" in said and last.twist.covariance[0] < 1


def test_a_bag_with_an_imu_plays_through_the_nodes(probe, tmp_path):
    recording = flight("tour", 30, fps=10, with_imu=True, blackout=range(20, 25))
    write_kalibr(tmp_path / "imu.yaml", recording.imu)
    names = ("--namespace", probe.namespace, "--imu")
    probe.beblid("run", "odometry", *names, "--imu-calibration", tmp_path / "imu.yaml", "--odom-hz", 0)
    bag = write_bag(recording, tmp_path / "bag")
    player = probe.beblid("play", bag, *names, "--rate", 0, "--out", tmp_path / "out")
    assert probe.until(lambda: player.popen.poll() is not None) and player.popen.poll() == 0, player.output
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["frames_starting"] <= 5 and summary["frames_lost"] == 0 and summary["ate_m"] < 0.02
