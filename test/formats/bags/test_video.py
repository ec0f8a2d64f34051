from contextlib import closing
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from beblid_ros.formats.inputs import open_recording
from support import need, panned, refusal

need("rosbags", "mcap", "av")
import av  # noqa: E402

from beblid_ros.formats.bags.writer import BagWriter, build, header  # noqa: E402
from support.bags import image  # noqa: E402

FRAMES, KEY_FRAME = 12, 6
VIEWS = [panned(5 * n, width=160, height=96) for n in range(FRAMES)]


def stamp(number):
    return 10**9 + number * 10**8


@cache
def encoded(encoder, b_frames=0):
    """Return each packet's frame number and bytes, in the order in which they are sent."""
    context = av.CodecContext.create(encoder, "w")
    context.width, context.height, context.pix_fmt, context.time_base = 160, 96, "yuv420p", Fraction(1, 10)
    shared = f"keyint={KEY_FRAME}:min-keyint={KEY_FRAME}:scenecut=0:bframes={b_frames}:b-adapt=0:open-gop=0:qp=12"
    own = {"libx264": {"x264-params": shared}, "libx265": {"x265-params": shared + ":log-level=none:pools=none"}}
    context.options, context.thread_count, packets = own[encoder], 1, []
    for number, view in enumerate(VIEWS):
        frame = av.VideoFrame.from_ndarray(view.copy(), "gray").reformat(format="yuv420p")
        frame.pts = number
        packets += context.encode(frame)
    return [(packet.pts, bytes(packet)) for packet in (*packets, *context.encode(None))]


def compressed(name):
    return lambda ns, data: build("sensor_msgs/CompressedImage", header(ns, "optical"), name, data)


def foxglove(ns, data):
    return build("foxglove_msgs/CompressedVideo", header(ns, "").stamp, "optical", data, "h265")


def ffmpeg(ns, data):
    return build(
        "ffmpeg_image_transport_msgs/FFMPEGPacket", header(ns, "optical"), 160, 96, "h264_nvenc", 0, 0, False, data
    )


def bag_of(folder, packets, message=None, more=()):
    with closing(BagWriter(folder / "bag")) as bag:
        for order, (number, data) in enumerate(packets):
            made = (message or compressed("h264"))(stamp(number), np.frombuffer(data, np.uint8))
            bag.write("/camera/image/ffmpeg", stamp(order), made)
        for topic, other in more:
            bag.write(topic, stamp(0), other)
    return folder / "bag"


def shown(recording):
    """Return the numbers of the frames that come out, each of which must show its own view."""
    numbers = []
    for one in recording.image_sets():
        if one.image is not None:
            numbers.append((one.stamp_ns - stamp(0)) // 10**8)
            assert np.abs(one.image.astype(int) - VIEWS[numbers[-1]]).mean() < 2
    return numbers


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        ("libx264", compressed("H.264")),
        ("libx264", compressed("")),
        ("libx265", compressed("")),
        ("libx264", ffmpeg),
        ("libx265", foxglove),
    ],
)
@pytest.mark.parametrize("b_frames", [0, 2])
def test_every_frame_comes_with_its_own_stamp(tmp_path, encoder, message, b_frames):
    recording = open_recording(bag_of(tmp_path, encoded(encoder, b_frames), message))
    assert shown(recording) == list(range(FRAMES)) and recording.frame_id == "optical"


def test_packets_that_are_stamped_as_they_are_sent_or_split_up(tmp_path):
    packets = [(order, data) for order, (_, data) in enumerate(encoded("libx264", 2))]
    start = packets[0][1].index(b"\0\0\1\x65")
    packets[:1] = [(0, packets[0][1][:start]), (0, packets[0][1][start:])]
    assert shown(open_recording(bag_of(tmp_path, packets))) == list(range(FRAMES))


@pytest.mark.parametrize("encoder", ["libx264", "libx265"])
def test_a_recording_that_starts_between_key_frames(tmp_path, encoder):
    recording = open_recording(bag_of(tmp_path, encoded(encoder)[2:], compressed("")))
    assert shown(recording) == list(range(KEY_FRAME, FRAMES)) and "the 4 frames before" in recording.notes[-1]


@pytest.mark.parametrize("encoder", ["libx264", "libx265"])
def test_a_lost_packet_costs_the_frames_up_to_the_next_key_frame(tmp_path, encoder):
    recording = open_recording(bag_of(tmp_path, [p for p in encoded(encoder) if p[0] != 2], compressed("")))
    assert shown(recording) == [0, 1, *range(KEY_FRAME, FRAMES)]
    assert sum("is damaged" in "".join(one.problems) for one in recording.image_sets()) == 3


def test_a_cut_packet_does_too(tmp_path):
    packets = [(n, data[: len(data) // 2] if n == 3 else data) for n, data in encoded("libx264")]
    assert shown(open_recording(bag_of(tmp_path, packets))) == [0, 1, 2, *range(KEY_FRAME, FRAMES)]


def test_a_video_without_a_key_frame_is_refused_by_name(tmp_path, capsys):
    bag = bag_of(tmp_path, encoded("libx264")[1:KEY_FRAME])
    assert "none of the 5 frames of H.264" in refusal(capsys, "replay", bag, "--out", tmp_path / "out")


def test_a_lossless_copy_is_preferred_and_foreign_sensors_get_a_note(tmp_path):
    more = [("/camera/image", image(stamp(0), VIEWS[0])), ("/fmu/gyro", build("geometry_msgs/Vector3", 0, 0, 0))]
    more += [("/leica/position", build("geometry_msgs/Point", 0, 0, 0)), ("/imu/status", build("std_msgs/String", ""))]
    recording = open_recording(bag_of(tmp_path, encoded("libx264")[:1], more=more))
    assert recording.topics["image"] == "/camera/image"
    assert "an IMU was not used: /fmu/gyro (geometry_msgs/Vector3). " in recording.notes[0]
    assert "poses was not used: /leica/position" in recording.notes[1]
