import fcntl
import os
from xml.etree import ElementTree

import pytest

from beblid_ros.files import shipped
from beblid_ros.nodes.common import dds
from support import refusal

VARIABLES = "FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"
RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"


@pytest.fixture
def added(monkeypatch, tmp_path):
    """Return the variables that are added to an environment."""
    monkeypatch.setattr(dds, "SHARED_MEMORY", tmp_path)

    def added(needed=0, **given):
        monkeypatch.setattr(os, "environ", dict(given))
        monkeypatch.setattr(dds, "_SHARED_MEMORY_NEEDED", needed)
        dds.use_shipped_profile()
        return dict(os.environ.items() - given.items())

    return added


@pytest.mark.parametrize(
    ("library", "variables"),
    [("libfastrtps.so.2.6", VARIABLES[:1]), ("libfastdds.so.3.2", VARIABLES[1:]), ("libother.so", VARIABLES)],
)
def test_the_profile_is_set_under_the_name_that_the_library_reads(added, tmp_path, library, variables):
    (tmp_path / library).touch()
    profile = str(shipped("config") / "dds/fastdds.xml")
    assert added(LD_LIBRARY_PATH=f"/nowhere:{tmp_path}") == dict.fromkeys(variables, profile)


@pytest.mark.parametrize("own", [*VARIABLES, "FASTDDS_BUILTIN_TRANSPORTS", "RMW_IMPLEMENTATION"])
def test_a_users_own_configuration_is_never_overridden(added, own):
    assert added(**{own: "mine"}) == {}


def test_the_profile_for_localhost_has_shared_memory_only(added):
    (path,) = set(added(ROS_LOCALHOST_ONLY="1").values())
    profile = ElementTree.parse(path)
    assert [kind.text for kind in profile.findall(".//{*}type")] == ["SHM"]
    assert profile.find(".//{*}useBuiltinTransports").text == "false"


@pytest.mark.parametrize("given", [{"ROS_DISTRO": "kilted"}, {"ROS_DISTRO": "lyrical", RANGE: "SUBNET"}])
def test_a_ros_that_ignores_localhost_only_gets_its_successor_and_a_warning(added, capsys, given):
    found = added(ROS_LOCALHOST_ONLY="1", **given)
    assert found.pop(RANGE) == "LOCALHOST" and set(found.values()) == {str(shipped("config") / "dds/fastdds.xml")}
    assert "ignores ROS_LOCALHOST_ONLY" in capsys.readouterr().err


def test_too_little_shared_memory_is_said(added, capsys):
    assert added(needed=1 << 60) == {} and "--shm-size" in capsys.readouterr().err


def test_only_dead_segments_are_freed(tmp_path):
    alive = {"fastrtps_00000000000000aa", "fastrtps_00000000000000aa_el", "fastrtps_port7411", "faster"}
    for name in [*alive, "fastrtps_00000000000000bb", "fastrtps_00000000000000bb_el", "fastdds_00000000000000cc"]:
        (tmp_path / name).touch()
    with open(tmp_path / "fastrtps_00000000000000aa_el") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        dds.free_dead_segments(tmp_path)
    assert set(os.listdir(tmp_path)) == alive


def test_the_wrapper_names_a_command_that_is_missing(added, capsys):
    added()
    os.environ.clear()
    assert "cannot run no_such_driver" in refusal(capsys, "dds", "no_such_driver", "--flag")
    assert "name the command" in refusal(capsys, "dds")
