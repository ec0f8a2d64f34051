"""A view's features in the forms that comparing needs, each worked out once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.kernels.odometry.tuning import MIN_INLIERS
from beblid_ros.kernels.places.growth import LANES, SPOT
from beblid_ros.kernels.places.neighbours import nearest_of
from beblid_ros.kernels.places.projection import IMAGED, are_visible, imaged
from beblid_ros.places.view import ANGLE_STEPS, SIZE_STEPS, View

_USUAL_DIAGONAL = 900


class Corners:
    """Arrays are float32, with a column for each feature."""

    def __init__(self, view: View) -> None:
        self.view, features = view, view.features
        self.pixels = np.array([features["u"], features["v"]], np.float32)
        # No message states the image's size, but the features show it.
        self.diagonal = max(float(np.hypot(*self.pixels.max(1))), 1.0)
        # Limits in pixels grow with a large image.
        self.pixel = max(self.diagonal / _USUAL_DIAGONAL, 1.0)
        self.octaves = features["size"] * np.float32(1 / SIZE_STEPS)
        self.angles = features["angle"] * np.float32(1 / ANGLE_STEPS)
        self.inverse_depths = features["inverse_depth"].astype(np.float32)
        self.ranged = self.inverse_depths > 0
        self.has_depths = bool(view.focal) and np.count_nonzero(self.ranged) >= MIN_INLIERS

    def __len__(self) -> int:
        return len(self.ranged)

    @cached_property
    def coarseness(self) -> np.ndarray:
        """How many times less exact each position is than that of the finest keypoint."""
        return np.sqrt(np.exp2(self.octaves) / np.float32(KEYPOINT_SIZE))

    @cached_property
    def points(self) -> np.ndarray:
        """Homogeneous, on z = 1. A feature without a depth has that of the nearest which has one."""
        points = np.ones((4, len(self)), np.float32)
        points[0], points[1], points[3] = self.view.features["x"], self.view.features["y"], self.inverse_depths
        if self.has_depths and not self.ranged.all():
            beside = nearest_of(self.pixels.compress(~self.ranged, 1), self.pixels.compress(self.ranged, 1))
            points[3, ~self.ranged] = self.inverse_depths[self.ranged][beside]
        return points

    @cached_property
    def imaged(self) -> np.ndarray:
        """The rows of `IMAGED`. In its stereographic pixels, any lens's view keeps its shapes."""
        return imaged(self.points, np.eye(4), self.view.focal)

    def seen_by(self, other: Corners, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `imaged` in another view, in which this has a pose, and flag the features that it should show."""
        seen = imaged(self.points, pose, other.view.focal)
        return seen, are_visible(seen, other.imaged, other.ranged)

    @cached_property
    def usual_inverse_depth(self) -> float:
        known = np.sort(self.inverse_depths[self.ranged])
        return float(known[len(known) // 2]) if len(known) else 0.0

    @cached_property
    def ray_spots(self) -> np.ndarray:
        return self._spots(self.imaged[: IMAGED.u])

    @cached_property
    def pixel_spots(self) -> np.ndarray:
        return self._spots(self.pixels)

    def _spots(self, positions: np.ndarray) -> np.ndarray:
        spots = np.zeros((len(SPOT), -(-len(self) // LANES) * LANES), np.float32)
        spots[: len(positions), : len(self)], spots[SPOT.x, len(self) :] = positions, np.nan
        spots[SPOT.octave, : len(self)], spots[SPOT.angle, : len(self)] = self.octaves, self.angles
        return spots
