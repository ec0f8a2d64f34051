"""The install command's refusals, and how its packages are found. .ci/robot runs it to the end."""

import os
import shutil
import subprocess
import sys
import types

import numpy as np
import pytest

from beblid_ros import BeblidError, environment
from beblid_ros.cli.check import judge
from beblid_ros.evaluation.replay.runlog import Result
from beblid_ros.formats.messages.clouds import MATCH_RECORD, feature_record
from support import ROOT, refusal

INDEX = "share/ament_index/resource_index/packages"


@pytest.fixture
def install(tmp_path):
    """Run the command on a ROS that has only `launch`, with an apt that notes its orders and fails."""
    (tmp_path / "ros" / INDEX / "launch").mkdir(parents=True)
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "python3").symlink_to(os.path.realpath(sys.executable))
    for name, body in (("apt-get", f'echo "$@" >>{tmp_path}/orders; exit 100'), ("sudo", 'exec "$@"')):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)

    def install(*flags, clone="my ws/src/beblid_ros", **more):
        shutil.copytree(ROOT / "tools", tmp_path / clone / "tools", dirs_exist_ok=True)
        shutil.copy(ROOT / "package.xml", tmp_path / clone)
        settings = {
            "PATH": f"{tmp_path}/bin:/usr/bin:/bin",
            "ROS_DISTRO": "jazzy",
            "AMENT_PREFIX_PATH": tmp_path / "ros",
        }
        done = subprocess.run([tmp_path / clone / "tools/install", *flags], env=settings | more, capture_output=True)
        assert done.returncode == 1
        return done.stderr.decode()

    return install


def test_apt_is_asked_for_what_is_missing_and_its_failure_has_a_remedy(install, tmp_path):
    assert "sudo apt install" in install("--no-apt") and not (tmp_path / "orders").exists()
    assert "sudo apt install" in install()
    orders = (tmp_path / "orders").read_text().split()
    assert {"update", "install", "ros-jazzy-tf2-msgs", "ros-jazzy-launch-ros"} < set(orders)
    assert "ros-jazzy-launch" not in orders and "python3-numba" not in orders


def test_a_wrong_place_flag_or_ros_is_named(install):
    assert "unknown flag '--fast'" in install("--fast")
    assert "no ROS 2 is sourced" in install(ROS_DISTRO="none", AMENT_PREFIX_PATH="")
    if sys.prefix != sys.base_prefix:
        assert "deactivate" in install(PATH=f"{sys.prefix}/bin:/usr/bin:/bin")
    assert "is not in a workspace" in install(clone="beblid_ros")


@pytest.mark.parametrize("virtual", [False, True])
def test_the_first_sourced_installations_packages_serve_the_systems_python_only(monkeypatch, tmp_path, virtual):
    packages = "opt/beblid_ros/lib/python{}.{}/site-packages".format(*sys.version_info)
    for prefix in ("overlay", "underlay"):
        (tmp_path / prefix / INDEX / "beblid_ros").mkdir(parents=True)
        (tmp_path / prefix / packages).mkdir(parents=True)
    monkeypatch.setenv("AMENT_PREFIX_PATH", f"{tmp_path}/other:{tmp_path}/overlay:{tmp_path}/underlay")
    monkeypatch.setattr(sys, "prefix", "/venv" if virtual else sys.base_prefix)
    monkeypatch.setattr(sys, "path", ["/usr"])
    environment.use_installed_packages()
    assert sys.path == (["/usr"] if virtual else [str(tmp_path / "overlay" / packages), "/usr"])


@pytest.mark.parametrize("numba", [None, types.SimpleNamespace(__version__="0.55.1"), types.SimpleNamespace()])
def test_a_missing_old_or_broken_numba_is_one_line_that_names_the_command(monkeypatch, capsys, numba):
    monkeypatch.setitem(sys.modules, "numba", numba)
    assert "run `src/beblid_ros/tools/install`" in refusal(capsys, "check", "--imports")


@pytest.mark.parametrize("wrong", [{}, {"shift": 0}, {"depth": 1}, {"depth": np.nan}, {"travel": -0.04}])
def test_the_self_check_passes_right_answers_only(wrong):
    answer = {"shift": 6, "depth": 2, "travel": 0.04} | wrong
    features, matches, pose = np.zeros(99, feature_record("u1", 64)), np.zeros(99, MATCH_RECORD), np.eye(4)
    matches["train_u"], features["z"], pose[0, 3] = answer["shift"], answer["depth"], answer["travel"]
    results = [Result(features, matches, {}, pose=where) for where in (np.eye(4), pose)]
    if wrong:
        with pytest.raises(BeblidError, match="answers are wrong"):
            judge(*results)
    else:
        assert "99 of 99 matches are right" in judge(*results)


def test_every_file_under_config_is_shipped():
    script = """
import runpy, sys, types
def setup(data_files, **_):
    print(*(f"{folder}/{path.rpartition('/')[2]}" for folder, paths in data_files for path in paths))
sys.modules["setuptools"] = types.SimpleNamespace(setup=setup, find_packages=lambda **_: [])
runpy.run_path("setup.py")
"""
    shipped = set(subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split())
    assert {f"share/beblid_ros/{path.relative_to(ROOT)}" for path in (ROOT / "config").rglob("*.*")} < shipped
