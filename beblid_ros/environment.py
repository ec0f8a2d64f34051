"""Finds the Numba that tools/install put beside a colcon installation, and says what to do without one.

Those packages are added to our own processes only. So the rest of the robot keeps the system's versions, and it does
not matter which Python ran the last `colcon build`.
"""

from __future__ import annotations

import importlib
import os
import platform
import re
import sys
from pathlib import Path

from beblid_ros.errors import MissingDependencyError, first_line

# Before 0.59, its LLVM can abort on ARM when it places the kernels in memory.
_OLDEST_NUMBA = (0, 59) if platform.machine() == "aarch64" else (0, 57)


def installed_packages() -> Path | None:
    """Return the folder of packages in the sourced installation, if it has one for this version of Python."""
    for prefix in filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep)):
        if os.path.exists(Path(prefix, "share/ament_index/resource_index/packages/beblid_ros")):
            folder = Path(prefix, "opt/beblid_ros/lib/python{}.{}/site-packages".format(*sys.version_info))
            return folder if os.path.isdir(folder) else None
    return None


def use_installed_packages() -> None:
    """They were chosen to fit the system's packages, so a virtual environment keeps its own."""
    folder = installed_packages() if sys.prefix == sys.base_prefix else None
    if folder and str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def require_numba() -> None:
    try:
        version = importlib.import_module("numba").__version__
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_NUMBA:
            raise ImportError(f"version {version} is too old")
    except Exception as error:  # Beside the wrong NumPy or coverage, it raises all kinds.
        raise MissingDependencyError(
            f"{sys.executable} has no usable Numba ({first_line(error)}). In the workspace, run "
            "`src/beblid_ros/tools/install`, then `source install/setup.bash`. Without ROS, `pip install .` brings it"
        ) from error
