"""The metric pose between two views from their matches, if either has depths. It is the odometry's fit.

One view's points are the landmarks, each free to slide by its depth's noise. So an uncertain or missing depth costs
only the direction in which it matters.
"""

from __future__ import annotations

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE, OBSERVATION_DTYPE, Sensor
from beblid_ros.odometry.pose_fit import fit_unguided
from beblid_ros.places.view import SIZE_STEPS, View

# Of a keypoint of the finest level between distant views, and of an inverse depth as a share of the view's median.
_PIXEL_SIGMA, _DEPTH_SIGMA = 0.7, 0.02
# A missing inverse depth is the median, give or take this many times that.
_UNKNOWN_SIGMA = 3.0
# A chi-square of three degrees: where a match is no inlier, and its median.
_GATE, _MEDIAN_ERROR = 14.0, 2.37


def _count_depths(view: View, rows: np.ndarray) -> int:
    return int(np.count_nonzero(view.features["inverse_depth"][rows]))


def have_depths(view: View, rows: np.ndarray, other: View, other_rows: np.ndarray) -> bool:
    """Say whether matches are enough for `fit_relative_pose`."""
    most = max(_count_depths(view, rows), _count_depths(other, other_rows))
    return bool(view.focal and other.focal) and most >= 1.2 * tuning.MIN_INLIERS


def fit_relative_pose(
    view: View, rows: np.ndarray, other: View, other_rows: np.ndarray
) -> tuple[RelativePose, np.ndarray] | None:
    """Return `view` in `other`, and the matches that agree."""
    if _count_depths(other, other_rows) < min(_count_depths(view, rows), 3 * tuning.MIN_INLIERS):
        found = fit_relative_pose(other, other_rows, view, rows)
        return found and (found[0].inverse(), found[1])
    then, now = other.features.take(other_rows), view.features.take(rows)
    ranged = then["inverse_depth"] > 0
    usual = float(np.median(then["inverse_depth"][ranged].astype(np.float64)))
    landmarks, seen = np.zeros(len(rows), LANDMARK_DTYPE), np.zeros(len(rows), OBSERVATION_DTYPE)
    landmarks["point"].T[:] = then["x"], then["y"], np.ones(len(rows)), np.where(ranged, then["inverse_depth"], usual)
    landmarks["depth_axis"][:, 3] = np.where(ranged, _DEPTH_SIGMA, _UNKNOWN_SIGMA) * usual
    landmarks["ranged"], landmarks["trust"] = ranged, 1 - tuning.LEAST_WEIGHT
    seen["x"], seen["y"], seen["xx"], seen["yy"] = now["x"], now["y"], 1, 1
    seen["inverse_depth"] = np.where(now["inverse_depth"] > 0, now["inverse_depth"], np.nan)
    # Each cell of the grid gets the same share of the matches, so all vote alike.
    seen["cell"] = np.arange(len(rows)) % GRID**2
    seen["sigma"] = np.sqrt(_pixel_variances(then, other.focal) + _pixel_variances(now, view.focal)).clip(1e-9, 1e3)
    sensor = Sensor(view.focal, _DEPTH_SIGMA * usual, 0.0, usual, 0.0)
    if not (fit := fit_unguided(landmarks, seen, np.arange(len(rows)), sensor)):
        return None
    errors = fit.errors[:, 0] + np.where(np.isfinite(fit.errors[:, 1]), fit.errors[:, 1], 0)
    # The fit widens its sigmas for noisy views, and does not narrow them for sharp ones.
    noise_ratio = min(max(float(np.median(errors)) / _MEDIAN_ERROR, 0.02), 1.0)
    covariance = tuning.SHAPED * noise_ratio * fit.covariance + drift(*lengths(fit.pose), tuning.CALIBRATION_ERROR)
    return RelativePose(inverse(fit.pose), (covariance + covariance.T) / 2), errors < _GATE


def _pixel_variances(features: np.ndarray, focal: float) -> np.ndarray:
    return np.exp2(features["size"] / SIZE_STEPS) / KEYPOINT_SIZE * (_PIXEL_SIGMA / focal) ** 2
