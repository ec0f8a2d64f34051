import csv
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import time

import cv2
import numpy as np
import pytest

from beblid_ros import read_features
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.formats.inputs import open_recording
from support import beblid, environment, flight, missing, need, panned, python, refusal

need("rosbags", "mcap")
from beblid_ros.formats.bags.bag import Bag, deserialize  # noqa: E402
from support.bags import write_bag  # noqa: E402

HOSTILE = "=SUM(1)<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return write_bag(flight(), tmp_path_factory.mktemp("bags") / "flight")


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def counts(folder):
    return [[value for name, value in row.items() if not name.endswith("_ms")] for row in table(folder / "frames.csv")]


@pytest.mark.parametrize(
    ("name", "frames", "limit_m"), [("kitti_06", 51, 0.12), ("tum_fr1_xyz", 120, 0.015), ("euroc_mh01", 120, 0.03)]
)
def test_sequences_meet_their_trajectory_error_from_folders_and_bags(data, tmp_path, name, frames, limit_m):
    folder = data / "sequences" / name
    assert beblid("replay", folder, "--out", tmp_path / "folder") == 0
    result, trajectory = summary(tmp_path / "folder"), np.loadtxt(tmp_path / "folder" / "trajectory.tum")
    assert result["frames"] == len(trajectory) == frames and result["frames_lost"] == 0 and result["ate_m"] <= limit_m
    for storage in ("mcap", "sqlite3"):
        recording = open_recording(folder)
        written = write_bag(recording, tmp_path / "bag", storage)
        assert beblid("replay", written, "--out", tmp_path / storage, "--depth-scale", recording.depth_scale) == 0
        assert counts(tmp_path / storage) == counts(tmp_path / "folder")
        assert np.allclose(np.loadtxt(tmp_path / storage / "trajectory.tum"), trajectory, rtol=0, atol=1e-5)
        shutil.rmtree(written)


def test_errors_agree_with_evo(bag, tmp_path):
    need("evo")
    from evo.core import metrics, trajectory
    from evo.tools.file_interface import read_tum_trajectory_file

    result = replay(flight(), ReplaySettings(), tmp_path)
    ours, truth = (
        read_tum_trajectory_file(tmp_path / "trajectory.tum"),
        trajectory.PosePath3D(poses_se3=list(flight().truth.poses)),
    )
    ours.align(truth)
    for key, metric in (
        ("ate_m", metrics.APE()),
        ("rpe_m", metrics.RPE()),
        ("rpe_degrees", metrics.RPE(metrics.PoseRelation.rotation_angle_deg)),
    ):
        metric.process_data((truth, ours))
        assert result[key] == pytest.approx(metric.get_statistic(metrics.StatisticsType.rmse), abs=2e-6)


def test_compare_record_repeat_and_overwrite(bag, tmp_path, capsys):
    arguments = "replay", bag, "--out", tmp_path, "--compare", "orb,beblid-256", "--record"
    assert beblid(*arguments) == 0 and "Against orb" in capsys.readouterr().out
    result, first = summary(tmp_path), counts(tmp_path)
    assert [(other["front_end"], other["frames"]) for other in result["compared"]] == [("orb", 12), ("beblid-256", 12)]
    assert all(run["ate_m"] < 0.02 and (tmp_path / run["trajectory"]).exists() for run in (result, *result["compared"]))
    clouds = [deserialize(raw) for raw in Bag(tmp_path / "features_bag").messages(bool) if raw.topic == "/features"]
    assert len(clouds) == 12 and np.mean([len(read_features(cloud)) for cloud in clouds]) == pytest.approx(
        result["features_mean"]
    )
    (tmp_path / "mine.txt").write_text("kept")
    assert "--overwrite" in refusal(capsys, *arguments) and summary(tmp_path) == result
    assert (
        beblid(*arguments, "--overwrite", "--threads", 2) == 0
        and counts(tmp_path) == first
        and (tmp_path / "mine.txt").exists()
    )


@pytest.mark.parametrize(
    "text", ["max_features: 1e2", "/**:\n  ros__parameters:\n    max_features: 100\n    threads: 2"]
)
def test_settings_come_from_a_file_and_flags_win(bag, tmp_path, capsys, text):
    (tmp_path / "c.yaml").write_text(text, encoding="utf-16")
    for flags, expected in (((), 100), (("--max-features", 70), 70)):
        assert beblid("replay", bag, "--out", tmp_path, "--overwrite", "--config", tmp_path / "c.yaml", *flags) == 0
        assert summary(tmp_path)["features_mean"] == expected
    (tmp_path / "c.yaml").write_text(text.replace("features", "feature"))
    assert "Did you mean 'max_features'" in refusal(
        capsys, "replay", bag, "--out", tmp_path, "--config", tmp_path / "c.yaml"
    )
    assert "Did you mean '--max-features'" in refusal(capsys, "replay", bag, "--out", tmp_path, "--max-featurs", 5)


def test_an_interrupted_run_keeps_what_it_has(tmp_path):
    def interrupt(image_set, _):
        if image_set.stamp_ns == flight().truth.stamps_ns[4]:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        replay(flight(), ReplaySettings(), tmp_path, on_frame=interrupt)
    assert (summary(tmp_path)["frames"], summary(tmp_path)["complete"], len(counts(tmp_path))) == (5, False, 5)
    assert "interrupted" in (tmp_path / "report.html").read_text() and len(np.loadtxt(tmp_path / "trajectory.tum")) == 5


def test_bad_files_cost_their_frames_and_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / HOSTILE).mkdir()
    (tmp_path / HOSTILE / "1.png").write_bytes(b"junk")
    assert "no usable frame" in refusal(capsys, "replay", HOSTILE, "--out", "none")
    for number in (0, 2):
        cv2.imwrite(f"{HOSTILE}/{number}.png", panned(number))
    assert beblid("replay", HOSTILE, "missing", "--out", "out") == 1
    rows, result = table(tmp_path / "out" / "runs.csv"), summary(tmp_path / "out" / "run-000")
    assert rows[0]["Input"] == "'" + HOSTILE and "does not exist" in rows[1]["Error"]
    assert (result["frames"], result["frames_skipped"]) == (2, 1) and "<img src=x" not in (
        tmp_path / "out/run-000/report.html"
    ).read_text()


def test_a_sweep_on_a_real_dask_scheduler(bag, tmp_path):
    need("distributed")
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert (
            beblid(
                "replay", bag, "--out", tmp_path, "--sweep", "max_features=150,250", "--dask", cluster.scheduler_address
            )
            == 0
        )
    assert [(row["Swept"], row["Features"]) for row in table(tmp_path / "runs.csv")] == [
        ("max_features=150", "150"),
        ("max_features=250", "250"),
    ]


def test_the_report_loads_in_a_browser_and_fetches_nothing(tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome") or missing("chromium")
    replay(dataclasses.replace(flight(), name=HOSTILE), ReplaySettings(), tmp_path, ["orb"])
    probe = """<script>onload = () => document.body.dataset.seen = JSON.stringify([
        document.querySelector("h1").textContent.length, [...document.images].filter(i => i.naturalWidth > 100).length,
        document.images.length,
        [...document.querySelectorAll("svg")].filter(s => s.getBBox().width > 300).length,
        performance.getEntriesByType("resource").length])</script>"""
    (tmp_path / "probed.html").write_text((tmp_path / "report.html").read_text() + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    command = [
        browser,
        *flags.split(),
        *["--no-sandbox"] * (os.geteuid() == 0),
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    page = subprocess.run(
        [*command, "--dump-dom", (tmp_path / "probed.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert f'data-seen="[{len(HOSTILE)},4,4,15,0]"' in page


def test_memory_does_not_grow_with_the_bag(tmp_path):
    image_sets, peaks = list(flight().image_sets()), []
    script = "import sys; from beblid_ros.cli.main import main; main(sys.argv[1:]); "
    script += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    for count in (12, 30, 300):
        longer = [dataclasses.replace(image_sets[abs(n % 22 - 11)], stamp_ns=(n + 1) * 10**8) for n in range(count)]
        written = write_bag(
            dataclasses.replace(flight(), image_sets=lambda longer=longer: iter(longer), truth=None),
            tmp_path / str(count),
        )
        peaks.append(int(python("-c", script, "replay", written, "--out", tmp_path / f"out{count}").split()[-1]))
    # The first run may have compiled.
    assert peaks[2] < 1.2 * peaks[1]


def test_sigterm_ends_a_run_with_its_results(tmp_path):
    for number in range(2000):
        os.link(tmp_path / "0.png", tmp_path / f"{number}.png") if number else cv2.imwrite(
            str(tmp_path / "0.png"), panned(0)
        )
    process = subprocess.Popen(
        [sys.executable, "-m", "beblid_ros", "replay", tmp_path, "--out", tmp_path / "out"], env=environment()
    )
    while process.poll() is None and not ((tmp_path / "out/frames.csv").exists() and len(counts(tmp_path / "out")) > 5):
        time.sleep(0.01)
    process.terminate()
    assert process.wait() == 130 and 5 < summary(tmp_path / "out")["frames"] < 2000
