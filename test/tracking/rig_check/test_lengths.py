import numpy as np
import pytest

from beblid_ros.geometry.camera import left_from_right
from beblid_ros.tracking.image_set import TfFrames
from support.rigs import changed, checked, frames, with_baseline


def baseline_of(image_set):
    return left_from_right(*image_set.cameras)[0, 3]


@pytest.mark.parametrize(
    ("factor", "cause", "severity", "used"),
    [
        (1000, "baseline_unit", "corrected", 0.15),
        (100, "baseline_unit", "fault", 15),
        (1 / 288, "baseline_unit", "fault", 0.15 / 288),
        (0, "baseline", "fault", 0),
    ],
)
def test_a_baseline_in_another_unit(factor, cause, severity, used):
    bad = changed(frames(1), cameras=lambda one: with_baseline(one.cameras, factor))
    last, findings = checked(bad)
    assert findings[cause].severity == severity and "Set baseline" in findings[cause].text
    assert baseline_of(last) == pytest.approx(used)
    last, findings = checked(bad, baseline=0.15)
    assert findings == {} and baseline_of(last) == pytest.approx(0.15)
    from_tf = TfFrames("left", "right", image_from_second=frames(1)[0].cameras[1].pose)
    last, findings = checked(changed(bad, frames=from_tf))
    assert "/tf_static" in findings["baseline"].text and baseline_of(last) == pytest.approx(0.15)


def test_a_far_plane_is_no_sign_of_millimetres():
    sky = changed(
        frames(1, depth_source="depth"), depth=lambda one: np.where(np.arange(320)[:, None] < 200, 1000, one.depth)
    )
    assert checked(sky)[1] == {}


def test_empty_depth_is_named_until_some_comes():
    empty = changed(frames(depth_source="depth"), depth=np.zeros((320, 480), np.uint16))
    assert list(checked(empty)[1]) == ["depth_empty"] and checked(empty + frames(depth_source="depth"))[1] == {}


def test_a_baseline_makes_a_pair_of_one_calibration():
    last, findings = checked(changed(frames(1), cameras=lambda one: one.cameras[:1]), baseline=0.15)
    assert findings == {} and last.cameras == frames(1)[0].cameras


@pytest.mark.parametrize(
    ("kind", "per_metre", "settings", "severity", "used"),
    [
        (np.float32, 1000, {}, "corrected", 1),
        (np.float64, 5000, {"depth_scale": 0.0002}, "corrected", 1),
        (np.float32, 1, {"depth_scale": 0.0002}, None, 1),
        (np.float32, 40, {}, "fault", 40),
        (np.float32, 100, {"float_depth_scale": 0.01}, None, 1),
        (np.int32, 1000, {}, None, 1),
        (np.uint16, 10, {}, "fault", 10),
        (np.uint16, 10, {"depth_scale": 0.1}, None, 10),
    ],
)
def test_depth_in_another_unit(kind, per_metre, settings, severity, used):
    good = changed(frames(1, depth_source="depth"), depth=lambda one: np.nan_to_num(one.depth, posinf=0))
    last, findings = checked(changed(good, depth=lambda one: (one.depth * per_metre).astype(kind)), **settings)
    assert [finding.severity for finding in findings.values()] == ([severity] if severity else [])
    assert np.median(last.depth) == pytest.approx(used * np.median(good[0].depth), rel=0.03)
