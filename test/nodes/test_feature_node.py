import os
import signal
import time

import cv2
import numpy as np
import pytest

from beblid_ros import Camera, Describer, read_features, read_matches
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.clouds import stamp_of
from beblid_ros.geometry.poses import cross_matrix, inverse
from support import FIXTURES, flight, need, panned, texture

need("rclpy")
from lifecycle_msgs.msg import Transition  # noqa: E402
from lifecycle_msgs.srv import ChangeState, GetState  # noqa: E402
from rcl_interfaces.srv import DescribeParameters  # noqa: E402
from rclpy.qos import qos_profile_sensor_data  # noqa: E402
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, PointCloud  # noqa: E402
from std_msgs.msg import Bool  # noqa: E402

from beblid_ros.nodes.common.messages import filled, image_message, info_messages  # noqa: E402


@pytest.mark.parametrize("name", ["kitti_06", "euroc_mh01"])
def test_every_frame_of_a_sequence_gets_geometrically_right_matches(probe, data, name):
    recording, node = open_recording(data / "sequences" / name), probe.start("feature_node")
    features, _, camera = probe.listen("features"), probe.listen("matches"), recording.cameras[0]
    publisher, before = probe.publisher("image"), None
    for number, image_set in enumerate(recording.image_sets()):
        answer = probe.answer(publisher, probe.image(image_set.image, image_set.stamp_ns), "matches")
        matches, pose = read_matches(answer), recording.truth.at(image_set.stamp_ns, number)
        if before is not None:
            motion = inverse(pose) @ before
            now, then = (
                np.c_[camera.normalize(np.c_[matches[f"{p}u"], matches[f"{p}v"]]), np.ones(len(matches))]
                for p in ("", "train_")
            )
            lines = then @ (cross_matrix(motion[:3, 3]) @ motion[:3, :3]).T
            off_line = np.abs((now * lines).sum(1)) / np.linalg.norm(lines[:, :2], axis=1) * camera.fx
            # The ground truth itself is off by up to 2 px.
            assert len(matches) > 300 and (off_line < 5).mean() > 0.9 and answer.header.frame_id == "optical"
        before = pose
    probe.until(lambda: len(features) == recording.frame_count)
    assert np.array_equal(read_features(features[-1])["u"][matches["query"]], matches["u"])
    assert np.array_equal(read_features(features[-2])["u"][matches["train"]], matches["train_u"])
    assert node.stop() == 0 and "Traceback" not in node.output and node.output.count("pixels only") == 1


def test_bad_frames_are_skipped_with_throttled_reasons_from_a_best_effort_camera(probe):
    node, _ = probe.start("feature_node"), probe.listen("features")
    publisher = probe.publisher("image", qos=qos_profile_sensor_data)
    for changes in [{"step": 3}, {"encoding": "h264"}, {"height": 999}, {"width": 0}] * 3:
        publisher.publish(filled(probe.image(texture()), changes))
        probe.spin(0.05)
    assert len(read_features(probe.answer(publisher, probe.image(np.dstack([texture()] * 3))))) > 500
    assert read_features(probe.answer(publisher, probe.image(texture())))["age"].max() == 0
    assert len(read_features(probe.answer(publisher, probe.image(np.zeros((2, 2), np.uint8))))) == 0
    _, values = probe.status("feature_node", lambda _, values: values["published"] == "3")
    assert int(values["skipped"]) + int(values["dropped"]) == 12
    assert [node.output.count(cause) for cause in ("step is 3", "'h264' is unknown", "data has", "empty")] == [1] * 4


def test_a_flood_is_answered_or_counted_and_the_newest_frame_wins(probe):
    probe.start("feature_node", detector="sift")
    features, publisher = probe.listen("features"), probe.publisher("image", qos=100)
    for _ in range(60):
        publisher.publish(probe.image(texture()))
        probe.spin(0.004)
    probe.answer(publisher, probe.image(texture()))
    _, values = probe.status("feature_node", lambda _, values: values["published"] == str(len(features)))
    assert int(values["dropped"]) > 0 and int(values["received"]) == len(features) + int(values["dropped"])


@pytest.mark.skipif(os.environ.get("ROS_DISTRO") == "humble", reason="Humble does not number messages")
def test_frames_that_overflow_the_middleware_are_counted(probe):
    node, _ = probe.start("feature_node"), probe.listen("features")
    publisher, small = probe.publisher("image", qos=100), texture(64, 48)
    probe.answer(publisher, probe.image(small))
    node.popen.send_signal(signal.SIGSTOP)
    for _ in range(60):
        publisher.publish(probe.image(small))
    node.popen.send_signal(signal.SIGCONT)
    probe.status("feature_node", lambda _, values: int(values["received"]) + int(values["lost_in_middleware"]) == 61)


def test_parameters_change_at_run_time_and_a_refusal_changes_nothing(probe):
    probe.start("feature_node", max_features=200, ratio=1, board="rk3588", cores="900")
    probe.listen("features")
    publisher = probe.publisher("image")

    def shape():
        return read_features(probe.answer(publisher, probe.image(texture())))["descriptor"].shape

    assert shape() == (200, 64) and "cores [900] are not there" in probe.processes[0].output
    assert (
        probe.set("feature_node", "max_features", 100).successful
        and probe.set("feature_node", "weights", "beblid-256").successful
    )
    for name, value, cause in [
        ("weights", "beblid256", "Did you mean"),
        ("max_features", -1, "range"),
        ("verify", 3, "one of"),
        ("calibration", "/nowhere", "cannot read"),
        ("mask", "/nowhere", "cannot read"),
        ("board", "none", "read-only"),
    ]:
        result = probe.set("feature_node", name, value)
        assert not result.successful and cause in result.reason
    assert shape() == (100, 32)
    assert probe.set("feature_node", "weights", str(FIXTURES / "real.weights")).successful
    rows = read_features(probe.answer(publisher, probe.image(texture())))
    assert (
        rows["descriptor"].dtype == np.float32 and rows["model"][0] == Describer(FIXTURES / "real.weights").fingerprint
    )
    descriptor = probe.call(DescribeParameters, "feature_node/describe_parameters", names=["max_features"]).descriptors[
        0
    ]
    assert descriptor.description and descriptor.integer_range[0].from_value == 1


def test_the_lifecycle_can_be_managed(probe):
    probe.start("feature_node", autostart=False)

    def go(transition):
        assert probe.call(ChangeState, "feature_node/change_state", transition=Transition(id=transition)).success

    assert probe.call(GetState, "feature_node/get_state").current_state.label == "unconfigured"
    go(Transition.TRANSITION_CONFIGURE)
    assert probe.node.count_subscribers(probe.namespace + "/image") == 0
    go(Transition.TRANSITION_ACTIVATE)
    probe.listen("features")
    publisher = probe.publisher("image")
    probe.answer(publisher, probe.image(texture()))
    go(Transition.TRANSITION_DEACTIVATE)
    probe.until(lambda: publisher.get_subscription_count() == 0)
    probe.status("feature_node", lambda message, _: message == "inactive")


def test_diagnostics_say_why_nothing_is_coming(probe):
    probe.start("feature_node", reliability="reliable")
    probe.status("feature_node", lambda message, _: "no publisher on" in message)
    publisher = probe.node.create_publisher(Image, "image", qos_profile_sensor_data)
    probe.status("feature_node", lambda message, _: "QoS mismatch" in message)
    assert probe.set("feature_node", "reliability", "auto").successful
    said, values = probe.status("feature_node", lambda message, _: "has sent nothing yet" in message)
    assert "middleware" not in said and values["state"] == "waiting"
    # A driver sends a CameraInfo with each image, so those alone show that the images are lost.
    infos = probe.node.create_publisher(CameraInfo, "camera_info", 10)
    probe.node.create_timer(0.05, lambda: infos.publish(CameraInfo(header=probe.header())))
    probe.status("feature_node", lambda message, _: "lost in the middleware" in message)
    probe.node.create_timer(0.1, lambda: publisher.publish(probe.image(np.zeros((100, 100), np.uint8))))
    _, values = probe.status("feature_node", lambda message, _: "no texture" in message)
    assert {"rate_hz", "latency_ms", "dropped", "features", "inliers"} <= values.keys() and float(values["rate_hz"]) > 0
    assert values["state"] == "lost"


def test_a_compressed_camera_with_its_info_beside_it_and_a_debug_image(probe):
    probe.start("feature_node", {"image": "cam/image_raw"}, compressed=True)
    probe.listen("features")
    pictures, infos = probe.listen("debug_image", Image), probe.publisher("cam/camera_info", CameraInfo)
    publisher = probe.publisher("cam/image_raw/compressed", CompressedImage)
    infos.publish(info_messages(probe.header(), (Camera(200, 200, 160, 120),), (240, 320))[0])
    probe.spin(0.2)
    jpeg = filled(
        CompressedImage(header=probe.header(), format="jpg"), {"data": cv2.imencode(".jpg", panned(0))[1].ravel()}
    )
    rows = read_features(probe.answer(publisher, jpeg))
    assert np.allclose(rows["xn"], (rows["u"] - 160) / 200, atol=1e-5)
    picture = np.reshape(probe.until(lambda: pictures)[0].data, (240, 320, 3)).astype(int)
    assert (np.abs(picture[..., 0] - picture[..., 2]) > 100).sum() > 500


def test_stereo_pairs_within_a_tolerance_and_feeds_vins(probe):
    probe.start("feature_node")
    image_sets, features = list(flight().image_sets())[:6], probe.listen("features")
    mono, fusion, restarts = (
        probe.listen("vins_mono/feature", PointCloud),
        probe.listen("vins_fusion/feature", PointCloud),
        probe.listen("vins/restart", Bool),
    )
    for topic, info in zip(
        ("camera_info", "right/camera_info"), info_messages(probe.header(), image_sets[0].cameras, (0, 0))
    ):
        probe.publisher(topic, CameraInfo).publish(info)
    left, right = probe.publisher("image"), probe.publisher("right/image")
    for number, image_set in enumerate([*image_sets, image_sets[0]]):
        if number != 2:
            right.publish(image_message(probe.header(image_set.stamp_ns + 20_000), image_set.right))
        probe.answer(left, probe.image(image_set.image, image_set.stamp_ns))
    rows = [read_features(message) for message in features]
    assert [np.isfinite(r["z"]).mean() > 0.5 for r in rows] == [True, True, False, True, True, True, True]
    probe.until(lambda: restarts and len(mono) == len(fusion) == 5)
    assert len(restarts) == 1 and stamp_of(mono[-1]) == image_sets[5].stamp_ns

    ids, u, v, vx, _ = (np.array(channel.values) for channel in mono[-1].channels)
    # A track that returns has another id here than in `features`.
    at_pixel, before = {(row["u"], row["v"]): row for row in rows[5]}, {row["id"]: row for row in rows[4]}
    now = {i: at_pixel[pixel] for i, pixel in zip(ids, zip(np.float32(u), np.float32(v)))}
    then = {i: before[row["id"]] for i, row in now.items()}
    assert 50 < len(ids) <= 150 and np.mean([now[i]["id"] == i for i in ids]) > 0.8
    assert np.allclose([(p.x, p.y, p.z) for p in mono[-1].points], [(now[i]["xn"], now[i]["yn"], 1) for i in ids])
    assert np.allclose(vx, [(now[i]["xn"] - then[i]["xn"]) * 20 for i in ids], atol=1e-4)
    order = list(zip(fusion[-1].channels[0].values, fusion[-1].channels[1].values))
    assert (
        len(fusion[-1].channels) == 9
        and order == sorted(order)
        and {(i, 0) for i, _ in order} == {(i, 0) for i in ids} < set(order)
    )

    # Neither a setting that restarts the tracks nor a repeated stamp costs VINS its state.
    assert probe.set("feature_node", "vins_hz", 10.0).successful
    assert probe.set("feature_node", "downscale", 1.5).successful
    for image_set in (*image_sets[1:], image_sets[5], image_sets[0]):
        right.publish(image_message(probe.header(image_set.stamp_ns), image_set.right))
        probe.answer(left, probe.image(image_set.image, image_set.stamp_ns))
    probe.until(lambda: len(restarts) > 1 and len(mono) > 6)
    probe.spin(0.1)
    assert len(restarts) == 2 and [stamp_of(m) for m in mono[5:]] == [image_sets[n].stamp_ns for n in (2, 4)]


@pytest.mark.parametrize("signals", [[signal.SIGTERM], [signal.SIGINT, signal.SIGINT]])
@pytest.mark.parametrize("wait_for", ["compiling", "active on"])
def test_signals_end_it_cleanly_even_while_it_compiles(probe, tmp_path, monkeypatch, signals, wait_for):
    if wait_for == "compiling":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    node = probe.start("feature_node")
    probe.until(lambda: wait_for in node.output)
    started = time.monotonic()
    assert node.stop(*signals) == 0 and "Traceback" not in node.output
    # Not a timing: compiling would take many times as long.
    assert time.monotonic() - started < 5


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"max_featres": 5}, "Did you mean 'max_features'"),
        ({"weights": "nope"}, "no weights are named"),
        ({"ratio": 7}, "ratio must be"),
    ],
)
def test_wrong_parameters_are_one_line_and_status_1(probe, parameters, cause):
    node = probe.start("feature_node", **parameters)
    assert node.popen.wait(60) == 1 and cause in node.output and "Traceback" not in node.output
