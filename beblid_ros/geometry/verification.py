"""Which matches one camera motion explains. OpenCV seeds its RANSAC, so the answer repeats."""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

MIN_MATCHES = 12
_CONFIDENCE, _ITERATIONS = 0.999, 500


def _inliers(estimate: Any, count: int) -> np.ndarray:
    try:
        model, mask = estimate()
    except cv2.error:  # Degenerate points, which is an answer too.
        model = mask = None
    return np.zeros(count, bool) if model is None or mask is None else mask.ravel() != 0


def verify(first: np.ndarray, second: np.ndarray, threshold: float, flat: bool = False) -> np.ndarray:
    """Return a flag for each pair of undistorted pixels. Too few to check are all False.

    Epipolar geometry is not unique for a still or rotating camera or a flat scene. Any of its
    solutions keeps the right matches, but the solver may find none. A homography fits those cases,
    and is the only test for a scene that is known to be `flat`.
    """
    flags = np.zeros(len(first), bool)
    usable = np.isfinite(first + second).all(1)
    a, b = (np.ascontiguousarray(points[usable], np.float32) for points in (first, second))
    if len(a) < MIN_MATCHES:
        return flags
    inliers = np.zeros(len(a), bool)
    if not flat:
        inliers = _inliers(
            lambda: cv2.findFundamentalMat(a, b, cv2.USAC_FAST, threshold, _CONFIDENCE, _ITERATIONS), len(a)
        )
    if inliers.mean() < 0.7:
        on_plane = _inliers(
            lambda: cv2.findHomography(a, b, cv2.USAC_FAST, 1.5 * threshold, None, 4 * _ITERATIONS, _CONFIDENCE), len(a)
        )
        inliers = max(inliers, on_plane, key=np.count_nonzero)
    flags[usable] = inliers if inliers.sum() >= MIN_MATCHES else False
    return flags
