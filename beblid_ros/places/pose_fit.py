"""The metric pose between two views from their matches, if either has depths.

A point is measured twice, as (x, y, 1 / z). The fit weighs their difference by both views' noise, so an uncertain or
missing depth costs only the direction in which it matters.
"""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.geometry.poses import from_motion, inverse, lengths
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.kernels.places.two_depths import POINT, RESIDUAL, sum_squares
from beblid_ros.places.view import SIZE_STEPS, View

_LEAST_DEPTHS = 12
_RANSAC_PIXELS, _RANSAC_SAMPLES, _RANSAC_POINTS = 5.0, 60, 60
# Each round's factor on the limits. They are wide at first, since the guess is from a few points.
_WIDENINGS = (9.0, 9.0, 3.0, 1.0, 1.0, 1.0)
# Of a keypoint of the finest level between distant views, and of an inverse depth as a share of the view's median.
_PIXEL_SIGMA, _DEPTH_SIGMA = 0.7, 0.02
# A missing inverse depth is the median, give or take this many times that.
_UNKNOWN_SIGMA = 3.0
# In variances: where a match counts half, and where it is no inlier.
_SOFT_LIMIT, _GATE = 4.0, 14.0
# The median of a chi-square of three degrees, and the least share of the assumed variance that is believed.
_MEDIAN_ERROR, _LEAST_NOISE_RATIO = 2.37, 0.02
# Lenses and depths have errors that features share. These cover them: a multiple of the fit's covariance, and
# a share of the motion.
_SHARED, _OF_MOTION = 15.0, 0.01


class Fit(NamedTuple):
    relative: RelativePose
    inliers: np.ndarray


def _count_depths(view: View, rows: np.ndarray) -> int:
    return int(np.count_nonzero(view.features["inverse_depth"][rows]))


def have_depths(view: View, rows: np.ndarray, other: View, other_rows: np.ndarray) -> bool:
    """Say whether matches are enough for `fit_relative_pose`."""
    most = max(_count_depths(view, rows), _count_depths(other, other_rows))
    return bool(view.focal and other.focal) and most >= 3 * _LEAST_DEPTHS // 2


def fit_relative_pose(view: View, rows: np.ndarray, other: View, other_rows: np.ndarray) -> Fit | None:
    """Return `view` in `other`, and the matches that agree."""
    if _count_depths(other, other_rows) < min(_count_depths(view, rows), 4 * _LEAST_DEPTHS):
        fit = fit_relative_pose(other, other_rows, view, rows)
        return fit and Fit(fit.relative.inverse(), fit.inliers)
    inverse_depths = other.features["inverse_depth"][other_rows].astype(np.float64)
    ranged = inverse_depths > 0
    usual = _median(inverse_depths[ranged])
    source, target = _points(other, other_rows, usual), _points(view, rows, usual)
    transform, errors = _first_guess(source[:, ranged], target[:, ranged], view.focal), np.empty(len(rows))
    if transform is None:
        return None
    for widening in _WIDENINGS:
        sums = sum_squares(transform, source, target, _SOFT_LIMIT * widening, _GATE * widening, errors)
        solved, covariance = cv2.invert(sums[:, :RESIDUAL], flags=cv2.DECOMP_CHOLESKY)
        if not solved or not np.isfinite(covariance).all():
            return None
        transform = from_motion(covariance @ sums[:, RESIDUAL]) @ transform
    inliers = errors < _GATE
    if np.count_nonzero(inliers & ranged) < _LEAST_DEPTHS or not np.isfinite(transform).all():
        return None
    noise_ratio = min(max(_median(errors) / _MEDIAN_ERROR, _LEAST_NOISE_RATIO), _GATE)
    covariance = (covariance + covariance.T) * (_SHARED * noise_ratio / 2) + drift(*lengths(transform), _OF_MOTION)
    return Fit(RelativePose(inverse(transform), covariance), inliers)


def _median(values: np.ndarray) -> float:
    return float(np.sort(values)[len(values) // 2])


def _points(view: View, rows: np.ndarray, usual_inverse_depth: float) -> np.ndarray:
    features, points = view.features.take(rows), np.empty((len(POINT), len(rows)))
    for name in ("x", "y", "inverse_depth"):
        points[getattr(POINT, name)] = features[name]
    missing = points[POINT.inverse_depth] == 0
    points[POINT.inverse_depth, missing] = usual_inverse_depth
    points[POINT.sigma] = np.sqrt(np.exp2(features["size"] / SIZE_STEPS) / KEYPOINT_SIZE) * (_PIXEL_SIGMA / view.focal)
    points[POINT.depth_sigma] = np.where(missing, _UNKNOWN_SIGMA, _DEPTH_SIGMA) * usual_inverse_depth
    return points


def _first_guess(source: np.ndarray, target: np.ndarray, focal: float) -> np.ndarray | None:
    every = -(-source.shape[1] // _RANSAC_POINTS)
    source, target = source[:, ::every], target[:, ::every]
    rays = np.stack([source[POINT.x], source[POINT.y], np.ones(source.shape[1])], 1)
    try:
        found, rotation, translation, _ = cv2.solvePnPRansac(
            rays / source[POINT.inverse_depth, :, None], np.stack([target[POINT.x], target[POINT.y]], 1) * focal,
            np.diag([focal, focal, 1]), None,
            iterationsCount=_RANSAC_SAMPLES, reprojectionError=_RANSAC_PIXELS, flags=cv2.SOLVEPNP_AP3P,
        )  # fmt: skip
    except cv2.error:  # Degenerate points.
        return None
    return from_motion(np.concatenate([translation, rotation]).ravel()) if found else None
