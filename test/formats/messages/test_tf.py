import numpy as np
import pytest

from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL, TransformTree
from beblid_ros.geometry.poses import from_motion
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.optical_frame import output_frame
from support import need, texture
from support.rigs import checked

need("rosbags")
from support.bags import transform  # noqa: E402


def at(*motion):
    return from_motion(np.array(motion + (0,) * (6 - len(motion)), float))


def tree():
    links = {
        "camera_link": ("base_link", at(0.3, 0.05, 0.2, 0, 0.3)),
        "right_link": ("camera_link", at(0, -0.1)),
        "down_link": ("base_link", at(0, 0, -1, 0, np.pi / 2)),
        "down_optical_frame": ("down_link", BODY_FROM_OPTICAL),
        "rear_link": ("base_link", at(-0.3, 0, 0, 0, 0, np.pi) @ BODY_FROM_OPTICAL),
        "ceiling": ("base_link", at(0, 0, 1, 0, 0, -np.pi / 2)),
        "cam0": ("imu", at(0.1)),
    }
    result = TransformTree()
    for child, (parent, pose) in links.items():
        result.add(transform(0, parent, child, pose).transforms, static=True)
    return result


@pytest.mark.parametrize(
    ("frame", "severity", "output"),
    [
        ("camera_link", "corrected", "camera_link_optical"),
        ("base_link", "corrected", "base_link_optical"),
        ("down_link", "corrected", "down_optical_frame"),
        ("robot/unknown_link", "fault", "robot/unknown_link"),
        *((name, None, name) for name in ("down_optical_frame", "rear_link", "ceiling", "cam0", "blinker", "")),
    ],
)
def test_tf_and_names_tell_an_optical_frame(frame, severity, output):
    frames = tree().camera_frames(frame)
    _, findings = checked([ImageSet(0, texture(), frames=frames)])
    assert [finding.severity for finding in findings.values()] == ([severity] if severity else [])
    assert output_frame(frames, "") == output and output_frame(frames, "mine") == "mine"
    assert checked([ImageSet(0, texture(), frames=frames)], optical_frame="mine")[1] == {}


def test_a_baseline_between_links_is_turned_into_the_optical_frame():
    assert np.allclose(np.reshape(tree().camera_frames("camera_link", "right_link").image_from_second, (4, 4)), at(0.1))
