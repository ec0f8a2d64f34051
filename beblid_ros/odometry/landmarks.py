"""A set of landmarks with their descriptors: finding them in a frame, and fitting its pose to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.guided import match_windows, windows_around
from beblid_ros.features.matcher import match_all
from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.layouts import LOCATION
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import ERRORS, NO_LINK, Sensor
from beblid_ros.kernels.odometry.pose import fit_pose
from beblid_ros.odometry.observations import Observations
from beblid_ros.settings.front_end import MatcherSettings

_MATCHING = MatcherSettings(ratio=0.85)
_RANSAC_PIXELS, _RANSAC_POINTS = 4.0, 200
# Keeps the information invertible, as a prior of a kilometre would.
_LEAST_INFORMATION = 1e-6


class PoseFit(NamedTuple):
    """`pose` leads from the landmarks' frame to the camera's. The arrays have a row for each observation."""

    pose: np.ndarray
    covariance: np.ndarray
    links: np.ndarray
    inliers: np.ndarray
    errors: np.ndarray
    votes: int


class Landmarks(NamedTuple):
    """`records` are of `LANDMARK_DTYPE`. Links hold each observation's index among them, or `NO_LINK`."""

    records: np.ndarray
    descriptors: np.ndarray

    def take(self, indices: np.ndarray) -> Landmarks:
        return Landmarks(self.records.take(indices), self.descriptors.take(indices, 0))

    def link_nearby(self, seen: Observations, links: np.ndarray, locations: np.ndarray, pixels: float) -> np.ndarray:
        """Link the landmarks that are found near their `locations`, which this spoils. Return the rows that gained."""
        locations[links[links >= 0], LOCATION.octave] = np.nan
        free = np.flatnonzero(links < 0)
        if not len(free) or not len(locations):
            return free[:0]
        records, places = seen.records.take(free), np.full((len(free), len(LOCATION)), -1, np.float32)
        places[:, LOCATION.x], places[:, LOCATION.y] = records["x"] * seen.focal, records["y"] * seen.focal
        places[:, LOCATION.octave] = records["octave"]
        windows = windows_around(places, pixels / np.minimum(records["xx"], records["yy"]))
        matches = match_windows(seen.descriptors.take(free, 0), windows, self.descriptors, locations, _MATCHING)
        rows = free[matches["query"]]
        links[rows] = matches["train"]
        return rows

    def link_anywhere(self, seen: Observations) -> np.ndarray:
        matches = match_all(seen.descriptors.view(np.uint8), self.descriptors.view(np.uint8), _MATCHING)
        links = np.full(len(seen.records), NO_LINK)
        links[matches["query"]] = matches["train"]
        return links

    def fit(
        self, seen: Observations, links: np.ndarray, guesses: Sequence[np.ndarray], sensor: Sensor
    ) -> PoseFit | None:
        """Fit the pose, which should be within some tens of degrees of a guess."""
        found = fit_pose(self.records, seen.records, links, guesses, sensor)
        if found.votes < tuning.MIN_INLIERS or found.share < tuning.LEAST_SHARE:
            return None
        # From the eigenvalues, so that the covariance is positive whatever rounding did.
        solved, values, vectors = cv2.eigen(cv2.completeSymm(found.information.copy(), True))
        covariance = vectors.T / np.maximum(values.T, _LEAST_INFORMATION) @ vectors
        inliers = found.errors[:, ERRORS.image] < found.gate
        return PoseFit(found.pose, covariance, links, inliers, found.errors, found.votes) if solved else None

    def fit_unguided(self, seen: Observations, links: np.ndarray, sensor: Sensor) -> PoseFit | None:
        """Fit the pose without a guess, from OpenCV's RANSAC."""
        rows = np.flatnonzero(links >= 0)
        rows = rows[self.records["ranged"][links[rows]] & (self.records["point"][links[rows], 3] > 1e-6)]
        if len(rows) < tuning.MIN_INLIERS:
            return None
        rows = rows[:: -(-len(rows) // _RANSAC_POINTS)]
        points, records = self.records["point"][links[rows]], seen.records.take(rows)
        pixels = np.stack([records["x"], records["y"]], 1).astype(np.float64) * seen.focal
        try:
            found, rotation, translation, _ = cv2.solvePnPRansac(
                points[:, :3] / points[:, 3:], pixels, np.diag([seen.focal, seen.focal, 1]), None,
                iterationsCount=100, reprojectionError=_RANSAC_PIXELS, confidence=0.999, flags=cv2.SOLVEPNP_AP3P,
            )  # fmt: skip
        except cv2.error:  # Degenerate points.
            return None
        if not found or not np.isfinite([rotation, translation]).all():
            return None
        return self.fit(seen, links, [from_motion(np.concatenate([translation, rotation]).ravel())], sensor)
