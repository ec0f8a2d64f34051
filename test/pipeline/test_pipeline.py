import dataclasses
import sys

import cv2
import numpy as np
import pytest

from beblid_ros import BeblidError, FrontEnd, Odometry, Pipeline
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.trajectories import read_trajectory
from beblid_ros.geometry.poses import inverse
from support import flight, need


def fly(pipeline, image_sets):
    return [pipeline.process(s.image, s.stamp_ns, right=s.right, depth=s.depth) for s in image_sets]


def miss(estimate, recording):
    truth = inverse(recording.truth.poses[0]) @ recording.truth.poses[-1]
    return np.linalg.norm((estimate.pose - truth)[:3, 3])


@pytest.mark.parametrize("depth_source", ["right", "depth"])
def test_it_gives_the_poses_of_its_parts_and_of_a_replay(depth_source, tmp_path):
    recording = flight(depth_source=depth_source)
    pipeline, front_end, odometry = Pipeline(*recording.cameras), FrontEnd(min_features=300), Odometry()
    assert pipeline.frame is None
    poses = np.array([estimate.pose for estimate in fly(pipeline, recording.image_sets())])
    front_end.set_cameras(*recording.cameras)
    frames = [front_end.process(s.image, s.stamp_ns, right=s.right, depth=s.depth) for s in recording.image_sets()]
    assert np.array_equal(poses, [odometry.update(frame).pose for frame in frames])
    assert np.array_equal(pipeline.frame.ids, frames[-1].ids) and pipeline.findings == pipeline.loops == []
    replay(recording, ReplaySettings(), tmp_path)
    assert np.allclose(read_trajectory(tmp_path / "trajectory.tum").poses, poses, atol=1e-5)


def test_swapped_cameras_are_named_and_corrected_unless_a_setting_forbids_it():
    swapped = [dataclasses.replace(s, image=s.right, right=s.image) for s in flight(distorted=True).image_sets()]
    pipeline, forbidden = (Pipeline(*swapped[0].cameras, swap_cameras=choice) for choice in ("auto", "never"))
    assert miss(fly(pipeline, swapped)[-1], flight()) < 0.01
    assert [(finding.cause, finding.severity) for finding in pipeline.findings] == [("camera_order", "corrected")]
    fly(forbidden, swapped)
    assert forbidden.findings[0][:2] == ("camera_order", "fault")


def test_it_takes_the_files_that_a_node_takes(tmp_path):
    recording = flight(depth_source="depth")
    camera, mask = recording.cameras[0], np.zeros((320, 480), np.uint8)
    numbers = {"fx": camera.fx, "fy": camera.fy, "cx": camera.cx, "cy": camera.cy}
    text = "".join(f"Camera.{name}: {value}\n" for name, value in numbers.items())
    (tmp_path / "camera.yaml").write_text(f"%YAML:1.0\n{text}DepthMapFactor: 2000.0\n")
    mask[:, 200:] = 255
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    pipeline = Pipeline(None, calibration=tmp_path / "camera.yaml", mask=tmp_path / "mask.png")
    whole = [np.nan_to_num(2000 * s.depth, posinf=0).clip(0, 65535).astype(np.uint16) for s in recording.image_sets()]
    found = fly(pipeline, [dataclasses.replace(s, depth=d) for s, d in zip(recording.image_sets(), whole)])
    assert miss(found[-1], recording) < 0.01 and pipeline.frame.keypoints["x"].min() >= 199
    assert [finding.cause for finding in pipeline.findings] == ["calibration_file"]


def test_bad_input_is_named_and_changes_nothing():
    for arguments, settings, cause in (
        (("camera.yaml",), {}, "must be a beblid_ros.Camera"),
        ((None,), {"max_feature": 5}, "Did you mean 'max_features'"),
        ((None,), {"mask": [1]}, "mask"),
    ):
        with pytest.raises(BeblidError, match=cause):
            Pipeline(*arguments, **settings)
    image_sets = list(flight().image_sets())
    pipeline, clean = Pipeline(*flight().cameras), fly(Pipeline(*flight().cameras), image_sets)
    fly(pipeline, image_sets[:5])
    for image, stamp_ns, cause in ((None, 1, "NumPy"), (np.zeros((0, 5)), 1, "empty"), (clean[0].pose, 0.5, "stamp")):
        with pytest.raises(BeblidError, match=cause):
            pipeline.process(image, stamp_ns)
    assert np.array_equal(fly(pipeline, image_sets[5:])[-1].pose, clean[-1].pose)
    with pytest.raises(BeblidError, match="places=True"):
        pipeline.trajectory()


@pytest.mark.parametrize("role", ["right", "depth"])
@pytest.mark.parametrize("second", ["a.png", [[1]], np.zeros(5), np.zeros((0, 0)), np.zeros((320, 480, 2)), np.eye(3)])
def test_a_bad_second_image_costs_the_depths(role, second):
    first, pipeline = next(flight().image_sets()), Pipeline(*flight().cameras[: 1 + (role == "right")])
    estimate = pipeline.process(first.image, 1, **{role: second})
    assert estimate.status == "initialising" and "no depths" in pipeline.frame.problems[0]


def test_mono_mode_ignores_the_right_image():
    assert not any(e.tracking for e in fly(Pipeline(*flight().cameras, mode="mono"), flight().image_sets()))


def test_places_give_loops_and_a_corrected_pose_for_every_frame():
    need("gtsam")
    pipeline, loops, found = Pipeline(*flight().cameras, places=True, min_age_s=0.2), [], []
    for images in flight().image_sets():
        found += fly(pipeline, [images])
        loops += pipeline.loops
    stamps, poses = pipeline.trajectory()
    assert stamps.tolist() == [e.stamp_ns for e in found] and np.allclose(poses, [e.pose for e in found], atol=0.01)
    assert loops[0].train_stamp_ns == stamps[0] and np.allclose(loops[0].pose, poses[5], atol=0.01)


def test_places_say_what_they_lack(monkeypatch):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    assert "pip install gtsam" in Pipeline(None, places=True).findings[0].text
