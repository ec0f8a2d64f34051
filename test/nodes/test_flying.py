import signal

import numpy as np
import pytest

from beblid_ros import Imu
from beblid_ros.evaluation.simulated_imu import exact_readings, with_errors
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import from_motion, from_quaternion, to_quaternion
from support import need
from support.generated import needs_px4, needs_tf
from support.vehicle import FPS, base_at, features_of, stamp_at

need("rclpy")
from nav_msgs.msg import Odometry  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402

from beblid_ros.nodes.common.messages import cloud_message, header_message, pose_message  # noqa: E402
from support.robot import Camera, links, tf_publisher  # noqa: E402

WORLD, DOWN = from_motion(np.array([5, -2, 1, 0, 0, 1.0])), np.diag([1.0, -1, -1, 1])
MOUNT_TEXT, MOUNT = "0.1 0 0 0 0.2 0", from_motion(np.array([0.1, 0, 0, 0, 0.2, 0])) @ BODY_FROM_OPTICAL


def number_of(stamp_ns):
    return (stamp_ns - stamp_at(0)) * FPS / 1e9


def test_odom_flight_is_silent_while_the_camera_is_dark_or_repeats_itself(probe):
    probe.start("odometry_node")
    flight, camera = probe.listen("odom_flight", Odometry), Camera(probe)
    frames = list(features_of(60, dark=range(20, 35)))
    for number in range(-8, 60):
        camera.send(number, frames[max(number, 0)])
        if number == -1:
            assert "repeats one frame" in probe.status("odometry_node", lambda said, _: "no flight pose" in said)[0]
    probe.until(lambda: stamp_of(flight[-1]) == stamp_at(59))
    sent = {round(number_of(stamp_of(message))) for message in flight}
    assert {*range(1, 20), *range(42, 60)} <= sent and not sent & {*range(-8, 1), *range(20, 36)}
    assert np.allclose(pose_of(flight[10]), base_at(11), atol=0.01)


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_node_that_is_started_again_goes_on_from_its_pose_with_the_doubt_of_the_gap(probe, monkeypatch, ending):
    if ending == signal.SIGTERM:
        monkeypatch.setenv("BEBLID_LAUNCH", "one and the same")
    node, camera, frames = probe.start("odometry_node"), Camera(probe), list(features_of(52))
    before = [camera.send(number, frames[number]) for number in range(30)][-1]
    probe.status("odometry_node")
    node.stop(ending)
    monkeypatch.setenv("BEBLID_LAUNCH", "one and the same")
    probe.start("odometry_node")
    probe.status("odometry_node", lambda _, values: values.get("frames") == "0")
    probe.spin(1)
    first, second = (camera.send(number, frames[number]) for number in (50, 51))
    missed = np.linalg.norm((base_at(50) - pose_of(first))[:3, 3])
    assert np.allclose(pose_of(first), pose_of(before)) and first.twist.covariance[0] > 1
    assert 0.5 < missed < second.pose.covariance[0] ** 0.5 < 3


@needs_px4
def test_px4_gets_its_own_axes_at_a_steady_rate_from_its_own_imu_and_a_slow_camera(probe):
    from px4_msgs.msg import SensorCombined, VehicleOdometry
    from rclpy.qos import qos_profile_sensor_data as best_effort

    options = {"flight_controller": "px4", "flight_prefix": "fmu", "camera_mount": MOUNT_TEXT}
    probe.start("odometry_node", imu="fmu/out/sensor_combined", **options)
    probe.status("odometry_node", lambda said, _: "Start the agent" in said)
    got = probe.listen("fmu/in/vehicle_visual_odometry", VehicleOdometry, best_effort)
    own, imu = (
        probe.publisher("fmu/out/vehicle_odometry", VehicleOdometry),
        probe.publisher("fmu/out/sensor_combined", SensorCombined),
    )
    camera, times, dark = Camera(probe), np.arange(0, 5, 0.01), range(50, 70)
    readings = exact_readings(lambda time: base_at(time * FPS), times)
    readings = (with_errors(readings, Imu(), 100, np.random.default_rng(0)) * [1, -1, -1, 1, -1, -1]).astype("f4")
    for number, records in enumerate(features_of(100, dark, lambda _: MOUNT)):
        pose, micros = DOWN @ WORLD @ base_at(number) @ DOWN, stamp_at(number) // 1000
        position, q = pose[:3, 3].astype("f4"), np.roll(to_quaternion(pose), 1).astype("f4")
        own.publish(VehicleOdometry(timestamp=micros, timestamp_sample=micros, position=position, q=q))
        if number % 2 == 0:
            camera.send(number, records)
        for step, (gyro, accel) in enumerate(readings[5 * number : 5 * number + 5].reshape(5, 2, 3)):
            imu.publish(SensorCombined(timestamp=micros + step * 10**4, gyro_rad=gyro, accelerometer_m_s2=accel))
            probe.served("odometry_node")
    probe.until(lambda: number_of(got[-1].timestamp_sample * 1000) > 99, 30)
    numbers = np.array([number_of(message.timestamp_sample * 1000) for message in got])
    assert not ((numbers > dark.start) & (numbers < dark.stop)).any()
    steps = np.diff(numbers[numbers > 85]) / FPS
    assert np.median(steps) == pytest.approx(0.03, abs=0.002) and steps.max() < 0.06
    last = got[-1]
    pose = DOWN @ from_quaternion(last.position, np.roll(last.q, -1)) @ DOWN
    assert np.allclose(pose, WORLD @ base_at(numbers[-1]), atol=0.06) and last.quality == 100
    assert np.linalg.norm(last.velocity) == pytest.approx(0.6, abs=0.06)
    assert (last.pose_frame, last.velocity_frame) == (2, 3)


@needs_tf
def test_mavros_gets_its_own_frames_and_a_pose_that_goes_on_from_the_controllers(probe):
    options = {"flight_controller": "mavros", "flight_prefix": "mavros", "odom_frame": "vio", "base_frame": "body"}
    probe.start("odometry_node", **options)
    got, own = probe.listen("mavros/odometry/out", Odometry), probe.publisher("mavros/local_position/odom", Odometry)
    camera, static = Camera(probe), tf_publisher(probe, "tf_static")
    for number, records in enumerate(features_of(80, range(30, 60), lambda _: MOUNT)):
        message = Odometry(header=header_message(stamp_at(number), "map"))
        message.pose.pose = pose_message(WORLD @ base_at(number))
        own.publish(message)
        camera.send(number, records)
        if number in (5, 10):
            lack = "Set camera_mount" if number == 5 else "odom_ned and base_link_frd are not on /tf_static"
            probe.status("odometry_node", lambda said, _, lack=lack: lack in said)
            twins = [("odom", "odom_ned", DOWN), ("base_link", "base_link_frd", DOWN)]
            static.publish(links(0, *([("body", "optical", MOUNT)] if number == 5 else twins)))
            probe.served("odometry_node")
    probe.until(lambda: stamp_of(got[-1]) == stamp_at(79))
    numbers = [round(number_of(stamp_of(message))) for message in got]
    assert numbers[0] > 10 and not set(numbers) & set(range(30, 60)) and len(numbers) > 25
    assert {(message.header.frame_id, message.child_frame_id) for message in got} == {("odom", "base_link")}
    assert all(np.allclose(pose_of(m), WORLD @ base_at(n), atol=0.07) for m, n in zip(got, numbers))


def test_odom_that_is_remapped_into_mavros_is_named_or_left_to_the_flight_pose(probe):
    remap = {"odom": "mavros/odometry/out"}
    node = probe.start("odometry_node", remap)
    probe.until(lambda: "Set flight_controller:=mavros" in node.output)
    node.stop()
    probe.start("odometry_node", remap, flight_controller="mavros", flight_prefix="mavros")
    probe.status("odometry_node", lambda said, _: "no flight pose" in said or "nobody takes" in said)
    got, features = probe.listen("mavros/odometry/out", Odometry), probe.publisher("features", PointCloud2)
    features.publish(cloud_message(probe.header(), next(features_of(1))[:0]))
    probe.status("odometry_node", lambda _, values: values["frames"] == "1")
    assert not got


def test_the_bridge_without_px4_msgs_names_the_package(probe, tmp_path, monkeypatch):
    (tmp_path / "px4_msgs.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    node = probe.start("odometry_node", flight_controller="px4")
    assert node.popen.wait(180) == 1 and "needs px4_msgs" in node.output and "Traceback" not in node.output
