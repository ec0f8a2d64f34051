from contextlib import closing

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.camera import left_from_right
from beblid_ros.settings.inputs import InputSettings
from support import need, texture
from support.rigs import checked, frames, with_baseline
from support.transports import rvl_packed, zstd_packed

need("rosbags", "mcap")
from beblid_ros.formats.bags.writer import BagWriter, build, header  # noqa: E402
from support.bags import camera_infos, image, transform  # noqa: E402

GRAY = texture(40, 30)
DEPTH = GRAY.astype(np.uint16) * 10


def packed(name, data):
    return build("sensor_msgs/CompressedImage", header(1, "optical"), name, np.frombuffer(data, np.uint8))


def picture(suffix, pixels):
    return cv2.imencode(suffix, pixels)[1].tobytes()


def bag_of(folder, messages):
    with closing(BagWriter(folder)) as bag:
        for number, (topic, message) in enumerate(messages):
            bag.write(topic, number + 1, message)
    return folder


# What `ros2 bag record -a` holds of a depth camera, with the copies that make no sense.
EVERYTHING = {
    "/color/image_raw": image(1, GRAY),
    "/color/image_raw/zstd": packed("zstd", zstd_packed(GRAY, "mono8")),
    "/color/image_raw/compressed": packed("mono8; png compressed ", picture(".png", GRAY)),
    "/color/image_raw/compressedDepth": packed("", b""),
    "/color/image_raw/theora": build("std_msgs/String", "packet"),
    "/depth/image_raw": image(1, DEPTH, depth=True),
    "/depth/image_raw/zstd": packed("zstd", zstd_packed(DEPTH, "16UC1")),
    "/depth/image_raw/compressedDepth": packed("16UC1; compressedDepth rvl", bytes(12) + rvl_packed(DEPTH)),
    "/depth/image_raw/compressed": packed("16UC1; jpeg compressed mono8", picture(".jpg", GRAY)),
}


@pytest.mark.parametrize(
    ("without", "chosen"),
    [((), ("", "")), (("raw",), ("/zstd", "/zstd")), (("raw", "zstd"), ("/compressed", "/compressedDepth"))],
)
def test_each_stream_is_taken_once_in_its_best_transport(tmp_path, without, chosen):
    bag = bag_of(tmp_path / "bag", [entry for entry in EVERYTHING.items() if not entry[0].endswith(without)])
    for settings in (InputSettings(), InputSettings(topic="/color/image_raw", depth_topic="depth/image_raw")):
        recording = open_recording(bag, settings)
        assert recording.topics == {"image": "/color/image_raw" + chosen[0], "depth": "/depth/image_raw" + chosen[1]}
        (only,) = recording.image_sets()
        assert np.array_equal(only.image, GRAY) and np.array_equal(only.depth, DEPTH)


def test_a_transport_that_cannot_be_decoded_is_named(tmp_path):
    bag = bag_of(tmp_path / "bag", [("/image_raw/theora", EVERYTHING["/color/image_raw/theora"])])
    for topic in ("", "/image_raw", "/image_raw/theora"):
        with pytest.raises(BeblidError, match="theora transport cannot be decoded"):
            open_recording(bag, InputSettings(topic=topic))


def test_image_procs_stages_are_one_camera_and_a_copy_with_gaps_loses(tmp_path):
    messages = [(f"/camera/{name}", image(1, GRAY)) for name in ("image_raw", "image_rect", "image_mono")]
    messages += [("/camera/image_raw/zstd", EVERYTHING["/color/image_raw/zstd"])] * 2
    assert open_recording(bag_of(tmp_path / "bag", messages)).topics == {"image": "/camera/image_raw/zstd"}


def test_late_frames_are_put_in_order_and_a_loop_is_not(tmp_path):
    bag = bag_of(tmp_path / "bag", [("/image", image(n * 10**8, GRAY)) for n in (11, 13, 12, 14, 11, 12, 50, 1, 2)])
    assert [one.stamp_ns // 10**8 for one in open_recording(bag).image_sets()] == [11, 12, 13, 14, 11, 12, 50, 1, 2]


@pytest.mark.parametrize("settings", [{}, {"truth": "/tf"}, {"truth": "/tf:base_link"}, {"optical_frame": "eye"}])
def test_the_truth_of_a_camera_link_is_turned_to_its_optical_axes(tmp_path, settings):
    messages = [("/tf_static", transform(0, "base_link", "camera_link", np.eye(4)))]
    messages += [
        ("/tf", transform(1, "map", "base_link", np.eye(4))),
        ("/image", image(1, GRAY, frame_id="camera_link")),
    ]
    recording = open_recording(bag_of(tmp_path / "bag", messages), InputSettings(**settings))
    assert recording.truth_is_camera and np.allclose(recording.truth.poses, BODY_FROM_OPTICAL)


def test_a_baseline_comes_from_tf_static(tmp_path):
    (good,) = frames(1)
    messages = [("/tf_static", transform(0, "left_optical", "right_optical", left_from_right(*good.cameras)))]
    infos = camera_infos(1, with_baseline(good.cameras, 0), good.image.shape)
    for side, pixels, info in zip(("left", "right"), (good.image, good.right), infos):
        messages += [(f"/{side}/camera_info", info), (f"/{side}/image", image(1, pixels, frame_id=f"{side}_optical"))]
    last, findings = checked(open_recording(bag_of(tmp_path / "bag", messages)).image_sets())
    assert list(findings) == ["baseline"] and left_from_right(*last.cameras)[0, 3] == pytest.approx(0.15)
