"""One frame's features as measurements, and the keyframe's landmarks."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.features.guided import binary_words, match_windows, windows_around
from beblid_ros.features.matcher import match_all
from beblid_ros.geometry.camera import focal_length
from beblid_ros.kernels.layouts import KEYPOINT_SIZE, LOCATION
from beblid_ros.kernels.odometry import landmarks as kernels
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.settings.front_end import MatcherSettings

# The variance of an inverse depth that was not measured, in 1/m^2.
UNKNOWN = 1e4
_SEARCH_PIXELS = 4.0
# A landmark is kept for this many keyframes unseen, so that a camera which turns back finds it again.
_PATIENCE = 8
_MOST_LANDMARKS = 4000


@dataclasses.dataclass(frozen=True)
class Observations:
    """`values` rows are (xn, yn, 1 / z), with 0 for a missing depth. `scales` are 1 for the finest keypoints."""

    values: np.ndarray
    has_depth: np.ndarray
    scales: np.ndarray
    ids: np.ndarray
    words: np.ndarray
    focal: float

    @staticmethod
    def of(features: np.ndarray) -> Observations:
        with np.errstate(invalid="ignore"):
            u, v, xn, yn, z, size = (features[name].astype(np.float64) for name in ("u", "v", "xn", "yn", "z", "size"))
        rows = np.flatnonzero(
            (np.abs(xn) < 20) & (np.abs(yn) < 20) & (np.abs(u) < 1e5) & (np.abs(v) < 1e5) & (size > 0)
        )
        has_depth = z[rows] > 1e-3
        values = np.stack([xn[rows], yn[rows], 1 / np.where(has_depth, z[rows], np.inf)], 1)
        focal = focal_length(np.stack([u[rows], v[rows]], 1), values[:, :2])
        words = binary_words(features["descriptor"][rows])
        scales = np.clip(size[rows] / KEYPOINT_SIZE, 0.5, 100)
        return Observations(values, has_depth, scales, features["id"][rows].astype(np.int64), words, focal)

    def variances(self, pixel_sigma: float, inverse_depth_sigma: float) -> np.ndarray:
        across = (pixel_sigma / self.focal * self.scales) ** 2
        return np.stack([across, across, np.where(self.has_depth, inverse_depth_sigma**2, UNKNOWN)], 1)


def _locations(points: np.ndarray, scales: np.ndarray, focal: float) -> np.ndarray:
    locations = np.full((len(points), 4), -1, np.float32)
    locations[:, :2], locations[:, LOCATION.octave] = points[:, :2] * focal, np.log(scales) / np.log(LEVEL_RATIO)
    return locations


@dataclasses.dataclass(frozen=True)
class Landmarks:
    """All in the keyframe's camera, as `kernels.landmarks` has them. `idle` counts keyframes unseen."""

    states: np.ndarray
    covariances: np.ndarray
    scales: np.ndarray
    ids: np.ndarray
    words: np.ndarray
    idle: np.ndarray

    @staticmethod
    def of(seen: Observations, variances: np.ndarray) -> Landmarks:
        covariances = variances[:, :, None] * np.eye(3)
        return Landmarks(
            seen.values.copy(), covariances, seen.scales, seen.ids.copy(), seen.words, np.zeros(len(variances), int)
        )

    def columns(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def by_track(self, seen: Observations) -> np.ndarray:
        """Return each observation's landmark, or -1."""
        order = np.argsort(self.ids, kind="stable")
        nearest = order[np.minimum(np.searchsorted(self.ids[order], seen.ids), len(order) - 1)]
        return np.where(self.ids[nearest] == seen.ids, nearest, -1)

    def by_descriptor(self, seen: Observations) -> np.ndarray:
        matches = match_all(seen.words.view(np.uint8), self.words.view(np.uint8), MatcherSettings(ratio=0.9))
        links = np.full(len(seen.ids), -1)
        links[matches["query"]] = matches["train"]
        return links

    def by_projection(self, seen: Observations, links: np.ndarray, pose: np.ndarray) -> np.ndarray:
        """Add the landmarks that are found where `pose` puts them."""
        locations = _locations(kernels.carry(pose, self.states, self.covariances)[0], self.scales, seen.focal)
        locations[links[links >= 0], LOCATION.octave] = np.nan
        free = np.flatnonzero(links < 0)
        windows = windows_around(
            _locations(seen.values[free], seen.scales[free], seen.focal), _SEARCH_PIXELS * seen.scales[free]
        )
        matches = match_windows(seen.words[free], windows, self.words, locations, MatcherSettings(ratio=0.9))
        links = links.copy()
        links[free[matches["query"]]] = matches["train"]
        return links

    def advanced(self, pose: np.ndarray, seen: Observations, variances: np.ndarray, links: np.ndarray) -> Landmarks:
        """Move to a new keyframe: each observation refines its landmark by a Kalman step, or starts one."""
        states, covariances = kernels.carry(pose, self.states, self.covariances)
        fresh, rows = Landmarks.of(seen, variances), np.flatnonzero(links >= 0)
        prior = covariances[links[rows]]
        gain = prior @ np.linalg.inv(prior + fresh.covariances[rows])
        fresh.states[rows] = (
            states[links[rows]] + (gain @ (seen.values[rows] - states[links[rows]])[:, :, None])[:, :, 0]
        )
        posterior = gain @ fresh.covariances[rows]
        fresh.covariances[rows] = (posterior + posterior.transpose(0, 2, 1)) / 2
        kept = np.isfinite(states[:, 0]) & (self.idle < _PATIENCE) & (covariances[:, 2, 2] < 1)
        kept[links[rows]] = False
        old = Landmarks(states, covariances, self.scales, self.ids, self.words, self.idle + 1)
        rest = np.flatnonzero(kept)[: max(_MOST_LANDMARKS - len(links), 0)]
        return Landmarks(*(np.concatenate([new, column[rest]]) for new, column in zip(fresh.columns(), old.columns())))
