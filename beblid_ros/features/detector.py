"""Keypoint detection: our own detector, or one of OpenCV's at the scale that the weights expect."""

from __future__ import annotations

import dataclasses
from functools import lru_cache, partial
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.gray import to_gray
from beblid_ros.features.keypoints import KEYPOINT_DTYPE, as_columns, from_opencv
from beblid_ros.features.pyramid import Pyramid, scratch_pyramid
from beblid_ros.kernels import corners
from beblid_ros.kernels.fast import BORDER
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.settings import Settings, setting
from beblid_ros.threads import run_tasks

import os
_NO_MASK = np.zeros((0, 0), np.uint8)
# Each level's quota is this share of the one before.
_QUOTA_RATIO = float(os.environ.get("QR", 0.8))
# What OpenCV advises as BEBLID's scale for SIFT keypoints, where ORB's is 1.
_SIFT_SCALE = 6.75


@dataclasses.dataclass(frozen=True)
class DetectorSettings(Settings):
    max_features: int = setting(1000, "Most keypoints in a frame.", (1, 100_000))
    detector: str = setting(
        "native", "Our own detector, or one of OpenCV's.", choices=("native", "orb", "fast", "gftt", "sift")
    )
    levels: int = setting(7, "Pyramid levels to search, each 4/5 of the one before.", (1, 16))
    threshold: int = setting(7, "Least FAST contrast, in grey levels. Textured cells raise their own.", (1, 254))
    spread: float = setting(0.3, "0 takes the strongest corners; more spreads them over the image.", (0, 1))
    upright: bool = setting(False, "Skip orientation: more distinctive, if the camera never rolls.")


class Detector:
    """Finds keypoints. Takes the detector's settings as keywords, and is safe to share between threads."""

    def __init__(self, max_features: int = DetectorSettings.max_features, **settings: Any) -> None:
        self._settings = DetectorSettings.parse({"max_features": max_features, **settings})

    def detect(self, image: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Return records of x, y, size, angle, response and octave, only where `mask` is not 0."""
        gray = to_gray(image)
        return find_keypoints(scratch_pyramid(gray), self._settings, checked_mask(mask, gray.shape), self._settings.max_features)


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    if not isinstance(mask, np.ndarray) or mask.ndim != 2 or mask.shape != shape or mask.dtype.kind not in "uifb":
        raise InputError(f"the mask must be an array of the image's shape {shape}, not {np.shape(mask)}")
    return mask if mask.dtype == np.uint8 and mask.flags.carray else np.ascontiguousarray(mask != 0).view(np.uint8)


def find_keypoints(pyramid: Pyramid, settings: DetectorSettings, mask: np.ndarray | None, wanted: int, finest: int = 0) -> np.ndarray:
    """Find up to `wanted` keypoints. Our detector skips the levels below `finest`."""
    if settings.detector == "native":
        keypoints = _native(pyramid, settings, _NO_MASK if mask is None else mask, wanted, finest)
    else:
        keypoints = _opencv(pyramid.image, settings, mask, wanted)
    if mask is not None:
        # The sub-pixel step may have crossed the mask's edge.
        keypoints = keypoints[mask[np.rint(keypoints["y"]).astype(int), np.rint(keypoints["x"]).astype(int)] != 0]
    return keypoints


@lru_cache(maxsize=64)
def _quotas(wanted: int, level_count: int) -> tuple[int, ...]:
    shares = np.cumsum([0] + [_QUOTA_RATIO**level for level in range(level_count)])
    return tuple(np.diff(np.ceil(shares / shares[-1] * wanted)).astype(int).tolist())


def _native(pyramid: Pyramid, settings: DetectorSettings, mask: np.ndarray, wanted: int, finest: int) -> np.ndarray:
    usable = sum(min(w, h) > 2 * BORDER for _, w, h in pyramid.levels[: settings.levels].tolist())
    if not usable:
        return np.empty(0, KEYPOINT_DTYPE)
    levels = range(min(finest, usable - 1), usable)
    quotas, layout = _quotas(wanted, len(levels)), (pyramid.pixels, pyramid.stride, pyramid.levels)

    def rank(level: int, quota: int) -> np.ndarray:
        # With threads, level 0 is searched while another thread builds the rest.
        if level:
            pyramid.complete()
        return corners.rank_level(*layout, level, mask, settings.threshold, max(quota, 1), settings.spread)

    ranked = run_tasks([partial(rank, *share) for share in zip(levels, quotas)])
    counts = [min(quota, len(found)) for quota, found in zip(quotas, ranked)]
    for index, found in enumerate(ranked):
        counts[index] = min(len(found), counts[index] + wanted - sum(counts))
    keypoints = np.empty(sum(counts), KEYPOINT_DTYPE)
    rows, start, tasks = as_columns(keypoints), 0, []
    for level, found, count in zip(levels, ranked, counts):
        tasks.append(partial(corners.finish_level, *layout, level, found, settings.upright, rows[start : start + count]))
        start += count
    run_tasks(tasks)
    keypoints["octave"] = np.repeat(levels, counts)
    return keypoints


def _opencv(gray: np.ndarray, settings: DetectorSettings, mask: np.ndarray | None, wanted: int) -> np.ndarray:
    """Run one of OpenCV's detectors, and give its keypoints the sizes that ORB's would have."""
    if min(gray.shape) <= 2 * BORDER:
        return np.empty(0, KEYPOINT_DTYPE)
    opencv: Any = cv2
    detector = {
        "orb": lambda: opencv.ORB_create(wanted, nlevels=settings.levels + 1),
        "fast": lambda: opencv.FastFeatureDetector_create(settings.threshold),
        "gftt": lambda: opencv.GFTTDetector_create(wanted, minDistance=5),
        "sift": lambda: opencv.SIFT_create(wanted),
    }[settings.detector]()
    keypoints = from_opencv(detector.detect(gray, None if mask is None else (mask != 0) * np.uint8(255)))
    keypoints = keypoints[np.argsort(-keypoints["response"], kind="stable")[:wanted]]
    if settings.detector == "sift":
        keypoints["size"] *= _SIFT_SCALE
        keypoints["octave"] = np.maximum(np.log(keypoints["size"] / corners.KEYPOINT_SIZE) / np.log(LEVEL_RATIO), 0)
    elif settings.detector != "orb":
        keypoints["size"] = corners.KEYPOINT_SIZE
    if settings.upright:
        keypoints["angle"] = -1
    return keypoints
