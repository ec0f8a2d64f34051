"""The cam_params.json beside Replica's rendered scenes."""

from __future__ import annotations

from beblid_ros.formats.calibration.values import Calibration, Document, depth_scale_of, number_of, size_of
from beblid_ros.geometry.camera import Camera


def read_replica(values: Document) -> Calibration:
    fx, fy, cx, cy = (number_of(values, name) for name in ("fx", "fy", "cx", "cy"))
    camera = Camera(fx, fy, cx, cy, size=size_of(values, "w", "h"))
    return Calibration((camera,), (camera,), depth_scale=depth_scale_of(values, "scale"))
