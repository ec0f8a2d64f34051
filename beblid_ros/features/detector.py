"""Keypoint detection: our own detector, or one of OpenCV's at the scale that the weights expect."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.features.gray import to_gray
from beblid_ros.features.keypoints import from_opencv
from beblid_ros.features.pyramid import Pyramid, scratch_pyramid
from beblid_ros.kernels.detection import corners, selection
from beblid_ros.kernels.detection.fast import BORDER
from beblid_ros.kernels.detection.scan import room_for_bands, scan_levels
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE, KEYPOINT_SIZE, Among
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.team import parts_for, run_shared
from beblid_ros.settings.front_end import DetectorSettings

NO_MASK = np.zeros((0, 0), np.uint8)
_ROWS_PER_BAND = 96
NO_KEYPOINTS = np.empty(0, KEYPOINT_DTYPE)
ALONE = Among(NO_KEYPOINTS, np.zeros((1, 1), np.float32))
# What OpenCV advises as BEBLID's scale for SIFT keypoints, where ORB's is 1.
_SIFT_SCALE = 6.75


class _Shares(NamedTuple):
    """Each level's quota as a share of the one before, and how many times its quota is ranked with care."""

    quota_ratio: float
    shortlist: float


# Without twins, the fine levels hold most of the distinct corners, and more corners must stand by.
_WITH_TWINS, _WITHOUT_TWINS = _Shares(0.8, 1.5), _Shares(0.65, 2.0)


def _shares(settings: DetectorSettings) -> _Shares:
    return _WITHOUT_TWINS if settings.separation else _WITH_TWINS


class Detector:
    """Finds keypoints. Takes the detector's settings as keywords, and is safe to share between threads."""

    def __init__(self, max_features: int = DetectorSettings.max_features, **settings: Any) -> None:
        self._settings = DetectorSettings.parse({"max_features": max_features, **settings})

    def detect(self, image: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
        """Return records of x, y, size, angle, response and octave, only where `mask` is not 0."""
        gray = to_gray(image)
        quotas = level_quotas(self._settings, self._settings.max_features, gray.shape)
        return find_keypoints(scratch_pyramid(gray), self._settings, checked_mask(mask, gray.shape), quotas)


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
    quotas: np.ndarray,
    among: Among = ALONE,
) -> np.ndarray:
    """Find up to the sum of the levels' `quotas` of keypoints. 0 skips a level."""
    # A track keeps a new one from starting on top of it, whatever the setting.
    claims = selection.claims_of(among.tracked, *pyramid.image.shape[::-1], max(settings.separation, 1.0))
    if settings.detector == "native":
        keypoints = _native(pyramid, settings, NO_MASK if mask is None else mask, quotas, among, claims)
    else:
        keypoints = _opencv(pyramid.image, settings, mask, int(quotas.sum()) + len(among.tracked))
        keypoints = keypoints[selection.unclaimed(claims, keypoints)][: quotas.sum()]
    if mask is not None:
        # The sub-pixel step may have crossed the mask's edge.
        keypoints = keypoints[mask[np.rint(keypoints["y"]).astype(int), np.rint(keypoints["x"]).astype(int)] != 0]
    return keypoints


def level_quotas(settings: DetectorSettings, wanted: int, shape: tuple[int, ...], finest: int = 0) -> np.ndarray:
    """Share keypoints among the levels from `finest` on that are large enough. The result must not be changed."""
    return _quotas(wanted, min(shape), settings.levels, finest, _shares(settings).quota_ratio)


@lru_cache(maxsize=64)
def _quotas(wanted: int, shortest_side: int, most_levels: int, finest: int, ratio: float) -> np.ndarray:
    usable = 0
    while usable < most_levels and shortest_side > 2 * BORDER:
        usable, shortest_side = usable + 1, shortest_side * 4 // 5
    first = max(min(finest, usable - 1), 0)
    shares = np.cumsum([0] + [ratio**level * (level >= first) for level in range(usable)])
    return np.diff(np.ceil(shares / (shares[-1] or 1) * wanted)).astype(np.int64)


def _native(
    pyramid: Pyramid,
    settings: DetectorSettings,
    mask: np.ndarray,
    quotas: np.ndarray,
    among: Among,
    claims: np.ndarray,
) -> np.ndarray:
    wanted, shortlist = quotas.tolist(), _shares(settings).shortlist
    if not any(wanted):
        return NO_KEYPOINTS.copy()
    if any(wanted[1:]):
        pyramid.fill(1)
    layout, bands = (pyramid.flat, pyramid.pixels, pyramid.levels), parts_for(len(pyramid.image), _ROWS_PER_BAND)
    found = pyramid.buffer("corners", (bands, room_for_bands(*pyramid.image.shape, bands)), np.int64)
    run_shared(scan_levels, bands, *layout, quotas, mask, claims, among, settings.threshold, found)
    lists = quotas, np.empty((len(wanted), int(shortlist * max(wanted)) + 1), np.int64), np.empty(len(wanted), np.int64)
    parts = len(wanted) if bands > 1 else 1
    run_shared(corners.rank_levels, parts, *layout, found, among, settings.spread, shortlist, *lists)
    return selection.select(*layout, *lists, claims, settings.separation, settings.upright)


def _opencv(gray: np.ndarray, settings: DetectorSettings, mask: np.ndarray | None, wanted: int) -> np.ndarray:
    """Run one of OpenCV's detectors, and give its keypoints the sizes that ORB's would have."""
    if min(gray.shape) <= 2 * BORDER or not wanted:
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
        keypoints["octave"] = np.maximum(np.log(keypoints["size"] / KEYPOINT_SIZE) / np.log(LEVEL_RATIO), 0)
    elif settings.detector != "orb":
        keypoints["size"] = KEYPOINT_SIZE
    if settings.upright:
        keypoints["angle"] = -1
    return keypoints
