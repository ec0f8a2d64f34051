"""What a run leaves to look at: the report, and the recorded bag."""

import dataclasses
import re
from collections import defaultdict

import cv2
import numpy as np
import pytest

from beblid_ros import read_features
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.evaluation.replay.trajectory_error import errors_from_start, trajectory_error
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, pose_of
from beblid_ros.geometry.poses import from_motion, inverse, to_quaternion
from support import flight, need


def page(recording, folder):
    replay(recording, ReplaySettings(max_features=300), folder)
    return (folder / "report.html").read_text()


def test_the_report_leads_with_the_path_and_marks_losses_and_findings(tmp_path):
    recording = flight("tour", 20, blackout=range(12, 15))
    swapped = [dataclasses.replace(one, image=one.right, right=one.image) for one in recording.image_sets()]
    text = page(dataclasses.replace(recording, image_sets=lambda: iter(swapped)), tmp_path)
    headings = re.findall("<h2>(.*?)</h2>", text)
    assert headings[:5] == ["Where it went", "Error and claimed bounds", "Height", "Tracking", "Time per stage"]
    first = text[text.index('class="verdict') : text.index(headings[1])]
    assert re.search(r"Frames 12 to 1[45] \(0.6 to 0.[78] s\): lost", first) and '<path class="links"' in first
    assert re.findall(r'<text class="pin"[^>]*>(\w+)', first) == ["S", "1"] and re.search("1</span>[^<]*left", first)
    stages = re.findall(r">([a-z]+)</text>", text[text.index("Time per stage") :])
    expected = ["pyramid", "align", "detect", "describe", "match", "verify", "track", "depth", "odometry"]
    assert [stage for stage in stages if stage in expected] == expected


def test_with_an_imu_it_shows_the_biases_and_what_was_learnt(tmp_path):
    text = page(flight("tour", 20, with_imu=True), tmp_path)
    assert re.findall("<h2>(.*?)</h2>", text)[2:4] == ["Height", "IMU"] and "is a guess" not in text
    assert "Gyroscope&#x27;s bias" in text and "<td>Position, mm</td><td>50.0, 10.0, -30.0</td>" in text
    assert int(re.search(r"(\d+)% of the positions are within", text)[1]) > 90


def test_without_a_truth_the_bounds_stand_alone(tmp_path):
    text = page(dataclasses.replace(flight(), truth=None), tmp_path)
    assert "the bounds alone" in text and text.count('class="bounds"') == 3 and "ground truth</span>" not in text


@pytest.mark.parametrize("is_level", [False, True])
def test_the_error_is_the_drift_since_the_first_pose_on_the_estimates_axes(is_level):
    truth = flight().truth.poses
    world = from_motion(np.array([1, 2, 3, 0, 0, 0.7])) if is_level else inverse(truth[0])
    estimate, drift = world @ truth, np.zeros((12, 3))
    drift[6] = 0.001, -0.002, 0.003
    estimate[:, :3, 3] += drift
    errors = errors_from_start(estimate, truth, trajectory_error(estimate, truth, True), is_level)
    assert np.allclose(errors, drift, atol=0.001 if is_level else 1e-9)


@pytest.mark.parametrize("with_imu", [False, True])
def test_the_recorded_bag_places_its_points_and_images_in_an_upright_world(tmp_path, with_imu):
    need("rosbags", "mcap")
    from beblid_ros.formats.bags.bag import Bag, deserialize

    recording, topics = flight("tour", 20, with_imu=True) if with_imu else flight(size=(600, 400)), defaultdict(list)
    replay(dataclasses.replace(recording, frame_id=""), ReplaySettings(max_features=300), tmp_path, record=True)
    for raw in Bag(tmp_path / "features_bag").messages(bool):
        topics[raw.topic].append(deserialize(raw))
    odometry, (link,), path, cloud = (
        topics["/odom"],
        topics["/tf"][-1].transforms,
        topics["/path"][-1],
        topics["/features"][-1],
    )
    poses, truth = [pose_of(message) for message in odometry], recording.truth.poses[-len(odometry) :]
    assert np.allclose(inverse(poses[0]) @ poses[-1], inverse(truth[0]) @ truth[-1], atol=0.02)
    assert np.allclose(poses[0][2, :3], (truth[0] if with_imu else BODY_FROM_OPTICAL)[2, :3], atol=0.03)
    assert len(path.poses) == len(poses) > 10 and np.allclose(pose_of(path.poses[-1]), poses[-1])
    place, turn = link.transform.translation, link.transform.rotation
    assert np.allclose([place.x, place.y, place.z], poses[-1][:3, 3])
    assert np.allclose([turn.x, turn.y, turn.z, turn.w], to_quaternion(poses[-1]))
    picture, info = topics["/debug_image/compressed"][-1], topics["/debug_image/camera_info"][-1]
    assert {message.header.frame_id for message in (cloud, picture, info)} == {link.child_frame_id} != {""}
    assert link.header.frame_id == path.header.frame_id == "odom" and link.header.stamp == cloud.header.stamp
    assert cv2.imdecode(picture.data, cv2.IMREAD_COLOR).shape[1::-1] == (info.width, info.height) == (480, 320)
    rows, zoom = read_features(cloud), 480 / recording.cameras[0].size[0]
    misses = info.k[0] * rows["x"] / rows["z"] + info.k[2] - ((rows["u"] + 0.5) * zoom - 0.5)
    assert np.nanmax(np.abs(misses)) < 0.01
