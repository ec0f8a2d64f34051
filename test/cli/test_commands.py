import json

import cv2
import pytest

from beblid_ros.cli.main import COMMANDS
from beblid_ros.evaluation.flight import Flight
from beblid_ros.evaluation.speed.benchmark import descriptor_timings, frame_timings, in_turn
from beblid_ros.evaluation.speed.rates import held_rates
from support import SHIPPED, beblid, flight, panned, python, refusal, texture


def test_match_draws_two_images(tmp_path, capsys):
    cv2.imwrite(str(tmp_path / "a.png"), panned(0))
    cv2.imwrite(str(tmp_path / "b.jpg"), panned(20, 0, 320, 240)[:200])
    assert beblid("match", tmp_path / "a.png", tmp_path / "b.jpg", "--out", tmp_path / "m.png") == 0
    assert (
        cv2.imread(str(tmp_path / "m.png")).shape == (240, 640, 3)
        and int(capsys.readouterr().out.split(" inliers")[0].split()[-1]) > 100
    )
    assert "c.png: No such file" in refusal(capsys, "match", tmp_path / "a.png", tmp_path / "c.png")


def test_weights_lists_the_shipped_ones(capsys):
    assert beblid("weights") == 0
    assert set(SHIPPED) <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        beblid(command, "--help")
    assert f"usage: beblid {command}" in capsys.readouterr().out


def test_wrong_commands_are_one_line(capsys):
    assert "Did you mean 'replay'" in refusal(capsys, "repaly")
    assert "required" in refusal(capsys, "match")
    assert "Did you mean 'raspberry_pi_5'" in refusal(capsys, "run", "--board", "raspberrypi5")


def test_without_ros_the_demo_runs_offline_and_a_node_says_what_it_lacks(tmp_path):
    for number in range(3):
        cv2.imwrite(str(tmp_path / f"{number}.png"), panned(number))
    script = """
import sys
sys.modules["rclpy"], sys.stderr = None, sys.stdout
from beblid_ros.cli.main import main
from beblid_ros.nodes import feature_node
print("status", main(sys.argv[1:]), feature_node.main())
"""
    output = python("-c", script, "demo", tmp_path, "--out", tmp_path / "out")
    assert "offline, without ROS" in output and "error: this needs ROS 2" in output and "status 0 1" in output
    assert (
        json.loads((tmp_path / "out/summary.json").read_text())["frames"] == 3
        and (tmp_path / "out/matches.png").exists()
    )


def test_the_benchmark_takes_turns_and_reports_every_row(monkeypatch):
    calls = []
    in_turn({"a": lambda x: calls.append(("a", x)), "b": lambda x: calls.append(("b", x))}, [1, 2], 1)
    assert calls[4:] == [("a", 1), ("b", 1), ("a", 2), ("b", 2)]
    monkeypatch.setattr("beblid_ros.evaluation.speed.benchmark.installed_peers", lambda: ["orb"])
    timings = [*frame_timings("x", list(flight().image_sets())[:3], 1), *descriptor_timings([texture()], 1, True)]
    assert {timing.work.split()[0].rstrip(",") for timing in timings} == {
        "Frame",
        "Detect",
        "Calibrated",
        "Stereo",
        "Describe",
        "Match",
    }


def test_the_benchmark_gives_a_rate_for_each_mode():
    rates = list(held_rates(Flight(frames=9, size=(320, 240), with_imu=True)))
    assert len({rate.mode for rate in rates}) == 6 and all(rate.mean_ms > 0 and rate.held_hz > 0 for rate in rates)


def test_a_signal_while_a_kernel_returns_waits_until_it_has():
    script = """
import os, signal, time
from beblid_ros.cli.main import _interrupt
signal.signal(signal.SIGINT, _interrupt)
def _numba_unpickle():
    signal.raise_signal(signal.SIGINT)
    return "returned"
try:
    print(_numba_unpickle())
    time.sleep(30)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert python("-c", script).split() == ["returned", "interrupted"]
