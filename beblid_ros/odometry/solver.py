"""The pose of a frame against the keyframe: OpenCV's RANSAC PnP, then a weighted robust polish."""

from __future__ import annotations

import dataclasses

import cv2
import numpy as np

from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.odometry.landmarks import Landmarks, Observations

MIN_INLIERS = 15
_RANSAC_PIXELS = 4.0
_RANSAC_POINTS = 200
# Squared Mahalanobis distance. Wide, because a detector's errors have long tails.
_INLIER_GATE = 25.0


@dataclasses.dataclass(frozen=True)
class Fit:
    """`links` holds each observation's landmark if it is an inlier, else -1. `innovations` are theirs, in sigmas."""

    frame_from_key: np.ndarray
    covariance: np.ndarray
    links: np.ndarray
    innovations: np.ndarray

    @property
    def inliers(self) -> int:
        return len(self.innovations)


def rough_pose(landmarks: Landmarks, seen: Observations, links: np.ndarray) -> np.ndarray | None:
    rows = np.flatnonzero(links >= 0)
    rows = rows[(landmarks.states[links[rows], 2] > 0) & (landmarks.covariances[links[rows], 2, 2] < 1)]
    if len(rows) < MIN_INLIERS:
        return None
    rows = rows[:: -(-len(rows) // _RANSAC_POINTS)]
    states = landmarks.states[links[rows]]
    points = np.c_[states[:, :2], np.ones(len(rows))] / states[:, 2:]
    try:
        found, rotation, translation, inliers = cv2.solvePnPRansac(
            points, seen.values[rows, :2] * seen.focal, np.diag([seen.focal, seen.focal, 1]), None,
            iterationsCount=200, reprojectionError=_RANSAC_PIXELS, confidence=0.999, flags=cv2.SOLVEPNP_AP3P,
        )  # fmt: skip
        if not found or len(inliers) < MIN_INLIERS * 2 // 3:
            return None
    except cv2.error:  # Degenerate points.
        return None
    motion = np.concatenate([translation.ravel(), rotation.ravel()])
    return from_motion(motion) if np.isfinite(motion).all() else None


def polish(
    landmarks: Landmarks, seen: Observations, variances: np.ndarray, links: np.ndarray, pose: np.ndarray
) -> Fit | None:
    """Minimise reprojection and inverse-depth errors, each weighted by its own covariance. OpenCV weights none."""
    rows = np.flatnonzero(links >= 0)
    states, covariances = landmarks.states[links[rows]], landmarks.covariances[links[rows]]
    measured, variances = seen.values[rows], variances[rows]
    for _ in range(12):
        expected, spread = kernels.carry(pose, states, covariances)
        information, gradient, errors = kernels.normal_equations(expected, spread, measured, variances, measured[:0])
        information, gradient = information[:6, :6], gradient[:6]
        try:
            motion = np.linalg.solve(information, gradient)
        except np.linalg.LinAlgError:
            return None
        if not (np.abs(motion) < 1e3).all():
            return None
        pose = from_motion(motion) @ pose
        if motion @ gradient < 0.3:  # The step is well within the estimate's own uncertainty.
            break
    good = errors < _INLIER_GATE
    if good.sum() < max(MIN_INLIERS, 0.25 * len(rows)):
        return None
    links = links.copy()
    links[rows[~good]] = -1
    sigmas = np.sqrt(spread[good].diagonal(axis1=1, axis2=2) + variances[good])
    innovations = np.where(sigmas < 1, np.abs(measured[good] - expected[good]) / sigmas, np.nan)
    return Fit(pose, np.linalg.inv(information), links, innovations)
