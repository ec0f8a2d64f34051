"""Matching where the place of a match can be foreseen."""

from __future__ import annotations

import dataclasses
from functools import cached_property

import numpy as np

from beblid_ros.features.keypoints import as_columns
from beblid_ros.features.matcher import MatcherSettings, accept, as_words, match_all
from beblid_ros.kernels import hamming
from beblid_ros.kernels import windows as kernels
from beblid_ros.kernels.pyramid import LEVEL_RATIO

# A window may hold no true match and no rival either, so distance must decide: this share of the bits.
_DISTANCE_LIMIT = 0.25
_SCOUTS = 96
_SCOUT_SETTINGS = MatcherSettings(ratio=0.8, cross_check=False)
# As shares of the image's diagonal: how far near things may stray from the frame's motion, and a window's margin.
_REACH, _MARGIN = 0.12, 0.012
LEVEL_SCALES = (LEVEL_RATIO ** np.arange(32)).astype(np.float32)


@dataclasses.dataclass(frozen=True)
class Features:
    """Keypoints and their descriptors."""

    keypoints: np.ndarray
    descriptors: np.ndarray

    def __len__(self) -> int:
        return len(self.keypoints)

    @cached_property
    def words(self) -> np.ndarray:
        return binary_words(self.descriptors)

    @cached_property
    def places(self) -> np.ndarray:
        """Rows of x, y, octave, angle."""
        places = as_columns(self.keypoints)[:, :4].copy()
        places[:, 2] = self.keypoints["octave"]
        return places

    def take(self, rows: np.ndarray) -> Features:
        return Features(self.keypoints.take(rows), self.descriptors.take(rows, 0))


def binary_words(descriptors: np.ndarray) -> np.ndarray:
    """Return what windows are searched by: the bits, or the signs of real values."""
    if descriptors.dtype == np.uint8:
        return as_words(descriptors)
    signs = np.packbits(descriptors > 0, axis=1)
    # Repeated and not padded, so that the distance limit keeps its meaning.
    return as_words(signs[:, np.arange(-(-signs.shape[1] // 32) * 32) % signs.shape[1]])


def level_scales(octaves: np.ndarray) -> np.ndarray:
    return LEVEL_SCALES.take(octaves.astype(np.intp), mode="clip")


def windows_around(places: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    windows = places.take([0, 0, 1, 1, 2, 3], 1)
    windows[:, 0] -= radius
    windows[:, 1] += radius
    windows[:, 2] -= radius
    windows[:, 3] += radius
    return windows


def match_windows(
    query: np.ndarray, windows: np.ndarray, train: np.ndarray, places: np.ndarray, settings: MatcherSettings
) -> np.ndarray:
    """Match words within windows, as `kernels.windows` lays them out."""
    return accept(*kernels.search(query, windows, train, places), settings, _DISTANCE_LIMIT * 32 * query.shape[1])


def match_frames(
    current: Features, previous: Features, diagonal: float, settings: MatcherSettings, guided: bool
) -> tuple[np.ndarray, tuple[complex, complex] | None]:
    """Match to the last frame. Also returns the (gain, shift) from now to then, in complex pixels, if there is one.

    A few scouts are matched by full search. Where they agree on a motion, they guide the rest.
    Where they do not, or guidance finds far less than they promised, everything is searched.
    """
    if not len(current) or not len(previous):
        return match_all(current.descriptors, previous.descriptors, settings), None
    rows = np.arange(0, len(current), -(-len(current) // _SCOUTS), dtype=np.int32)
    found = accept(*hamming.search(current.words.take(rows, 0), previous.words, 0), _SCOUT_SETTINGS)
    scouts = found.view(np.int32).reshape(-1, 3)
    scouts[:, 0] = rows[scouts[:, 0]]
    windows = np.empty((len(current), 6), np.float32)
    gain, shift, agreeing = kernels.predict(current.places, previous.places, scouts, _REACH * diagonal, _MARGIN * diagonal, windows)
    if agreeing and guided and current.descriptors.dtype == np.uint8:
        matches = match_windows(current.words, windows, previous.words, previous.places, settings)
        if len(matches) / len(current) >= 0.5 * agreeing / len(rows):
            return matches, (gain, shift)
    return match_all(current.descriptors, previous.descriptors, settings), (gain, shift) if agreeing else None
