"""The settings of `beblid extract`."""

from __future__ import annotations

import dataclasses

from beblid_ros.settings.declaration import setting
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, DetectorSettings, MatcherSettings


@dataclasses.dataclass(frozen=True)
class ExtractSettings(MatcherSettings, DetectorSettings):
    max_features: int = setting(8000, "Most keypoints in a photograph.", (1, 100_000))
    levels: int = setting(8, "Pyramid levels to search, each 4/5 of the one before.", (1, 16))
    ratio: float = setting(0.7, "Keep a match below this share of the second best distance. 1 keeps all.", (0.01, 1))
    weights: str = setting(DEFAULT_WEIGHTS, "Name or path of the descriptor's weights.")
    max_size: int = setting(
        1600, "Shrink a photograph to this longer side first. Results stay in its own pixels.", (64, 32_000)
    )
    pairs: str = setting(
        "auto", "Which pairs to match: auto, all, sequential, similar, or a file with two names a line."
    )
    neighbours: int = setting(20, "Partners of each photograph, for sequential and similar pairs.", (1, 1000))
    refine: bool = setting(True, "Move matched keypoints to where their patches align, and drop those that do not.")
    cameras: str = setting(
        "auto",
        "Which photographs share a camera in COLMAP. `auto` goes by their EXIF data: without it, each has its own.",
        choices=("auto", "single", "per_folder", "per_image"),
    )
    calibration: str = setting("", "Calibration file of the one camera that took them all, for COLMAP.")
