"""Drives the package as a workspace has installed it."""

import os
import posixpath

import numpy as np

from beblid_ros import read_features, read_matches
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.messages.clouds import stamp_of


def run_installed(probe, *command):
    """Run a command that cannot see this checkout."""
    return probe.run("env", "--chdir=/", *command, PYTHONPATH=os.environ.get("PYTHONPATH", ""))


def check_kitti_answers(probe, data, left, right):
    """Publish kitti_06 as a stereo camera, and hold the matches to the epipolar lines of its true poses."""
    from sensor_msgs.msg import CameraInfo

    from beblid_ros.nodes.common.messages import info_messages

    recording = open_recording(data / "sequences" / "kitti_06")
    camera, features, _ = recording.cameras[0], probe.listen("features"), probe.listen("matches")
    infos = [probe.publisher(posixpath.dirname(topic) + "/camera_info", CameraInfo) for topic in (left, right)]
    lefts, rights = probe.publisher(left), probe.publisher(right)
    errors, last_pose = [], None
    for number, frame in enumerate(recording.image_sets()):
        stamp_ns, pose = (number + 1) * 10**8, recording.truth.at(frame.stamp_ns, number)
        for publisher, info in zip(infos, info_messages(probe.header(stamp_ns), recording.cameras, frame.image.shape)):
            publisher.publish(info)
        probe.spin(0 if number else 0.5)
        rights.publish(probe.image(frame.right, stamp_ns))
        matches = read_matches(probe.answer(lefts, probe.image(frame.image, stamp_ns), "matches"))
        if number:
            inliers, motion = matches[matches["inlier"] != 0], np.linalg.inv(pose) @ last_pose
            now, before = (
                np.c_[(inliers[u] - camera.cx) / camera.fx, (inliers[v] - camera.cy) / camera.fy, np.ones(len(inliers))]
                for u, v in (("u", "v"), ("train_u", "train_v"))
            )
            lines = np.cross(motion[:3, 3], before @ motion[:3, :3].T)
            errors.append(camera.fx * np.abs((now * lines).sum(1)) / np.hypot(lines[:, 0], lines[:, 1]))
        last_pose = pose
    probe.until(lambda: stamp_of(features[-1]) == stamp_ns)
    on_their_line = np.mean(np.concatenate(errors) < 2)
    print(f"{len(features)} frames, at least {min(map(len, errors))} inliers, {on_their_line:.1%} within 2 px")
    assert len(features) == 51 and min(map(len, errors)) > 100 and on_their_line > 0.9
    assert np.isfinite(read_features(features[-1])["z"]).sum() > 100
