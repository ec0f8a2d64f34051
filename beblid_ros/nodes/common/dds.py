"""Gives Fast DDS room for large frames, unless the user has configured it."""

from __future__ import annotations

import os
import shutil

from beblid_ros.files import shipped

_USERS_OWN = (
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "FASTDDS_BUILTIN_TRANSPORTS",
    "FASTDDS_ENVIRONMENT_FILE",
    "ROS_DISCOVERY_SERVER",
)
_USERS_FILES = ("DEFAULT_FASTRTPS_PROFILES.xml", "DEFAULT_FASTDDS_PROFILES.xml")
# Several processes at the profile's 32 MB each. A container's default /dev/shm has 64 MB in all.
_SHARED_MEMORY_NEEDED = 256 << 20


def use_shipped_profile() -> None:
    """Call before rclpy starts. Cyclone's profile depends on the kernel's limits, so it is never set unasked."""
    if any(name in os.environ for name in _USERS_OWN) or any(os.path.exists(name) for name in _USERS_FILES):
        return
    # The profile's UDP transport would undo Humble's confinement to loopback.
    if os.environ.get("ROS_LOCALHOST_ONLY") == "1":
        return
    if os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free >= _SHARED_MEMORY_NEEDED:
        os.environ[_USERS_OWN[0]] = str(shipped("config") / "dds" / "fastdds.xml")
