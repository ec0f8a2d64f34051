import dataclasses
import itertools

import numpy as np
import pytest

from beblid_ros import FrontEnd
from beblid_ros.formats.inputs import open_recording
from beblid_ros.geometry.camera import left_from_right, placed
from beblid_ros.geometry.poses import from_motion, inverse
from beblid_ros.tracking.stream import CameraStream
from support import texture
from support.rigs import changed, checked, frames, rectified_frames, with_baseline


def swapped(image_sets):
    return changed(image_sets, image=lambda one: one.right, right=lambda one: one.image)


def same_rig(ours, theirs):
    same_pose = np.allclose(left_from_right(*ours.cameras), left_from_right(*theirs.cameras))
    return same_pose and ours.image is theirs.image and ours.cameras[0] == theirs.cameras[0]


@pytest.mark.parametrize("distorted", [False, True])
def test_sign_and_order_are_corrected_at_the_first_frame(distorted):
    good = frames(1, distorted=distorted)
    for cause, bad in (
        ("camera_order", swapped(good)),
        ("baseline_sign", changed(good, cameras=with_baseline(good[0].cameras, -1))),
    ):
        last, findings = checked(bad)
        assert list(findings) == [cause] and findings[cause].severity == "corrected" and same_rig(last, good[0])


def test_a_reversed_transform_is_inverted():
    good = frames(1, distorted=True)
    cameras = good[0].cameras
    last, findings = checked(changed(good, cameras=(cameras[0], placed(*cameras, inverse(left_from_right(*cameras))))))
    assert "reversed" in findings["baseline_sign"].text and same_rig(last, good[0])


def test_a_rig_whose_first_camera_is_the_right_one_is_healthy():
    assert checked(changed(swapped(frames()), cameras=lambda one: one.cameras[::-1]))[1] == {}


def test_wrong_rectification_is_corrected_both_ways():
    rectified = rectified_frames()
    raw = changed(frames(distorted=True), other_cameras=rectified[0].cameras)
    for good, advice in ((rectified, "rectified to always"), (raw, "rectified to never")):
        assert checked(good)[1] == {}
        last, findings = checked(changed(good, cameras=good[0].other_cameras, other_cameras=good[0].cameras))
        assert advice in findings["rectification"].text and same_rig(last, good[-1])


def test_rectified_images_with_a_raw_calibration_alone_are_named():
    _, findings = checked(changed(rectified_frames(), cameras=lambda one: one.other_cameras, other_cameras=()))
    assert findings["rectification"].severity == "fault"


def test_the_advised_settings_mend_in_silence():
    good = frames()
    for bad, settings in (
        (swapped(good), {"swap_cameras": "always"}),
        (changed(good, cameras=with_baseline(good[0].cameras, -1)), {"baseline": 0.15}),
    ):
        last, findings = checked(bad, **settings)
        assert findings == {} and same_rig(last, good[-1])


def test_what_the_user_said_is_questioned_and_kept():
    bad = swapped(frames())
    last, findings = checked(bad, swap_cameras="never")
    assert findings["camera_order"].severity == "fault" and last.image is bad[-1].image
    bad = changed(rectified_frames(), cameras=lambda one: one.other_cameras, other_cameras=lambda one: one.cameras)
    last, findings = checked(bad, rectified="never")
    assert findings["rectification"].severity == "fault" and last.cameras == bad[-1].cameras


def test_faults_that_no_reading_explains_are_named():
    good = frames()
    cameras = good[0].cameras
    knocked = cameras[0], placed(*cameras, from_motion(np.array([0.15, 0, 0, 0.03, 0, 0])))
    for cause, bad in (
        ("calibration", changed(good, cameras=knocked)),
        ("same_image", changed(good, right=lambda one: one.image)),
        ("no_overlap", changed(good, right=texture(480, 320))),
        ("no_overlap", changed(good, right=lambda one: one.right * 0)),
    ):
        assert [(name, finding.severity) for name, finding in checked(bad)[1].items()] == [(cause, "fault")]


def test_distortion_that_is_left_out_of_both_lenses_is_named(data):
    raw = list(itertools.islice(open_recording(data / "sequences/euroc_mh01").image_sets(), 8))
    bare = tuple(dataclasses.replace(camera, distortion=()) for camera in raw[0].cameras)
    assert list(checked(changed(raw, cameras=bare))[1]) == ["lens"]


def test_a_fault_that_starts_late_is_found_by_the_fall_of_the_depths():
    stream, good = CameraStream(FrontEnd(300)), frames(10)
    depths = [np.isfinite(stream.process(one).points[:, 2]).sum() for one in good[:6] + swapped(good[6:])]
    assert [finding.cause for finding in stream.rig.findings] == ["camera_order"] and depths[-1] > 0.7 * depths[5]
    stream.process(dataclasses.replace(good[0], cameras=with_baseline(good[0].cameras, 2)))
    assert stream.rig.findings == []
