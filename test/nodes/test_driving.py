import numpy as np
import pytest

from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import from_motion, inverse
from support import need
from support.generated import needs_tf
from support.place_scene import Ring, on_ring, readings
from support.vehicle import base_at, features_of, stamp_at

need("rclpy")
from geometry_msgs.msg import PoseWithCovarianceStamped  # noqa: E402
from nav_msgs.msg import Odometry  # noqa: E402
from sensor_msgs.msg import PointCloud2  # noqa: E402

from beblid_ros.nodes.common.messages import cloud_message, header_message  # noqa: E402
from support.robot import Camera, links, odometry_of, other_node, tf_publisher  # noqa: E402


def moved(*motion):
    return from_motion(np.array(motion, float))


def test_the_status_tells_waiting_initialising_tracking_lost_and_starved_apart(probe):
    probe.start("odometry_node")
    camera, frames, number = Camera(probe), list(features_of(10)), 0
    assert "has sent nothing yet" in probe.status("odometry_node", lambda said, _: "waiting: " in said)[0]
    for state, records in (("initialising", [frames[0][:0]]), ("tracking", frames), ("lost", [frames[0][:0]])):
        probe.got["/diagnostics"].clear()
        while not any(values["state"] == state for _, values in probe.statuses("odometry_node")):
            camera.send(number := number + 1, records[number % len(records)])
            probe.spin(0.05)
            assert number < 600
    said = probe.status("odometry_node", lambda _, values: values["state"] == "starved")[0]
    assert "has stopped sending" in said and "middleware" not in said


@needs_tf
def test_a_camera_on_a_joint_follows_tf_that_comes_after_its_frames(probe):
    probe.start("odometry_node")
    camera, tf, eye = Camera(probe), tf_publisher(probe), moved(0.05, 0, 0.05, 0, 0, 0) @ BODY_FROM_OPTICAL
    tf_publisher(probe, "tf_static").publish(links(0, ("head", "optical", eye)))

    def head(number):
        return moved(0.1, 0, 0.3, 0, 0, 0.03 * number) @ moved(0, 0, 0, 0, 0.1, 0)

    for number in (-3, -1):
        tf.publish(links(stamp_at(number), ("base_link", "head", head(number))))
    probe.served("odometry_node")
    for number, records in enumerate(features_of(30, mount=lambda number: head(number) @ eye)):
        joint = links(stamp_at(number + 1), ("base_link", "head", head(number + 1)))
        last = camera.send(number, records, then=lambda joint=joint, number=number: number % 2 or tf.publish(joint))
    assert np.allclose(pose_of(last), base_at(29), atol=0.02)
    assert last.twist.twist.angular.z == pytest.approx(0.064, abs=0.03)


@needs_tf
def test_a_base_with_a_parent_keeps_its_tree_and_a_second_publisher_is_named(probe):
    node = probe.start("odometry_node", planar=True)
    camera, sent, lift = Camera(probe), probe.listen("tf", type(links(0))), moved(0.1, 0, 0.2, 0, 0, 0)
    tf_publisher(probe, "tf_static").publish(links(0, ("base_footprint", "base_link", lift)))
    probe.until(lambda: "Set base_frame:=base_footprint" in node.output)
    last = [camera.send(number, records) for number, records in enumerate(features_of(10))][-1]
    link = probe.until(lambda: len(sent) == 10 and sent[-1].transforms[0])
    assert link.child_frame_id == "base_footprint" and np.allclose(pose_of(link) @ lift, pose_of(last))
    assert last.pose.pose.position.z == 0 and "another node" not in node.output
    wheels = other_node(probe, "wheels")
    wheels.create_publisher(Odometry, "odom", 1)
    tf = wheels.create_publisher(type(links(0)), "tf", 1)
    probe.node.create_timer(0.1, lambda: tf.publish(links(stamp_at(11), ("odom", "base_footprint", np.eye(4)))))
    said = probe.status("odometry_node", lambda said, _: "publish_tf:=false" in said and "odom_topic" in said)[0]
    assert said.count(f"{probe.namespace}/wheels") == 2


@needs_tf
def test_map_to_odom_completes_a_filters_transform_on_a_panning_head(probe):
    need("gtsam")
    node = probe.start("place_node", planar=True)
    sent, _ = probe.listen("tf", type(links(0))), probe.listen("map_pose", PoseWithCovarianceStamped)
    features, odom, tf = (
        probe.publisher("features", PointCloud2),
        probe.publisher("odom", Odometry),
        tf_publisher(probe),
    )
    bases, world = [on_ring(step / 40) @ inverse(BODY_FROM_OPTICAL) for step in range(10)], Ring()
    for step, reading in enumerate(readings(bases)):
        filtered, head = moved(0.1 * step, 0.3, 0, 0, 0, 0.02 * step) @ reading.pose, moved(0, 0, 0, 0, 0, 0.04 * step)
        mount = head @ BODY_FROM_OPTICAL
        tf.publish(links(reading.stamp_ns, ("odom", "base_link", filtered), ("base_link", "optical", mount)))
        odom.publish(odometry_of(reading))
        probe.served("place_node")
        cloud = cloud_message(header_message(reading.stamp_ns, "optical"), world.features(bases[step] @ mount))
        last = probe.answer(features, cloud, "map_pose")
    odom.publish(odometry_of(later := reading._replace(stamp_ns=reading.stamp_ns + 10**9)))
    link = probe.until(lambda: [m.transforms[0] for m in sent if stamp_of(m.transforms[0]) > later.stamp_ns])[0]
    truth = inverse(bases[0]) @ bases[-1]
    assert np.allclose(pose_of(last), truth, atol=0.03) and last.pose.pose.position.z == 0
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    assert np.allclose(pose_of(link) @ filtered, pose_of(last), atol=1e-6)
    tf.publish(links(later.stamp_ns, ("map", "odom", np.eye(4))))
    probe.until(lambda: "publish_map_tf:=false" in node.output)


def test_place_node_uses_no_odometry_that_two_nodes_publish(probe):
    probe.start("place_node")
    probe.publisher("odom", Odometry)
    wheels = other_node(probe, "wheels")
    wheels.create_publisher(Odometry, "odom", 1)
    said = probe.status("place_node", lambda said, _: "is not used" in said)[0]
    assert f"{probe.namespace}/wheels" in said and "visual_odometry:=false" in said
