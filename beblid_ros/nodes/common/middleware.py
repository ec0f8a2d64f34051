"""Which middleware ROS will use, what stands in its way, and the remedies. It imports no ROS."""

from __future__ import annotations

import ctypes.util
import glob
import os
import socket

from beblid_ros.errors import BeblidError

_ZENOH_ROUTER = "127.0.0.1", 7447
_ZENOH_SETTINGS = "ZENOH_SESSION_CONFIG_URI", "ZENOH_CONFIG_OVERRIDE"
_NO_ROUTER = "Zenoh's router is not running, and without it no node finds another: ros2 run rmw_zenoh_cpp rmw_zenohd"


def middleware() -> str:
    return os.environ.get("RMW_IMPLEMENTATION") or "rmw_fastrtps_cpp"


def is_sourced(library: str) -> bool:
    folders = filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep))
    return any(glob.glob(f"{library}.so*", root_dir=folder) for folder in folders)


def check_installed() -> None:
    """ROS ends the process at once if it is not."""
    name = os.environ.get("RMW_IMPLEMENTATION")
    if name and not is_sourced(f"lib{name}") and not ctypes.util.find_library(name):
        package = f"ros-{os.environ.get('ROS_DISTRO', 'DISTRO')}-{name.replace('_', '-')}"
        raise BeblidError(
            f"RMW_IMPLEMENTATION is {name}, which is not installed. Unset it, or: sudo apt install {package}"
        )


def lacks_router() -> bool:
    """A session that the user has configured may have its router elsewhere, or need none."""
    if "zenoh" not in middleware() or any(map(os.environ.get, _ZENOH_SETTINGS)):
        return False
    with socket.socket() as probe:
        probe.settimeout(0.2)
        return probe.connect_ex(_ZENOH_ROUTER) != 0


def check_router() -> None:
    if lacks_router():
        raise BeblidError(_NO_ROUTER)


def router_advice() -> str:
    return f". {_NO_ROUTER}" if lacks_router() else ""


def large_frame_advice() -> str:
    if "fastrtps" in middleware():
        return "For frames above 512 KB, start the camera with `beblid dds`"
    if "cyclonedds" in middleware():
        return "For large frames, follow this package's config/dds/cyclonedds.xml"
    return "Try smaller or compressed frames"


def start_advice() -> str:
    """What to do if the middleware refuses to make a node."""
    if "cyclonedds" in middleware():
        return "Check CYCLONEDDS_URI. If there is no free participant index, use our config/dds/cyclonedds.xml"
    return "Check ROS_DOMAIN_ID and the middleware's own configuration, whose message is above"
