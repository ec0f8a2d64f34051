"""Matches two views with no help from a calibration, so that the calibration can be judged by them."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.describer import Describer
from beblid_ros.features.detector import Detector
from beblid_ros.features.gray import to_gray
from beblid_ros.features.matcher import Matcher

_KEYPOINTS, _LEVELS = 400, 2
# Larger views are shrunk to this width, which bounds the cost and makes one tolerance fit all.
_WIDEST = 1280


class Correspondences(NamedTuple):
    """Matched pixels of two views. `keypoints` is the richer view's count, and `pixel` the size of a probed pixel."""

    first: np.ndarray
    second: np.ndarray
    keypoints: int
    pixel: float


@cache
def _describer() -> Describer:
    return Describer()


def _features(image: np.ndarray, shrink: float) -> tuple[np.ndarray, np.ndarray]:
    gray = to_gray(image)
    if shrink > 1:
        gray = cv2.resize(
            gray, [max(round(side / shrink), 1) for side in gray.shape[::-1]], interpolation=cv2.INTER_AREA
        )
    keypoints = Detector(_KEYPOINTS, levels=_LEVELS, spread=0.7).detect(gray)
    pixels = (np.c_[keypoints["x"], keypoints["y"]] + 0.5) * np.divide(image.shape[:2], gray.shape)[::-1] - 0.5
    return pixels, _describer().compute(gray, keypoints)


def match_views(first: np.ndarray, second: np.ndarray) -> Correspondences:
    shrink = max(first.shape[1] / _WIDEST, 1.0)
    (here, ours), (there, theirs) = _features(first, shrink), _features(second, shrink)
    matches = Matcher(ratio=0.75).match(ours, theirs)
    return Correspondences(here[matches["query"]], there[matches["train"]], max(len(here), len(there)), shrink)
