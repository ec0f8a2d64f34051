import dataclasses

import numpy as np

from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from support import flight
from support.rigs import changed, checked, dotted, frames


def with_dots(count=12):
    return changed(frames(count, depth_source="depth"), image=lambda one: dotted(one.image))


def test_a_projectors_dots_are_erased_and_the_motion_is_seen(tmp_path):
    recording = dataclasses.replace(flight(depth_source="depth"), image_sets=lambda: iter(with_dots()))
    summary = replay(recording, ReplaySettings(), tmp_path)
    assert [(found["cause"], found["severity"]) for found in summary["findings"]] == [("pattern", "corrected")]
    assert summary["findings"][0]["frame"] <= 2 and abs(summary["scale"] - 1) < 0.2 and "emitter" in summary["notes"][0]


def test_the_setting_wins_both_ways():
    bad = with_dots(4)
    last, findings = checked(bad, remove_dots="never")
    assert findings["pattern"].severity == "fault" and last.image is bad[-1].image
    last, findings = checked(bad[:1], remove_dots="always")
    assert findings == {} and np.abs(np.diff(last.image.astype(int))).mean() < 3


def test_dots_before_a_still_camera_do_no_harm_yet_and_dirt_is_named():
    assert checked(with_dots(1) * 20)[1] == {}
    _, findings = checked(changed(frames(4), image=lambda one: 255 - dotted(255 - one.image), right=None, cameras=()))
    assert "mask" in findings["pattern"].text


def test_bands_of_flickering_light_are_no_dots():
    bands = (1 + 0.15 * np.sin(np.arange(320)[:, None] / 10 + 1.3 * number) for number in range(12))
    still = frames(1, depth_source="depth")[0]
    assert not checked(dataclasses.replace(still, image=(0.8 * still.image * b).astype(np.uint8)) for b in bands)[1]


def test_erasing_ends_when_the_projector_is_turned_off():
    clean = frames(12, depth_source="depth")
    last, found = checked(with_dots(4) + (clean + clean[::-1]) * 2)
    assert not found and last is clean[0]
