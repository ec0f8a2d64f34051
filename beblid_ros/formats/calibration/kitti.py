"""KITTI's calib.txt."""

from __future__ import annotations

import re

import numpy as np

from beblid_ros.formats.calibration.values import as_numbers
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import rigid


def read_kitti(lines: list[str], colour: bool) -> list[Camera]:
    """Projection matrices, one a line, with or without their `P0:` labels."""
    rows = [
        re.split(r"[\s,]+", line.rpartition(":")[2].strip(" ,\t")) for line in lines if not re.match(r"(Tr|R)", line)
    ]
    matrices = [as_numbers(row, f"P{index}", 12).reshape(3, 4) for index, row in enumerate(rows)]
    chosen = matrices[2:4] if colour and len(matrices) >= 4 else matrices[:2]
    return [
        Camera(p[0, 0], p[1, 1], p[0, 2], p[1, 2], pose=rigid(np.eye(3), -np.linalg.solve(p[:, :3], p[:, 3])))
        for p in chosen
    ]
