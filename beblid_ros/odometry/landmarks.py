"""A set of landmarks with their descriptors, and finding them in a frame."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.guided import match_windows
from beblid_ros.features.matcher import match_all
from beblid_ros.kernels.odometry.landmarks import search_windows
from beblid_ros.kernels.odometry.layouts import NO_LINK
from beblid_ros.odometry.observations import Observations
from beblid_ros.settings.front_end import MatcherSettings

_MATCHING = MatcherSettings(ratio=0.85)


class Landmarks(NamedTuple):
    """`records` are of `LANDMARK_DTYPE`. Links hold each observation's index among them, or `NO_LINK`."""

    records: np.ndarray
    descriptors: np.ndarray

    def take(self, indices: np.ndarray) -> Landmarks:
        return Landmarks(self.records.take(indices), self.descriptors.take(indices, 0))

    def link_nearby(self, seen: Observations, links: np.ndarray, locations: np.ndarray, pixels: float) -> np.ndarray:
        """Link the landmarks that are found near their `locations`, which this spoils. Return the rows that gained."""
        free, windows = search_windows(seen.records, links, locations, seen.focal, pixels)
        if not len(free) or not len(locations):
            return free[:0]
        matches = match_windows(seen.descriptors.take(free, 0), windows, self.descriptors, locations, _MATCHING)
        rows = free[matches["query"]]
        links[rows] = matches["train"]
        return rows

    def link_anywhere(self, seen: Observations) -> np.ndarray:
        matches = match_all(seen.descriptors.view(np.uint8), self.descriptors.view(np.uint8), _MATCHING)
        links = np.full(len(seen.records), NO_LINK)
        links[matches["query"]] = matches["train"]
        return links
