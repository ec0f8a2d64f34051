"""Gives Fast DDS room for large frames, unless the user has configured it, and frees what dead processes left."""

from __future__ import annotations

import contextlib
import fcntl
import os
import re
import shutil
import sys
from pathlib import Path

from beblid_ros.files import shipped
from beblid_ros.nodes.common.middleware import is_sourced, middleware

SHARED_MEMORY = Path("/dev/shm")
# By the library's name, which changed with Kilted's Fast DDS 3. Kilted warns whenever the old variable is set.
_PROFILE_VARIABLES = {"libfastrtps": "FASTRTPS_DEFAULT_PROFILES_FILE", "libfastdds": "FASTDDS_DEFAULT_PROFILES_FILE"}
_USERS_OWN = (
    *_PROFILE_VARIABLES.values(),
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_ENVIRONMENT_FILE",
    "ROS_DISCOVERY_SERVER",
)
_RANGE = "ROS_AUTOMATIC_DISCOVERY_RANGE"
_USERS_FILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
# Several processes at the profile's 32 MB each. A container's default /dev/shm has 64 MB in all.
_SHARED_MEMORY_NEEDED = 256 << 20
# A segment's owner locks a file of the same name with this ending, from before it makes the segment until it dies.
_SEGMENT, _LOCK_SUFFIX = re.compile(r"fast(rtps|dds)_[0-9a-f]{16}"), "_el"


def users_own_configuration() -> str | None:
    """Name the variable or file with which the user has configured Fast DDS."""
    return next(filter(os.environ.get, _USERS_OWN), None) or next(filter(os.path.exists, _USERS_FILES), None)


def _profile_variables() -> list[str]:
    """Return the variable that the sourced Fast DDS reads, or else both."""
    sourced = [variable for library, variable in _PROFILE_VARIABLES.items() if is_sourced(library)]
    return sourced[:1] or list(_PROFILE_VARIABLES.values())


def _keeps_to_localhost() -> bool:
    """Say whether ROS itself heeds ROS_LOCALHOST_ONLY. From Kilted on it does not, so its successor is set."""
    if os.environ.get("ROS_LOCALHOST_ONLY") != "1":
        return False
    if os.environ.get("ROS_DISTRO", "") < "kilted" and not is_sourced("libfastdds"):
        return True
    if os.environ.get(_RANGE) not in ("LOCALHOST", "OFF"):
        os.environ[_RANGE] = "LOCALHOST"
        print(
            "warning: this ROS ignores ROS_LOCALHOST_ONLY, so the robot's other nodes are open to the network. "
            f"Export {_RANGE}=LOCALHOST in its place",
            file=sys.stderr,
        )
    return False


def use_shipped_profile() -> None:
    """Call before rclpy starts. Cyclone's profile depends on the kernel's limits, so it is never set unasked."""
    is_local = _keeps_to_localhost()
    if not SHARED_MEMORY.is_dir():
        return
    free_dead_segments()
    if users_own_configuration() or "fastrtps" not in middleware():
        return
    if (free := shutil.disk_usage(SHARED_MEMORY).free) < _SHARED_MEMORY_NEEDED:
        print(
            f"warning: {SHARED_MEMORY} has {free >> 20} MB free, so Fast DDS gets no room for frames above 512 KB. "
            "Start a container with --shm-size 1g",
            file=sys.stderr,
        )
        return
    # ROS_LOCALHOST_ONLY only adds a loopback transport to a profile's, so an open one there would undo it.
    name = "fastdds_localhost.xml" if is_local else "fastdds.xml"
    os.environ.update(dict.fromkeys(_profile_variables(), str(shipped("config") / "dds" / name)))


def _remove_segment(segment: Path) -> None:
    segment.unlink(missing_ok=True)
    Path(f"{segment}{_LOCK_SUFFIX}").unlink(missing_ok=True)


def free_dead_segments(folder: Path = SHARED_MEMORY) -> None:
    """Remove this user's segments whose owners were killed. Fast DDS never does, and each of ours holds 32 MB."""
    for segment in folder.glob("fast*"):
        with contextlib.suppress(OSError):  # Locked by a living owner, or gone meanwhile.
            if _SEGMENT.fullmatch(segment.name) and segment.lstat().st_uid == os.getuid():
                # A peer that notices the death removes the lock file, and leaves the segment.
                with contextlib.suppress(FileNotFoundError), open(f"{segment}{_LOCK_SUFFIX}", "rb") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                _remove_segment(segment)


def free_own_segments() -> None:
    """Remove this process's segments, before it ends without shutting DDS down."""
    for descriptor in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            segment = Path(os.readlink(descriptor).removesuffix(_LOCK_SUFFIX))
            # Our own are the ones whose lock we keep. A peer's lock file is open only while DDS tries it.
            held = "FLOCK" in Path("/proc/self/fdinfo", descriptor.name).read_text()
            if held and segment.parent == SHARED_MEMORY and _SEGMENT.fullmatch(segment.name):
                _remove_segment(segment)
