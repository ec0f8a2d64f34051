import csv
import dataclasses
import re

import numpy as np
import pytest

from beblid_ros.evaluation.replay.charts import Line, line_chart
from beblid_ros.evaluation.replay.results import Results
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.messages.clouds import MATCH_RECORD, feature_record
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.formats.trajectories import in_other_order
from beblid_ros.geometry.poses import from_motion, inverse
from support import beblid, flight, need
from support.rigs import changed, frames, with_baseline

BLACK = np.zeros((320, 480), np.uint8)


def run(folder, image_sets, **more):
    recording = dataclasses.replace(flight(), image_sets=lambda: iter(image_sets), **more)
    return replay(recording, ReplaySettings(max_features=400), folder)


def test_a_good_run_says_so_first(tmp_path):
    summary = run(tmp_path, frames(6))
    assert (summary["outcome"], summary["notes"]) == ("worked", [])
    page = (tmp_path / "report.html").read_text()
    assert summary["verdict"][0] == "It worked: all 6 frames were tracked." and page.index("It worked") < page.index(
        "<table"
    )


def test_a_loss_is_dated_and_a_correction_is_named(tmp_path):
    good = changed(frames(7), cameras=lambda one: with_baseline(one.cameras, 1000))
    summary = run(tmp_path, good[:5] + changed(good[5:], image=BLACK))
    assert (
        summary["outcome"] == "flawed"
        and "2 of 7 frames were lost by the odometry, the first at frame 5" in summary["verdict"][0]
    )
    assert any(re.match("From frame 0: .*millimetres.*Set baseline", sentence) for sentence in summary["verdict"])


def test_a_wrong_size_against_the_truth_is_no_success(tmp_path):
    summary = run(tmp_path, changed(frames(6), cameras=lambda one: with_baseline(one.cameras, 5)))
    assert (
        summary["outcome"] == "failed"
        and summary["scale"] == pytest.approx(5, rel=0.1)
        and "baseline" in summary["verdict"][0]
    )


def test_the_motion_settles_a_guessed_quaternion_order(tmp_path):
    truth = flight().truth
    misread = dataclasses.replace(truth, poses=in_other_order(truth.poses, "wxyz"), assumed_order="xyzw")
    summary = run(tmp_path, frames(6), truth=misread)
    assert "order wxyz" in summary["notes"][0] and summary["rpe_m"] < 0.02 and summary["rpe_degrees"] < 0.3


def test_a_run_that_tracked_nothing_warns_on_the_terminal(tmp_path, capsys):
    need("rosbags", "mcap")
    from support.bags import write_bag

    dark = dataclasses.replace(flight(), image_sets=lambda: iter(changed(frames(3), image=BLACK)))
    assert beblid("replay", write_bag(dark, tmp_path / "bag"), "--out", tmp_path / "out") == 0
    printed = capsys.readouterr()
    assert "warning: It did not work: 3 of 3 frames were lost" in printed.err and "few features" in printed.out


def test_a_stage_that_first_runs_late_gets_its_column_and_bar(tmp_path):
    nothing = np.zeros(0, feature_record("u1", 32)), np.zeros(0, MATCH_RECORD)
    with Results(tmp_path, flight(), ["ours"], {}, False) as results:
        for timings in ({"total": 1}, {"total": 3, "newcomer": 2}):
            results.logs[0].add(frames(1)[0], Result(*nothing, timings))
    assert [row["newcomer_ms"] for row in csv.DictReader((tmp_path / "frames.csv").read_text().splitlines())] == [
        "",
        "2",
    ]
    assert results.summary["median_ms"]["newcomer"] == 2 and "newcomer" in (tmp_path / "report.html").read_text()


def test_one_slow_frame_does_not_flatten_a_chart():
    chart = line_chart("", "", [Line("ms", np.arange(10.0), np.array([900.0] + [5] * 9))], clip=True)
    assert "900 at 0" in chart and max(map(float, re.findall(r'"end">([\d.]+)<', chart))) <= 10


def test_a_setting_that_equals_its_default_is_still_given():
    assert ReplaySettings(depth_scale=0.001).changed(fps=10).given() == {"depth_scale": 0.001, "fps": 10}


def test_a_size_that_is_a_tenth_off_is_flawed(tmp_path):
    recording = flight("tour", 30, fps=10)
    image_sets = changed(recording.image_sets(), cameras=lambda one: with_baseline(one.cameras, 1.1))
    summary = run(tmp_path, image_sets, truth=recording.truth)
    assert summary["outcome"] == "flawed" and "1.1 times the size" in summary["verdict"][0]


def test_a_truth_that_follows_the_axle_is_no_fault():
    bases = np.array([from_motion(np.array([0.03 * min(n, 10), 0, 0, 0, 0, 0.1 * max(n - 10, 0)])) for n in range(60)])
    cameras = bases @ from_motion(np.array([0.35, 0.06, 0.76, 0, 0, 0])) @ BODY_FROM_OPTICAL
    error = trajectory_error(inverse(cameras[0]) @ cameras, bases, truth_is_camera=False)
    assert error.ate_m < 1e-6 and np.linalg.norm(error.lever_arm) == pytest.approx(np.hypot(0.35, 0.06))
    assert trajectory_error(cameras, bases).ate_m > 0.1
