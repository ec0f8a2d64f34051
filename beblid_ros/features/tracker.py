"""Matches to tracks: lasting ids, ages, and a short memory for points that the detector missed."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.features.guided import Features, match_windows
from beblid_ros.features.matcher import MatcherSettings
from beblid_ros.kernels import tracks

_REVIVAL = MatcherSettings(ratio=0.7)


@dataclasses.dataclass(frozen=True)
class Tracks:
    """Rows of id, age and frames missed, with the descriptor and the expected place of each."""

    state: np.ndarray
    words: np.ndarray
    places: np.ndarray


class Tracker:
    def __init__(self) -> None:
        self._next_id = 0
        self.restart()

    def restart(self) -> None:
        """Forget all tracks. Their ids are not used again."""
        self._live: Tracks | None = None
        self._missed: Tracks | None = None

    def advance(
        self, found: Features, matches: np.ndarray, motion: tuple[complex, complex] | None, wanted: int, patience: int
    ) -> tuple[np.ndarray, Features, np.ndarray]:
        """Continue tracks along `matches`, and keep `wanted` of the features, the oldest tracks first.

        Returns the rows kept, their features, and their rows of id, age and 0.
        """
        nothing = Tracks(np.empty((0, 3), np.int64), found.words[:0], found.places[:0])
        live, missed = self._live or nothing, self._missed or nothing
        gain, shift = motion or (1 + 0j, 0j)
        state, continued = tracks.inherit(len(found), matches.view(np.int32).reshape(-1, 3), live.state)
        windows, unclaimed = tracks.revival_windows(missed.places, gain, shift, found.places, state)
        revived = match_windows(missed.words, windows, found.words, unclaimed, _REVIVAL).view(np.int32).reshape(-1, 3)
        returned = tracks.revive(state, revived, missed.state)
        rows, self._next_id = tracks.keep_oldest(state, found.places, wanted, self._next_id)
        self._missed = Tracks(*tracks.still_missing(
            (live.state, live.words, live.places, continued), (missed.state, missed.words, missed.places, returned),
            gain, shift, patience,
        ))  # fmt: skip
        kept = found.take(rows)
        self._live = Tracks(state.take(rows, 0), kept.words, kept.places)
        return rows, kept, self._live.state
