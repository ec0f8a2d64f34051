"""What the front end knows about one image."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.tracking.findings import Finding


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """Arrays have one row per keypoint, except `matches`, `inliers` and `train_pixels`, which have one per match."""

    stamp_ns: int
    keypoints: np.ndarray
    descriptors: np.ndarray
    fingerprint: int
    ids: np.ndarray
    ages: np.ndarray
    normalized: np.ndarray
    points: np.ndarray
    right_pixels: np.ndarray
    right_normalized: np.ndarray
    matches: np.ndarray
    inliers: np.ndarray
    train_pixels: np.ndarray
    train_stamp_ns: int
    restarted: bool
    timings_ms: dict[str, float]
    problems: tuple[str, ...]
    camera: Camera | None = None
    masked: np.ndarray | None = None
    findings: tuple[Finding, ...] = ()
