"""The INI files of ROS's camera_calibration."""

from __future__ import annotations

from beblid_ros.formats.calibration.ros import read_ros
from beblid_ros.formats.calibration.values import Calibration

_INI_BLOCKS = ("camera matrix", "distortion", "rectification", "projection", "width", "height")


def read_videre(lines: list[str]) -> Calibration:
    """Videre's format. A stereo file repeats the blocks."""
    blocks: dict[str, list[list[str]]] = {name: [] for name in _INI_BLOCKS}
    current: list[str] = []
    for line in lines:
        if line[0].isalpha() or line[0] == "[":
            current = []
            blocks.get(line.lower(), []).append(current)
        else:
            current += line.split()
    names = (
        "camera_matrix",
        "distortion_coefficients",
        "rectification_matrix",
        "projection_matrix",
        "image_width",
        "image_height",
    )
    documents = [
        {name: found[min(side, len(found) - 1)] for name, found in zip(names, blocks.values()) if found}
        for side in range(min(len(blocks["camera matrix"]), 2))
    ]
    return read_ros(*documents)
