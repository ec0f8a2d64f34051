import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from beblid_ros import BeblidError
from beblid_ros.formats.inputs import open_recording
from beblid_ros.settings.inputs import InputSettings
from support import flight, need, panned

need("rosbags", "mcap")
import zstandard  # noqa: E402

from beblid_ros.formats.bags.writer import BagWriter  # noqa: E402
from support.bags import image, write_bag  # noqa: E402


def images(path, **settings):
    recording = open_recording(path, InputSettings(**settings))
    return [image_set.image for image_set in recording.image_sets() if image_set.image is not None], recording


@pytest.mark.parametrize(
    ("bag", "topic", "count", "calibrated"),
    [
        ("ros1_roboto_svo", "", 10, True),
        ("ros1_fiducials_aruco_images", "", 1, True),
        ("ros1_realsense_depth_color", "", 1, True),
        ("ros1_realsense_depth_color", "/device_0/sensor_0/Depth_0/image/data", 2, True),
        ("ros1_profile_mcap", "/dvs/image_raw", 4, False),
        ("ros1_profile_mcap", "/dvs1/image_raw", 3, False),
        ("ros2_ait_images_db3", "", 3, False),
        ("ros1_ctu_compressed_depth", "", 1, False),
        *(
            ("ros1_ctu_raw", f"/spot/{name}/image", 1, False)
            for name in ("camera/frontleft", "camera/hand_color", "depth/frontleft")
        ),
        *(
            ("ros1_ctu_compressed", f"spot/{name}/image/compressed", 1, False)
            for name in ("camera/hand_mono", "camera/hand_color", "depth/frontleft")
        ),
    ],
)
def test_public_bags_yield_all_their_frames(data, bag, topic, count, calibrated):
    frames, recording = images(data / "bags" / bag, topic=topic)
    assert (
        len(frames) == recording.frame_count == count
        and bool(recording.cameras) == calibrated
        and not recording.depth_source
    )


@pytest.mark.parametrize(
    ("bag", "cause"),
    [
        ("ros1_ctu_raw", "3 cameras. Choose one: --topic /spot/camera/frontleft/image"),
        ("ros2_talker_db3", "no image topic. Its 20 messages"),
        ("ros2_talker_mcap", "no image topic. Its 20 messages"),
        ("ros2_turtlesim_db3_no_metadata", r"Its [1-9]\d* messages.*metadata.yaml is missing"),
        ("ros2_renamed_file_db3", r"Its [1-9]\d* messages.*files that are not there"),
        ("ros2_split_db3", "Its 6074 messages"),
        ("ros2_split_mcap", "Its 6074 messages"),
        ("ros2_zstd_db3", r"Its [1-9]\d* messages"),
        ("ros2_zstd_mcap", r"Its [1-9]\d* messages"),
        ("ros2_empty_db3", "It is empty"),
        ("ros1_webviz_bz2", "/turtle1/cmd_vel .357 x"),
    ],
)
def test_public_bags_without_one_camera_say_why(data, bag, cause):
    with pytest.raises(BeblidError, match=cause):
        open_recording(data / "bags" / bag)


def same_start(frames):
    return all(np.array_equal(frame, image_set.image) for frame, image_set in zip(frames, flight().image_sets()))


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_bare_compressed_split_and_cut_files(tmp_path, storage):
    file = next(path for path in write_bag(flight(), tmp_path / "bag", storage).iterdir() if path.suffix != ".yaml")
    content = file.read_bytes()
    (tmp_path / "renamed").write_bytes(content)
    (tmp_path / "packed.zstd").write_bytes(zstandard.ZstdCompressor().compress(content))
    for path in (file, tmp_path / "renamed", tmp_path / "packed.zstd", file.with_name("metadata.yaml")):
        frames, recording = images(path)
        assert len(frames) == 12 and same_start(frames) and recording.depth_source == "right" and not recording.notes
    shutil.copy(file, file.with_name("bag_10" + file.suffix))
    assert len(images(file.parent)[0]) == 24
    (tmp_path / "cut").write_bytes(content[: len(content) * 55 // 100])
    frames, recording = images(tmp_path / "cut")
    assert len(frames) in (6, 7) and same_start(frames) and "cut short" in recording.notes[0]


def test_a_cut_ros1_bag_yields_the_frames_before_the_cut(data, tmp_path):
    content = (data / "bags/ros1_roboto_svo/tiny_svo.bag").read_bytes()
    (tmp_path / "cut.bag.active").write_bytes(content[: len(content) * 55 // 100])
    frames, recording = images(tmp_path / "cut.bag.active")
    assert len(frames) == 5 and "cut short" in recording.notes[0]


def test_messages_that_are_only_in_the_write_ahead_log(tmp_path):
    file = next(write_bag(flight(), tmp_path / "bag", "sqlite3").glob("*.db3"))
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0;")
        database.execute(
            "INSERT INTO messages(topic_id, timestamp, data) SELECT topic_id, timestamp, data FROM messages"
        )
        shutil.copytree(file.parent, tmp_path / "crashed")
    assert len(images(tmp_path / "crashed")[0]) == 24


@pytest.mark.parametrize("tf", [False, True])
def test_ground_truth_comes_from_a_pose_topic_or_tf(tmp_path, tf):
    recording = open_recording(write_bag(flight(depth_source="depth"), tmp_path / "bag", tf=tf))
    assert (
        recording.depth_source == "depth"
        and recording.truth_is_camera == tf
        and np.allclose(recording.truth.poses, flight().truth.poses)
    )


def test_a_bad_message_costs_one_frame_and_topics_are_offered(tmp_path):
    with closing(BagWriter(tmp_path / "bag")) as bag:
        for number in range(3):
            message = image(number + 1, panned(number))
            message.step = 5 if number == 1 else message.step
            bag.write("/front/image", number + 1, message)
    image_sets = list(open_recording(tmp_path / "bag").image_sets())
    assert [image_set.image is None for image_set in image_sets] == [False, True, False] and "step is 5" in image_sets[
        1
    ].problems[0]
    with pytest.raises(BeblidError, match="Did you mean '/front/image'"):
        images(tmp_path / "bag", topic="/font/image")
    with pytest.raises(BeblidError, match="no right images"):
        images(tmp_path / "bag", mode="stereo")
