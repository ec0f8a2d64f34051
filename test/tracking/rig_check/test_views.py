import dataclasses

import cv2
import numpy as np
import pytest

from support.rigs import changed, checked, frames


def joined(stack=np.hstack):
    return changed(frames(), image=lambda one: stack([one.image, one.right]), right=None)


def sizeless(cameras):
    return tuple(dataclasses.replace(camera, size=None) for camera in cameras)


@pytest.mark.parametrize("stack", [np.hstack, np.vstack])
def test_a_frame_that_is_twice_the_calibration_is_split(stack):
    good = frames()[-1]
    for cameras in (good.cameras, sizeless(good.cameras)):
        last, findings = checked(changed(joined(stack), cameras=cameras))
        assert np.array_equal(last.image, good.image) and np.array_equal(last.right, good.right)
        assert findings["two_views"].severity == "note"


def test_two_views_without_a_stereo_calibration_are_named():
    _, findings = checked(changed(joined(), cameras=()))
    assert findings["two_views"].severity == "fault" and "split to side_by_side" in findings["two_views"].text
    one_camera = changed(joined(), cameras=lambda one: sizeless(one.cameras[:1]))
    last, findings = checked(one_camera)
    assert last.image.shape == (320, 480) and last.right is None and "baseline" in findings["two_views"].text
    last, findings = checked(one_camera, split="side_by_side", baseline=0.15)
    assert findings == {} and last.right is not None and len(last.cameras) == 2


@pytest.mark.parametrize("scale", [0.5, 2])
def test_resized_images_show_by_the_calibrations_centre(scale):
    resized = changed(frames(1), image=lambda one: cv2.resize(one.image, None, fx=scale, fy=scale), right=None)
    _, findings = checked(changed(resized, cameras=lambda one: sizeless(one.cameras[:1])))
    assert "about 474x324" in findings["calibration_size"].text


def test_the_settings_win():
    assert checked(joined(), split="never")[0].image.shape == (320, 960)
    last, _ = checked(joined(), mode="mono")
    assert last.image.shape == (320, 480) and last.right is None


def test_views_in_the_wrong_order_are_split_and_swapped():
    last, findings = checked(joined(lambda views: np.hstack(views[::-1])))
    assert list(findings) == ["two_views", "camera_order"] and np.array_equal(last.image, frames()[-1].image)


def test_an_unused_second_camera_is_noted_unless_that_is_meant():
    alone = changed(frames(6), right=None)
    assert list(checked(alone)[1]) == ["no_right_image"]
    assert checked(alone, mode="mono")[1] == checked(alone + frames(1))[1] == {}
