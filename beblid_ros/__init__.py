"""A fast BEBLID feature front end. These names and `beblid_ros.opencv` are the whole public Python surface."""

from __future__ import annotations

import importlib
from typing import Any

from beblid_ros.environment import use_installed_packages

use_installed_packages()

__version__ = "1.2.0"

# Loaded on first use, so that `--help` and a node's signal handlers do not wait for Numba.
_HOMES = {
    "BeblidError": "errors",
    "Camera": "geometry.camera",
    "Describer": "features.describer",
    "Detector": "features.detector",
    "Frame": "tracking.frame",
    "FrontEnd": "tracking.frontend",
    "Imu": "geometry.imu",
    "Matcher": "features.matcher",
    "Odometry": "odometry.odometry",
    "Pipeline": "pipeline.pipeline",
    "Places": "places.places",
    "load_cameras": "formats.calibration",
    "load_imu": "formats.calibration",
    "read_features": "formats.messages.clouds",
    "read_matches": "formats.messages.clouds",
    "set_threads": "threads",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
