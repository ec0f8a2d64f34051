import csv
import json
import sys

import numpy as np
import pytest

from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.trajectories import read_trajectory
from support import beblid, flight, need


def test_a_flight_of_far_apart_keyframes_is_mended_by_its_loops(data, tmp_path, capsys):
    need("gtsam")
    assert beblid("replay", "--loops", data / "sequences" / "euroc_v101_keyframes", "--out", tmp_path) == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    loops = summary["loops"]
    assert loops["frames_joined"] >= 90 and loops["ate_m"] < 0.03 and summary["ate_m"] > 2 * loops["ate_m"]
    assert len(read_trajectory(tmp_path / "trajectory-corrected.tum").poses) == loops["frames_joined"]
    rows = list(csv.DictReader((tmp_path / "loops.csv").read_text().splitlines()))
    assert len(rows) == loops["frames_with_loops"] > 40
    assert all(int(row["stamp_ns"]) - int(row["train_stamp_ns"]) >= 15e9 for row in rows)
    assert "Corrected trajectory" in (report := (tmp_path / "report.html").read_text()) and 'class="links"' in report
    assert "corrected trajectory joins" in capsys.readouterr().out and (tmp_path / "graph.g2o").exists()


def test_frames_between_searches_are_corrected_too_and_a_run_without_loops_leaves_none_behind(tmp_path):
    need("gtsam")
    summary = replay(flight(), ReplaySettings(), tmp_path, loops=True)
    plain, corrected = (read_trajectory(tmp_path / name) for name in ("trajectory.tum", "trajectory-corrected.tum"))
    assert summary["loops"]["searches"] == 3 and np.allclose(plain.poses, corrected.poses, atol=0.005)
    assert replay(flight(), ReplaySettings(), tmp_path, overwrite=True)["loops"] is None
    assert not {"loops.csv", "graph.g2o", "trajectory-corrected.tum"} & {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("depth_source", ["right", ""])
def test_without_gtsam_or_without_depths_loops_are_still_listed(tmp_path, monkeypatch, depth_source):
    monkeypatch.setitem(sys.modules, "gtsam", None)
    summary = replay(flight(depth_source=depth_source), ReplaySettings(min_age_s=0.2), tmp_path, loops=True)
    assert summary["loops"]["frames_with_loops"] == 2 and summary["loops"]["trajectory"] is None
    assert any("pip install gtsam" in note for note in summary["notes"]) == bool(depth_source)
    assert "<h2>Loops" in (tmp_path / "report.html").read_text()
