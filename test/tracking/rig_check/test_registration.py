import numpy as np
import pytest

from beblid_ros.evaluation.flight import Flight
from beblid_ros.formats.inputs import open_recording
from beblid_ros.tracking.image_set import TfFrames
from support.rigs import changed, checked, frames, zoomed


def share_right(depth, true):
    known = (depth > 0) & np.isfinite(true)
    assert known.mean() > 0.25
    return (np.abs(depth[known] / true[known] - 1) < 0.02).mean()


@pytest.mark.parametrize("zoom", [0.6, 1.6])
def test_depth_of_another_focal_length_is_registered(zoom):
    good = frames(1, depth_source="depth")
    depth, camera = zoomed(good[0], zoom)
    bad = changed(good, depth=depth, depth_camera=camera, frames=TfFrames("color", "depth"))
    last, findings = checked(bad)
    assert "frame_id 'depth'" in findings["depth_registration"].text and share_right(last.depth, good[0].depth) > 0.9
    last, findings = checked(bad, register_depth="never")
    assert findings == {} and last.depth is depth


def test_depth_from_another_place_is_registered_through_tf():
    good, rig = frames(1, depth_source="depth"), Flight(size=(480, 320))
    millimetres = (np.nan_to_num(rig.view(0, side=1)[1], posinf=0) * 1000).astype(np.uint16)
    bad = changed(good, depth=millimetres, frames=TfFrames("color", "depth", image_from_second=rig.cameras[1].pose))
    last, findings = checked(changed(bad, depth_camera=zoomed(good[0], 1.0001)[1]))
    assert findings["depth_registration"].severity == "note" and share_right(last.depth, good[0].depth) > 0.97
    # Aligned depth that kept the sensor's frame_id.
    assert checked(changed(bad, depth=good[0].depth, depth_camera=good[0].cameras[0]))[1] == {}


@pytest.mark.parametrize(("zoom", "shift"), [(0.7, 0), (1.12, 0), (1, 26)])
def test_the_images_alone_show_unregistered_depth(data, zoom, shift):
    image_sets = open_recording(data / "sequences/tum_fr1_xyz").image_sets()
    first = [next(image_sets) for _ in range(8)]
    _, findings = checked(changed(first, depth=lambda one: np.roll(zoomed(one, zoom)[0], shift, 1)), depth_scale=0.0002)
    assert (
        findings["depth_registration"].severity == "fault"
        and "depth_calibration" in findings["depth_registration"].text
    )


def test_a_floor_that_runs_out_of_the_sensors_range_has_no_outlines():
    image_sets = frames(12, kind="road", depth_source="depth")
    assert not checked(changed(image_sets, depth=lambda one: np.where(one.depth < 30, one.depth, 0)))[1]
