import subprocess
import sys

import numpy as np
import pytest

from beblid_ros import Pipeline
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import inverse
from support import flight, need

need("rclpy")
from nav_msgs.msg import Odometry  # noqa: E402
from sensor_msgs.msg import CameraInfo  # noqa: E402

from beblid_ros.nodes.common.messages import info_messages  # noqa: E402


def children(process):
    return subprocess.run(["pgrep", "-P", str(process.popen.pid)], capture_output=True).stdout.split()


def stereo_camera(probe):
    """Return what sends an image set, and returns its `odom`."""
    probe.listen("odom", Odometry)
    topics = ("camera_info", "right/camera_info")
    infos = [probe.node.create_publisher(CameraInfo, topic, 10) for topic in topics]
    right = probe.node.create_publisher(type(probe.image(np.zeros((1, 1), np.uint8))), "right/image", 10)
    left = probe.publisher("image")
    for publisher, info in zip(infos, info_messages(probe.header(), flight().cameras, (480, 752))):
        publisher.publish(info)
    probe.served("feature_node")

    def send(images):
        right.publish(probe.image(images.right, images.stamp_ns))
        return probe.answer(left, probe.image(images.image, images.stamp_ns), "odom")

    return send


@pytest.mark.parametrize(
    ("kind", "flags", "processes"), [("slam", [], 1), ("odometry", ["--separate-processes=true"], 2)]
)
def test_the_nodes_give_the_librarys_poses_together_or_apart_and_watched_or_not(probe, kind, flags, processes):
    nodes, image_sets = probe.beblid("run", kind, "--namespace", probe.namespace, *flags), list(flight().image_sets())
    send = stereo_camera(probe)
    probe.served("odometry_node")
    poses = [pose_of(send(images)) for images in image_sets[:5]]
    probe.until(lambda: probe.node.count_subscribers(f"{probe.namespace}/features") == 1 + (kind == "slam"), 30)
    features = probe.listen("features")
    probe.spin(0.5)
    poses += [pose_of(send(images)) for images in image_sets[5:]]

    pipeline = Pipeline(*flight().cameras, min_features=300, full_hz=4 * (kind == "slam"))
    expected = [pipeline.process(images.image, images.stamp_ns, images.right).pose for images in image_sets]
    assert np.allclose(poses, BODY_FROM_OPTICAL @ expected @ inverse(BODY_FROM_OPTICAL), atol=1e-6)
    assert probe.status("odometry_node")[1]["frames"] == str(len(image_sets))
    assert [stamp_of(message) for message in features] == [images.stamp_ns for images in image_sets[5:]]
    assert kind != "slam" or int(probe.status("place_node")[1]["places"]) > 0
    assert len(children(nodes)) == processes and nodes.stop() == 0 and "Traceback" not in nodes.output


@pytest.mark.parametrize("arguments", [[], ["[1"], ['{"trainer_node": []}'], ["{}"]])
def test_the_container_says_what_it_takes(arguments):
    command = [sys.executable, "-m", "beblid_ros.nodes.node_container", *arguments]
    answer = subprocess.run(command, capture_output=True, text=True)
    assert answer.returncode == 1 and answer.stderr.startswith("error: node_container takes a JSON object")
