"""Keypoint detection: our own detector, or one of OpenCV's at the scale that the weights expect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.gray import to_gray
from beblid_ros.features.keypoints import from_opencv
from beblid_ros.features.pyramid import Pyramid, scratch_pyramid
from beblid_ros.kernels.detection import corners
from beblid_ros.kernels.detection.fast import BORDER
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.settings.front_end import DetectorSettings
from beblid_ros.threads import get_threads, run_tasks

_NO_MASK = np.zeros((0, 0), np.uint8)
# Each level's quota is this share of the one before.
_QUOTA_RATIO = 0.8
# What OpenCV advises as BEBLID's scale for SIFT keypoints, where ORB's is 1.
_SIFT_SCALE = 6.75


class Detector:
    """Finds keypoints. Takes the detector's settings as keywords, and is safe to share between threads."""

    def __init__(self, max_features: int = DetectorSettings.max_features, **settings: Any) -> None:
        self._settings = DetectorSettings.parse({"max_features": max_features, **settings})

    def detect(self, image: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Return records of x, y, size, angle, response and octave, only where `mask` is not 0."""
        gray = to_gray(image)
        return find_keypoints(
            scratch_pyramid(gray), self._settings, checked_mask(mask, gray.shape), self._settings.max_features
        )


def checked_mask(mask: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    if mask is None:
        return None
    if not isinstance(mask, np.ndarray) or mask.ndim != 2 or mask.shape != shape or mask.dtype.kind not in "uifb":
        raise InputError(f"the mask must be an array of the image's shape {shape}, not {np.shape(mask)}")
    return mask if mask.dtype == np.uint8 and mask.flags.carray else np.ascontiguousarray(mask != 0).view(np.uint8)


def find_keypoints(
    pyramid: Pyramid,
    settings: DetectorSettings,
    mask: np.ndarray | None,
    wanted: int,
    finest: int = 0,
    meanwhile: Sequence[Callable[[], None]] = (),
) -> np.ndarray:
    """Find up to `wanted` keypoints. Our detector skips the levels below `finest`.

    If it uses threads, they also do the optional work in `meanwhile`.
    """
    if settings.detector == "native":
        keypoints = _native(pyramid, settings, _NO_MASK if mask is None else mask, wanted, finest, meanwhile)
    else:
        keypoints = _opencv(pyramid.image, settings, mask, wanted)
    if mask is not None:
        # The sub-pixel step may have crossed the mask's edge.
        keypoints = keypoints[mask[np.rint(keypoints["y"]).astype(int), np.rint(keypoints["x"]).astype(int)] != 0]
    return keypoints


@lru_cache(maxsize=64)
def _quotas(wanted: int, shortest_side: int, most_levels: int, finest: int) -> tuple[int, np.ndarray, int]:
    """Return the first level to search, the quota of each level up to the last, and the room for a level's corners."""
    usable = 0
    while usable < most_levels and shortest_side > 2 * BORDER:
        usable, shortest_side = usable + 1, shortest_side * 4 // 5
    first = max(min(finest, usable - 1), 0)
    shares = np.cumsum([0] + [_QUOTA_RATIO**level * (level >= first) for level in range(usable)])
    quotas = np.diff(np.ceil(shares / (shares[-1] or 1) * wanted)).astype(np.int64)
    return first, quotas, int(corners.SHORTLIST * quotas.max(initial=1)) + 1


def _native(
    pyramid: Pyramid,
    settings: DetectorSettings,
    mask: np.ndarray,
    wanted: int,
    finest: int,
    meanwhile: Sequence[Callable[[], None]],
) -> np.ndarray:
    first, quotas, room = _quotas(wanted, min(pyramid.image.shape), settings.levels, finest)
    layout = pyramid.flat, pyramid.pixels, pyramid.levels
    lists = quotas, np.empty((len(quotas), room), np.int64), np.zeros(len(quotas), np.int64)

    def rank(start: int, stop: int) -> None:
        # With threads, level 0 is searched while another thread builds the rest.
        if start:
            pyramid.fill(1)
        corners.rank_levels(*layout, start, stop, mask, settings.threshold, settings.spread, *lists)

    if get_threads() > 1:
        tasks: list[Callable[[], None]] = [partial(rank, level, level + 1) for level in range(first, len(quotas))]
        run_tasks([*tasks[:1], *meanwhile, *tasks[1:]])
    elif len(quotas):
        # Level 0 first, whose arithmetic hides the wait for the image from memory.
        rank(first, first + 1)
        rank(first + 1, len(quotas))
    return corners.finish(*layout, *lists, settings.upright)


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
