import dataclasses
import json

import numpy as np

from beblid_ros import read_features
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from support import flight, need
from support.generated import needs_tf
from support.rigs import changed, frames, with_baseline, zoomed
from support.transports import zstd_packed

need("rclpy", "rosbags", "mcap")
from geometry_msgs.msg import TransformStamped  # noqa: E402
from rclpy.qos import DurabilityPolicy, QoSProfile  # noqa: E402
from sensor_msgs.msg import CameraInfo, CompressedImage  # noqa: E402

from beblid_ros.nodes.common.messages import filled, header_message, image_message, info_messages  # noqa: E402
from support.bags import write_bag  # noqa: E402


def test_the_nodes_name_the_same_causes_as_the_replay(probe, tmp_path):
    bad = changed(frames(5), cameras=lambda one: with_baseline(one.cameras, -1000))
    bag = write_bag(dataclasses.replace(flight(), image_sets=lambda: iter(bad)), tmp_path / "bag")
    offline = replay(open_recording(bag), ReplaySettings(), tmp_path / "offline")
    node, _ = probe.start("feature_node"), probe.start("odometry_node")
    player = probe.beblid("play", bag, "--out", tmp_path / "live", "--namespace", probe.namespace)
    probe.until(lambda: player.popen.poll() is not None)
    live = json.loads((tmp_path / "live/summary.json").read_text())
    assert [found["cause"] for found in offline["findings"]] == ["baseline_unit", "baseline_sign"]
    assert live["notes"] == offline["notes"] and live["frames_lost"] == 0 and abs(live["scale"] - 1) < 0.1
    assert [node.output.count(found["text"]) for found in offline["findings"]] == [1, 1]


def test_depth_is_registered_and_scaled_live_from_zstd_and_settings_silence_it(probe):
    (good,) = frames(1, depth_source="depth")
    depth, depth_camera = zoomed(good, 0.7)
    probe.start("feature_node", remap={"image": "image/zstd"})
    probe.listen("features")
    kinds = {"camera_info": CameraInfo, "depth/camera_info": CameraInfo, "image/zstd": CompressedImage}
    publishers = {topic: probe.node.create_publisher(kind, topic, 10) for topic, kind in kinds.items()}
    depths = probe.publisher("depth/image")

    def send(stamp_ns):
        header = header_message(stamp_ns, "camera_link")
        for topic, camera in (("camera_info", good.cameras[0]), ("depth/camera_info", depth_camera)):
            publishers[topic].publish(info_messages(header, (camera,), depth.shape)[0])
        probe.spin(0.2)
        depths.publish(image_message(header, depth * 1000))
        data = np.frombuffer(zstd_packed(good.image, "mono8"), np.uint8)
        return probe.answer(
            publishers["image/zstd"], filled(CompressedImage(header=header, format="zstd"), {"data": data})
        )

    features = read_features(send(10**9))
    true = good.depth[np.rint(features["v"]).astype(int), np.rint(features["u"]).astype(int)]
    assert np.nanmedian(np.abs(features["z"] / true - 1)) < 0.01
    message, values = probe.status("feature_node", lambda _, values: "rig_depth_unit" in values)
    assert {name for name in values if name.startswith("rig_")} == {
        "rig_optical_frame",
        "rig_depth_unit",
        "rig_depth_registration",
    }
    assert "float_depth_scale" in message
    for name, value in (("float_depth_scale", 0.001), ("optical_frame", "eye"), ("register_depth", "never")):
        assert probe.set("feature_node", name, value).successful
    probe.spin(0.7)
    assert send(2 * 10**9).header.frame_id == "eye"
    probe.status("feature_node", lambda _, values: not any(name.startswith("rig_") for name in values))


def test_swapped_images_give_features_in_the_true_left_cameras_frame(probe):
    (good,) = frames(1)
    probe.start("feature_node", swap_cameras="always")
    probe.listen("features")
    first, second = header_message(10**9, "right_optical"), header_message(10**9, "left_optical")
    probe.publisher("right/image").publish(image_message(second, good.image))
    assert probe.answer(probe.publisher("image"), image_message(first, good.right)).header == second


@needs_tf
def test_tf_static_gives_the_baseline_and_gets_an_optical_frame(probe):
    import tf2_msgs.msg as tf2

    (good,) = frames(1)
    probe.start("feature_node")
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    links = [
        TransformStamped(header=header_message(0, "base_link"), child_frame_id=f"{side}_link")
        for side in ("left", "right")
    ]
    links[1].transform.translation.y = -0.15
    probe.publisher("tf_static", tf2.TFMessage, latched).publish(tf2.TFMessage(transforms=links))
    heard, _ = probe.listen("tf_static", tf2.TFMessage, latched), probe.listen("features")
    left, right = (header_message(10**9, link.child_frame_id) for link in links)
    for topic in ("camera_info", "right/camera_info"):
        probe.publisher(topic, CameraInfo).publish(info_messages(left, good.cameras[:1], good.image.shape)[0])
    probe.publisher("right/image").publish(image_message(right, good.right))
    answer = probe.answer(probe.publisher("image"), image_message(left, good.image))
    assert answer.header.frame_id == "left_link_optical" and np.isfinite(read_features(answer)["z"]).sum() > 100
    (added,) = probe.until(lambda: [t for m in heard for t in m.transforms if t.child_frame_id == "left_link_optical"])
    assert np.allclose(pose_of(added), BODY_FROM_OPTICAL)
