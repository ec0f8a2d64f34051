"""Matches to tracks: lasting ids, ages, and a short memory for points that the detector missed."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.guided import Features, match_windows
from beblid_ros.kernels.tracking import tracks
from beblid_ros.settings.front_end import MatcherSettings

_REVIVAL = MatcherSettings(ratio=0.7)

# Rows of id, age and frames missed, with the descriptor words and the expected location of each.
_Tracks = tuple[np.ndarray, np.ndarray, np.ndarray]


class Tracked(NamedTuple):
    """The `rows` of a frame's features that were kept, and everything else for those rows alone."""

    rows: np.ndarray
    features: Features
    ids: np.ndarray
    ages: np.ndarray
    matches: np.ndarray
    inliers: np.ndarray


class Tracker:
    def __init__(self) -> None:
        self._next_id = 0
        self.restart()

    def restart(self) -> None:
        """Forget all tracks. Their ids are not used again."""
        self._tracks: tuple[_Tracks, _Tracks] | None = None

    def advance(
        self,
        found: Features,
        matches: np.ndarray,
        inliers: np.ndarray,
        motion: tuple[complex, complex] | None,
        wanted: int,
        patience: int,
    ) -> Tracked:
        """Continue tracks along the inliers, and keep `wanted` of the features, the oldest tracks first."""
        live, missed = self._tracks or [(np.empty((0, 3), np.int64), found.words[:0], found.locations[:0])] * 2
        motion, flat = motion or (1 + 0j, 0j), matches.view(np.int32)
        state, continued, windows, unclaimed = tracks.inherit(
            found.locations, flat, inliers, live[0], missed[2], *motion
        )
        revived = match_windows(missed[1], windows, found.words, unclaimed, _REVIVAL).view(np.int32)
        rows, state, missed, count, self._next_id = tracks.settle(
            state,
            found.locations,
            flat,
            inliers,
            revived,
            live,
            continued,
            missed,
            *motion,
            wanted,
            patience,
            self._next_id,
        )
        kept = found.take(rows)
        self._tracks = (state, kept.words, kept.locations), missed
        return Tracked(
            rows, kept, state[:, 0].astype(np.uint32), state[:, 1].astype(np.uint32), matches[:count], inliers[:count]
        )
