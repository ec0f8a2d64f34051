import dataclasses
import importlib.util
import json
import os
import signal
import subprocess
import sys
import zlib

import cv2
import numpy as np
import pytest

from beblid_ros import Describer, FrontEnd, read_matches
from beblid_ros.formats.bags.bag import Bag
from beblid_ros.formats.messages.clouds import feature_records
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import from_motion, inverse
from beblid_ros.tracking.stream import CameraStream
from support import ROOT, beblid, flight, need, panned, texture
from support.generated import needs_tf
from support.patch_sets import write_photos

need("rclpy", "rosbags")
from diagnostic_msgs.msg import DiagnosticStatus  # noqa: E402
from nav_msgs.msg import Odometry, Path  # noqa: E402
from rosgraph_msgs.msg import Clock  # noqa: E402
from sensor_msgs.msg import Image, PointCloud2  # noqa: E402
from std_srvs.srv import Trigger  # noqa: E402

from beblid_ros.nodes.common.messages import cloud_message, header_message, pose_message  # noqa: E402
from support.bags import write_bag  # noqa: E402
from support.robot import LATCHED  # noqa: E402


def installed(package):
    return pytest.mark.skipif(not importlib.util.find_spec(package), reason=f"{package} is not among the ROS wheels")


def cloud(probe, image, **options):
    return cloud_message(probe.header(), feature_records(FrontEnd(**options).process(image)))


def test_matcher_node_matches_two_topics_and_refuses_other_weights(probe):
    node = probe.start("matcher_node")
    probe.listen("cross_matches")
    query, train = probe.publisher("features", PointCloud2), probe.publisher("train/features", PointCloud2)
    train.publish(cloud(probe, panned(0)))
    matches = read_matches(probe.answer(query, cloud(probe, panned(40, 10)), "cross_matches"))
    good = matches[matches["inlier"] == 1]
    assert len(good) > 200 and np.median(good["train_u"] - good["u"]) == pytest.approx(40, abs=0.2)
    query.publish(cloud(probe, panned(0), weights="beblid-512"))
    probe.until(lambda: "beblid-512" in node.output and "triplet-512" in node.output)
    assert len(probe.got["cross_matches"]) == 1 and node.stop() == 0


def test_matcher_node_finds_a_landing_pad(probe, tmp_path):
    cv2.imwrite(str(tmp_path / "pad.png"), texture(seed=5))
    placement = cv2.getRotationMatrix2D((160, 120), 70, 0.6) + [[0, 0, 200], [0, 0, 100]]
    view = cv2.warpAffine(
        texture(seed=5), placement, (640, 480), texture(640, 480).copy(), borderMode=cv2.BORDER_TRANSPARENT
    )
    probe.start("matcher_node", reference=str(tmp_path / "pad.png"))
    probe.listen("cross_matches")
    matches = read_matches(probe.answer(probe.publisher("features", PointCloud2), cloud(probe, view), "cross_matches"))
    good = matches[matches["inlier"] == 1]
    assert len(good) > 20 and np.allclose(
        np.c_[good["train_u"], good["train_v"], np.ones(len(good))] @ placement.T, np.c_[good["u"], good["v"]], atol=5
    )


def fly(probe, publisher, frame_id="optical"):
    feed = CameraStream(FrontEnd())
    clouds = [
        cloud_message(header_message(image_set.stamp_ns, frame_id), feature_records(feed.process(image_set)))
        for image_set in flight().image_sets()
    ]
    return [probe.answer(publisher, message, "odom") for message in clouds]


def test_odometry_node_follows_rep_103_and_says_when_it_is_lost(probe):
    probe.start("odometry_node")
    probe.listen("odom", Odometry)
    links = probe.listen("odom_rtabmap", Odometry)
    paths, publisher = probe.listen("path", Path), probe.publisher("features", PointCloud2)
    last, truth = fly(probe, publisher)[-1], flight().truth.poses @ inverse(BODY_FROM_OPTICAL)
    assert (last.header.frame_id, last.child_frame_id) == ("odom", "base_link")
    assert np.allclose(
        pose_of(last), inverse(truth[0]) @ truth[-1], atol=0.02
    ) and last.twist.twist.angular.z == pytest.approx(0.6, abs=0.15)
    assert np.linalg.eigvalsh(np.reshape(last.pose.covariance, (6, 6))).min() > 0
    probe.until(lambda: paths and len(paths[-1].poses) == 12)
    publisher.publish(PointCloud2())
    lost = probe.answer(publisher, cloud(probe, texture()), "odom")
    assert (
        lost.twist.covariance[0] > 1
        and "calibrated stereo" in probe.status("odometry_node", lambda message, _: "lost" in message)[0]
    )
    # RTAB-Map gets the covariance of a second's motion, nothing while lost, and 9999 where the motion is missing.
    fly(probe, publisher)
    probe.until(lambda: len(links) == 24)
    assert [n for n, link in enumerate(links) if link.twist.covariance[0] == link.pose.covariance[0] == 9999] == [0, 12]
    assert np.allclose(links[11].twist.covariance, last.twist.covariance / 20, atol=0) and links[11].pose == last.pose


@needs_tf
@pytest.mark.parametrize("frame_id", ["optical", "camera_link"])
def test_odometry_node_takes_the_mount_from_tf_and_publishes_tf(probe, frame_id):
    from geometry_msgs.msg import TransformStamped, Vector3
    from tf2_msgs.msg import TFMessage

    probe.start("odometry_node")
    mount, link = (
        from_motion(np.array([0.3, 0, 0.2, 0, 0.4, 0])) @ BODY_FROM_OPTICAL,
        TransformStamped(child_frame_id=frame_id),
    )
    link.header.frame_id, link.transform.translation, link.transform.rotation = (
        "base_link",
        Vector3(x=0.3, z=0.2),
        pose_message(mount if frame_id == "optical" else mount @ inverse(BODY_FROM_OPTICAL)).orientation,
    )
    probe.publisher("tf_static", TFMessage, LATCHED).publish(TFMessage(transforms=[link]))
    sent, _ = probe.listen("tf", TFMessage), probe.listen("odom", Odometry)
    last, truth = (
        fly(probe, probe.publisher("features", PointCloud2), frame_id)[-1],
        flight().truth.poses @ inverse(mount),
    )
    probe.until(lambda: len(sent) == 12)
    assert np.allclose(pose_of(last), inverse(truth[0]) @ truth[-1], atol=0.02) and np.allclose(
        pose_of(sent[-1].transforms[0]), pose_of(last)
    )


@installed("rtabmap_msgs")
def test_rtabmap_gets_its_rgbd_image(probe, tmp_path):
    from rtabmap_msgs.msg import RGBDImage

    probe.start("feature_node")
    messages = probe.listen("rgbd_image", RGBDImage)
    recording = flight(depth_source="depth")
    first, *others = recording.image_sets()
    # RTAB-Map must not get the black frame: it would fill its dictionary with its own descriptors.
    image_sets = [dataclasses.replace(first, image=np.zeros_like(first.image)), *others]
    bag = write_bag(dataclasses.replace(recording, image_sets=lambda: iter(image_sets)), tmp_path / "bag")
    probe.beblid("play", bag, "--namespace", probe.namespace)
    message = probe.until(lambda: messages)[0]
    assert (
        len(message.key_points) == len(message.points) == len(zlib.decompress(message.descriptors[:-12])) // 64 == 1000
    )
    assert message.depth.encoding == "32FC1" and message.rgb_camera_info.k[0] == flight().cameras[0].fx


@pytest.mark.parametrize("depth_source", ["right", "depth"])
def test_live_nodes_give_the_offline_trajectory_and_a_report(probe, tmp_path, depth_source):
    bag = write_bag(flight(depth_source=depth_source, distorted=True), tmp_path / "bag")
    assert beblid("replay", bag, "--out", tmp_path / "offline") == 0
    nodes = probe.beblid("run", "odometry", "--namespace", probe.namespace, "--use-sim-time", "true")
    player = probe.beblid("play", bag, "--namespace", probe.namespace, "--out", tmp_path / "live")
    assert player.popen.wait(240) == 0, player.output
    live, offline = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("live", "offline"))
    assert (
        live.shape == (12, 8)
        and np.allclose(live, offline, rtol=0, atol=1e-6)
        and (tmp_path / "live" / "report.html").exists()
    )
    assert nodes.stop() == 0 and "Traceback" not in nodes.output


def test_run_starts_a_dead_node_again_and_play_loops_with_a_clock(probe, tmp_path):
    for number in range(3):
        cv2.imwrite(str(tmp_path / f"{number}.png"), panned(number))
    nodes, features = probe.beblid("run", "--namespace", probe.namespace), probe.listen("features")
    probe.beblid("play", tmp_path, "--namespace", probe.namespace, "--loop", "--rate", 2)
    clock, images = probe.listen("/clock", Clock), probe.listen("image", Image)
    probe.until(lambda: features and clock and len(images) > 4)
    os.kill(int(subprocess.check_output(["pgrep", "-P", str(nodes.popen.pid)])), signal.SIGKILL)
    probe.until(lambda: nodes.output.count("active on") == 2)
    features.clear()
    probe.until(lambda: features)


def test_recorded_messages_are_what_ros_reads(tmp_path):
    from rclpy.serialization import deserialize_message

    assert beblid("replay", write_bag(flight(), tmp_path / "bag"), "--out", tmp_path, "--record") == 0
    raw = [raw for raw in Bag(tmp_path / "features_bag").messages(bool) if raw.topic == "/matches"][1]
    assert len(read_matches(deserialize_message(raw.data, PointCloud2))) > 300


def test_the_example_consumer_runs(probe):
    consumer = probe.run(
        sys.executable, ROOT / "examples" / "consumer.py", "--ros-args", "-r", f"__ns:={probe.namespace}"
    )
    probe.publisher("features", PointCloud2).publish(cloud(probe, texture(), max_features=77))
    probe.until(lambda: "77 features" in consumer.output)


def test_the_demo_runs_real_nodes(probe, tmp_path):
    demo = probe.beblid("demo", write_bag(flight(), tmp_path / "bag"), "--out", tmp_path / "out")
    assert demo.popen.wait(240) == 0 and "real nodes" in demo.output and "Median latency" in demo.output, demo.output
    assert json.loads((tmp_path / "out/summary.json").read_text())["ate_m"] < 0.02
    assert all((tmp_path / "out" / name).exists() for name in ("matches.png", "trajectory.png"))


def test_trainer_node_starts_cancels_and_resumes(probe, tmp_path):
    (tmp_path / "r.yaml").write_text("tests: 128\nbatch: 4096\nlocations: 40\npasses: 1\n")
    photos = write_photos(tmp_path / "photos")
    probe.start("trainer_node", recipe=str(tmp_path / "r.yaml"), out=str(tmp_path / "w"))
    progress = probe.listen("trainer_node/progress", DiagnosticStatus, LATCHED)
    refused = probe.call(Trigger, "trainer_node/start")
    assert (
        not refused.success
        and "lists no `data`" in refused.message
        and not probe.call(Trigger, "trainer_node/cancel").success
    )
    assert probe.set("trainer_node", "data", str(photos)).successful
    cancel = probe.node.create_client(Trigger, "trainer_node/cancel")
    assert probe.call(Trigger, "trainer_node/start").success
    probe.until(lambda: progress[-1].message == "running")
    cancel.call_async(Trigger.Request())
    probe.until(lambda: progress[-1].message == "cancelled")
    assert not (tmp_path / "w").exists() and probe.call(Trigger, "trainer_node/start").success
    probe.until(lambda: progress[-1].message == "done")
    assert beblid("train", tmp_path / "r.yaml", "--data", photos, "--out", tmp_path / "same") == 0
    assert Describer(tmp_path / "w").fingerprint == Describer(tmp_path / "same").fingerprint
