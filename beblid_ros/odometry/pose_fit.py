"""The robust fit of a camera's pose to landmarks, which the window, the lasting map and places share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import Sensor
from beblid_ros.kernels.odometry.pose import fit_pose


class PoseFit(NamedTuple):
    """`pose` leads from the landmarks' frame to the camera's. The arrays have a row for each observation.

    `linked` counts those with a link, `outliers` those of them that miss, and `votes` the inliers that have a vote.
    """

    pose: np.ndarray
    covariance: np.ndarray
    inliers: np.ndarray
    errors: np.ndarray
    votes: int
    linked: int
    outliers: int
    links: np.ndarray


def fit_guided(
    landmarks: np.ndarray, seen: np.ndarray, links: np.ndarray, guesses: Sequence[np.ndarray], sensor: Sensor
) -> PoseFit | None:
    """Fit the pose, which should be within some tens of degrees of a guess."""
    share, *found = fit_pose(landmarks, seen, links, np.array(guesses), sensor)
    fit = PoseFit._make((*found, links))
    return fit if fit.votes >= tuning.MIN_INLIERS and share >= tuning.LEAST_SHARE else None


def fit_unguided(landmarks: np.ndarray, seen: np.ndarray, links: np.ndarray, sensor: Sensor) -> PoseFit | None:
    """Fit the pose without a guess, from OpenCV's RANSAC."""
    rows = np.flatnonzero(links >= 0)
    rows = rows[landmarks["ranged"][links[rows]] & (landmarks["point"][links[rows], 3] > 1e-6)]
    if len(rows) < tuning.MIN_INLIERS:
        return None
    rows = rows[:: -(-len(rows) // tuning.RANSAC_PAIRS)]
    points, records = landmarks["point"][links[rows]], seen.take(rows)
    pixels = np.stack([records["x"], records["y"]], 1).astype(np.float64) * sensor.focal
    try:
        found, rotation, translation, _ = cv2.solvePnPRansac(
            points[:, :3] / points[:, 3:], pixels, np.diag([sensor.focal, sensor.focal, 1]), None,
            iterationsCount=100, reprojectionError=tuning.RANSAC_PIXELS, confidence=0.999, flags=cv2.SOLVEPNP_AP3P,
        )  # fmt: skip
    except cv2.error:  # Degenerate points.
        return None
    if not found or not np.isfinite([rotation, translation]).all():
        return None
    return fit_guided(landmarks, seen, links, [from_motion(np.concatenate([translation, rotation]).ravel())], sensor)
