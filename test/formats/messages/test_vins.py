import dataclasses

import cv2
import numpy as np
import pytest

from beblid_ros.formats.messages.vins_tracks import VinsTracks
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE
from beblid_ros.tracking.frame import Frame
from support import ROOT


def frame(ms, ids=(0, 1, 2), pixels=None, ages=5, sizes=31, restarted=False, left_only=(1,)):
    """Tracks 50 px apart, whose rays speed up along x, so that a velocity tells which frames it came from."""
    ids, keypoints = np.array(ids, np.uint32), np.zeros(len(ids), KEYPOINT_DTYPE)
    pixels = np.c_[ids % 40, ids // 40 % 40] * 50.0 if pixels is None else np.array(pixels, float)
    (keypoints["x"], keypoints["y"]), keypoints["size"] = pixels.T, sizes
    rays = np.float32(pixels / 500 + ((ms / 1000) ** 2, 0))
    right = np.where(np.isin(ids, left_only)[:, None], np.nan, rays - np.float32((0.1, 0)))
    fields = dict.fromkeys(field.name for field in dataclasses.fields(Frame))
    fields |= {"stamp_ns": round(ms * 1e6), "keypoints": keypoints, "ids": ids, "restarted": restarted}
    fields |= {"ages": np.full(len(ids), ages, np.uint32), "normalized": rays}
    return Frame(**fields | {"right_normalized": right, "right_pixels": right * 500})


def feed(frames, hz=0, most=150):
    """Return the messages by their stamps in ms, and the stamps of the restarts."""
    tracks, messages, restarts = VinsTracks(), {}, []
    for each in frames:
        restarts += [each.stamp_ns / 1e6] * tracks.advance(each)
        if (observations := tracks.observations(most, hz)) is not None:
            assert each.stamp_ns / 1e6 not in messages or not each.stamp_ns
            messages[each.stamp_ns / 1e6] = observations
    return messages, restarts


def left(message, field="id"):
    return message[message["camera"] == 0][field].tolist()


def test_a_track_that_missed_a_message_returns_under_a_new_id():
    seen = [(0, 1), (0, 1), (0,), (0, 1), (0, 1), (0, 1), (0,), (0, 1), (0, 1)]
    messages = feed(frame(50 * n, ids) for n, ids in enumerate(seen))[0]
    second, third = 1 << 23, (1 << 23) + 1
    assert [left(m) for m in messages.values()] == [[0, 1], [0], [0], [0, second], [0, second], [0], [0], [0, third]]


def test_ids_stay_in_consecutive_messages_however_tracks_flicker_and_crowd():
    rng, last_seen = np.random.default_rng(0), {}
    pools = (np.r_[:60, (1 << 24) + 30 * n + 60 : (1 << 24) + 30 * n + 300] for n in range(400))
    messages = feed((frame(50 * n, pool[rng.random(300) < 0.8]) for n, pool in enumerate(pools)), most=120)[0]
    for number, message in enumerate(messages.values()):
        order = message[["id", "camera"]].tolist()
        assert order == sorted(set(order)) and len(left(message)) == 120
        assert all(last_seen.get(track, number - 1) == number - 1 for track in left(message))
        last_seen |= dict.fromkeys(left(message), number)
    assert len(last_seen) > 12_000


def test_gaps_and_velocities_go_by_the_last_message():
    seen = [(0, 1), (0, 1), (0,), (0, 1), (0, 1), (0, 1)]
    messages = feed((frame(50 * n, ids) for n, ids in enumerate(seen)), hz=10)[0]
    assert {ms: left(m) for ms, m in messages.items()} == {50: [0, 1], 150: [0, 1], 250: [0, 1]}
    assert messages[150][["id", "camera"]].tolist() == [(0, 0), (0, 1), (1, 0)]
    assert np.allclose(messages[150]["vx"], (0.15**2 - 0.05**2) / 0.1) and not messages[150]["vy"].any()


@pytest.mark.parametrize(("camera_hz", "step"), [(9, 1), (10, 1), (10.1, 1), (19.9, 2), (20, 2), (20.1, 2), (30, 3)])
def test_jitter_and_a_clock_that_is_off_leave_the_pace_even(camera_hz, step):
    stamps = 1000 * (1 + np.arange(300) / camera_hz) + np.random.default_rng(0).uniform(-3, 3, 300)
    assert np.allclose(list(feed(map(frame, stamps), hz=10)[0]), stamps[1::step])


@pytest.mark.parametrize("camera_hz", [12, 15, 25, 60])
def test_any_faster_camera_is_thinned_to_the_rate(camera_hz):
    assert len(feed((frame(1000 + 1000 * n / camera_hz) for n in range(5 * camera_hz)), 10)[0]) in (49, 50, 51)


def test_only_a_jump_in_time_restarts_the_estimator():
    stamps = [(1000, 1), (1050, 0), (1050, 1), (1100, 0), (1150, 1), (2150, 0), (3200, 1), (3250, 0), (10, 1), (60, 0)]
    messages, restarts = feed(frame(ms, restarted=bool(restarted)) for ms, restarted in stamps)
    assert restarts == [3200, 10] and list(messages) == [1050, 1100, 2150, 3250, 60]
    assert feed((frame(100 * n) for n in range(50)), hz=0.5)[1] == []


def test_a_camera_without_stamps_sends_every_frame_without_velocities():
    messages, restarts = feed([frame(0), frame(0), frame(0, (0, 1))], hz=10)
    assert not restarts and left(messages[0]) == [0, 1] and not messages[0]["vx"].any()


def test_a_blink_costs_no_track_and_a_long_darkness_sends_empty_messages():
    seen = [(0,), (0,), (), (0,), *[()] * 11, (7,), (7,)]
    messages, restarts = feed(frame(100 * n, ids) for n, ids in enumerate(seen))
    assert {ms: left(m) for ms, m in messages.items()} == {100: [0], 300: [0], 800: [], 1300: [], 1600: [7]}
    assert not restarts


def test_old_tracks_come_first_and_each_corner_once_on_its_finest_level():
    pixels = [(100, 100), (120, 100), (200, 100), (202, 101), (201, 99), (300, 100)]
    scene = {"ids": range(6), "pixels": pixels, "ages": (2, 9, 8, 3, 5, 4), "sizes": (31, 31, 64, 31, 45, 31)}
    for most, expected in ((150, [1, 3, 5]), (2, [1, 3])):
        assert left(feed([frame(0, **scene), frame(50, **scene)], most=most)[0][50]) == expected


def test_a_sent_track_stays_until_another_is_half_the_spacing_away():
    frames = (frame(50 * n, (0, 1), [(0, 0), (x, 0)], (3, 9)) for n, x in enumerate((40, 40, 16, 14)))
    assert [left(m) for m in feed(frames)[0].values()] == [[0, 1], [0, 1], [1]]


def test_a_track_starts_in_stereo_if_enough_can_and_then_may_lose_its_right_view():
    lacking = [(1,), (1,), (1, 2), (), range(20)]
    messages = feed(frame(50 * n, range(50), left_only=ids) for n, ids in enumerate(lacking))[0]
    assert [set(range(50)) - set(left(m)) for m in messages.values()] == [{1}, {1}, set(), set()]
    assert left(feed(frame(50 * n, range(50), left_only=range(20)) for n in range(2))[0][50]) == list(range(50))


@pytest.mark.parametrize("name", ["euroc_mono_imu", "euroc_stereo_imu", "kitti_stereo"])
def test_configurations_open_as_vins_opens_them_and_idle_its_tracker(name):
    folder = ROOT / "config" / "vins"
    config = cv2.FileStorage(str(folder / f"{name}.yaml"), cv2.FILE_STORAGE_READ)
    assert config.getNode("num_of_cam").real() == 1 + ("stereo" in name)
    for number in range(1 + ("stereo" in name)):
        rotation = config.getNode(f"body_T_cam{number}").mat()[:3, :3]
        camera = cv2.FileStorage(str(folder / config.getNode(f"cam{number}_calib").string()), cv2.FILE_STORAGE_READ)
        assert np.allclose(rotation @ rotation.T, np.eye(3)) and camera.getNode("model_type").string() == "PINHOLE"
        assert "unused" in config.getNode(f"image{number}_topic").string()
