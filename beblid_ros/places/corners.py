"""A view's features in the forms that comparing needs, each worked out once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.kernels.odometry.tuning import MIN_INLIERS
from beblid_ros.kernels.places.growth import LANES, SPOT
from beblid_ros.kernels.places.neighbours import nearest_of
from beblid_ros.places.view import ANGLE_STEPS, SIZE_STEPS, View

_USUAL_DIAGONAL = 900


def flattened(rays: np.ndarray, focal: float) -> np.ndarray:
    """Return unit rays as the pixels of a stereographic camera, in which any lens's view keeps its shapes."""
    return np.ascontiguousarray(rays[:2] * (2 * focal / (1.0001 + rays[2])), np.float32)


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
    def rays(self) -> np.ndarray:
        x, y = self.view.features["x"], self.view.features["y"]
        z = 1 / np.sqrt(1 + x * x + y * y)
        return np.array([x * z, y * z, z])

    @cached_property
    def flat(self) -> np.ndarray:
        return flattened(self.rays, self.view.focal)

    @cached_property
    def usual_inverse_depth(self) -> float:
        known = np.sort(self.inverse_depths[self.ranged])
        return float(known[len(known) // 2]) if len(known) else 0.0

    @cached_property
    def ray_spots(self) -> np.ndarray:
        return self._spots(self.rays)

    @cached_property
    def pixel_spots(self) -> np.ndarray:
        return self._spots(self.pixels)

    def _spots(self, positions: np.ndarray) -> np.ndarray:
        spots = np.zeros((len(SPOT), -(-len(self) // LANES) * LANES), np.float32)
        spots[: len(positions), : len(self)], spots[SPOT.x, len(self) :] = positions, np.nan
        spots[SPOT.octave, : len(self)], spots[SPOT.angle, : len(self)] = self.octaves, self.angles
        return spots
