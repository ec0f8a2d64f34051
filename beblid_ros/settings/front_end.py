"""The settings of the detector, the matcher and the front end."""

from __future__ import annotations

import dataclasses
from collections.abc import Container

from beblid_ros.settings.declaration import Settings, setting

# While tracks last, or an IMU helps, more features than these add nothing to a pose.
_POSE_FEATURES = 300
DEFAULT_WEIGHTS = "triplet-512"


@dataclasses.dataclass(frozen=True)
class DetectorSettings(Settings):
    max_features: int = setting(1000, "Most keypoints in a frame.", (1, 100_000))
    detector: str = setting(
        "native", "Our own detector, or one of OpenCV's.", choices=("native", "orb", "fast", "gftt", "sift")
    )
    levels: int = setting(7, "Pyramid levels to search, each 4/5 of the one before.", (1, 16))
    threshold: int = setting(5, "Least FAST contrast, in grey levels. Textured cells raise their own.", (1, 254))
    spread: float = setting(0.7, "0 takes the strongest corners; more spreads them over the image.", (0, 1))
    separation: float = setting(
        2.5, "Least distance between keypoints of similar size, in pixels of their level. 0 allows twins.", (0, 16)
    )
    upright: bool = setting(False, "Skip orientation: more distinctive, if the camera never rolls.")


@dataclasses.dataclass(frozen=True)
class MatcherSettings(Settings):
    ratio: float = setting(0.8, "Keep a match below this share of the second best distance. 1 keeps all.", (0.01, 1))
    cross_check: bool = setting(True, "Keep a match only if each side is the other's nearest.")
    max_distance: float = setting(0.0, "Keep a match up to this distance, in bits or L2. 0 sets no limit.", (0, 1e9))


@dataclasses.dataclass(frozen=True)
class FrontEndSettings(MatcherSettings, DetectorSettings):
    weights: str = setting(DEFAULT_WEIGHTS, "Name or path of the descriptor's weights.")
    align: bool = setting(True, "Carry tracks by aligning their patches. Otherwise each frame must detect them again.")
    guided: bool = setting(True, "Look for tracks where the camera's motion puts them. Otherwise search all.")
    verify: str = setting(
        "auto", "Check matches by RANSAC. `auto` does when calibrated.", choices=("auto", "always", "never")
    )
    inlier_pixels: float = setting(1.0, "RANSAC's limit on a match's error, in pixels.", (0.1, 50))
    max_missed: int = setting(2, "Frames that a track may go undetected and still return.", (0, 30))
    depth_scale: float = setting(0.001, "Metres per unit of 16-bit depth.", (1e-6, 1))
    downscale: float = setting(1.0, "Shrink frames by this factor first. Results stay in the original pixels.", (1, 16))
    equalize: bool = setting(False, "Equalise contrast first (CLAHE), for dark frames.")
    learn_mask: bool = setting(True, "With a calibration, learn and leave out the robot's body, dirt and hot pixels.")
    min_features: int = setting(0, "Keep only this many features while tracks last. 0 always fills up.", (0, 100_000))
    full_hz: float = setting(0.0, "With `min_features`, fill up in this many frames a second, for places.", (0, 1000))
    budget_ms: float = setting(0.0, "Shed features and levels while frames take longer. 0 never does.", (0, 10_000))


def for_a_pose(given: Container[str], with_imu: bool, search_hz: float | None = None) -> dict[str, float]:
    """Return the defaults of a front end that serves an odometry, unless a count of features is `given`.

    With a `search_hz` it serves places too.
    """
    if "max_features" in given or "min_features" in given:
        return {}
    if search_hz is None:
        # One camera's filter does better with a steady supply of new tracks than with batches.
        return {"max_features" if with_imu else "min_features": _POSE_FEATURES}
    if with_imu or not search_hz:
        return {}
    return {"min_features": _POSE_FEATURES} | ({} if "full_hz" in given else {"full_hz": search_hz})
