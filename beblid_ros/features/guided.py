"""Matching where the location of a match can be foreseen."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.keypoints import as_columns
from beblid_ros.features.matcher import accept, as_words, match_all
from beblid_ros.kernels.keypoints import locations_of
from beblid_ros.kernels.layouts import MATCH_DTYPE
from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.matching import windows as kernels
from beblid_ros.settings.front_end import MatcherSettings

# A window may hold no true match and no rival either, so distance must decide: this share of the bits.
_DISTANCE_LIMIT = 0.25
_SEEDS = 64
# As shares of the image's diagonal: how far near things may stray from the frame's motion, and a window's margin.
_REACH, _MARGIN = 0.12, 0.012
# Beyond this many keypoints the margin shrinks, so that a window's candidates stay few and time linear.
_USUAL_COUNT = 1200


class Features(NamedTuple):
    """Keypoints and their descriptors, also as the `words` that windows are searched by."""

    keypoints: np.ndarray
    descriptors: np.ndarray
    words: np.ndarray

    @staticmethod
    def of(keypoints: np.ndarray, descriptors: np.ndarray) -> Features:
        return Features(keypoints, descriptors, binary_words(descriptors))

    def take(self, rows: np.ndarray) -> Features:
        # As plain columns, which NumPy copies far quicker than records.
        keypoints = as_columns(self.keypoints).take(rows, 0).reshape(-1).view(self.keypoints.dtype)
        return Features.of(keypoints, self.descriptors.take(rows, 0))


def binary_words(descriptors: np.ndarray) -> np.ndarray:
    """Return what windows are searched by: the bits, or the signs of real values."""
    if descriptors.dtype == np.uint8:
        return as_words(descriptors)
    signs = np.packbits(descriptors > 0, axis=1)
    # Repeated and not padded, so that the distance limit keeps its meaning.
    return as_words(signs[:, np.arange(-(-signs.shape[1] // 32) * 32) % signs.shape[1]])


def distance_limit(words: np.ndarray) -> float:
    return _DISTANCE_LIMIT * 32 * words.shape[1]


def match_windows(
    query: np.ndarray, windows: np.ndarray, train: np.ndarray, locations: np.ndarray, settings: MatcherSettings
) -> np.ndarray:
    """Match words within windows, as `kernels.windows` lays them out."""
    return accept(kernels.search(query, windows, train, locations), settings, distance_limit(query))


def match_frames(
    current: Features, previous: Features, diagonal: float, settings: MatcherSettings, guided: bool
) -> np.ndarray:
    """Match to the last frame.

    A few seeds are matched by full search. Where they agree on a motion, they guide the rest.
    Where they do not, or guidance finds far less than they promised, everything is searched.
    """
    count = len(current.words)
    if not count or not len(previous.words):
        return np.empty(0, MATCH_DTYPE)
    every, margin = -(-count // _SEEDS), _MARGIN * diagonal * min(_USUAL_COUNT / count, 1) ** 0.5
    nearest, second, _ = hamming.search(current.words[::every].copy(), previous.words, 0)
    now, then = locations_of(as_columns(current.keypoints)), locations_of(as_columns(previous.keypoints))
    windows, agreeing = kernels.predict(now, then, nearest, second, every, _REACH * diagonal, margin)
    if agreeing and guided and current.descriptors.dtype == np.uint8:
        matches = match_windows(current.words, windows, previous.words, then, settings)
        if len(matches) >= 0.5 * agreeing * every:
            return matches
    return match_all(current.descriptors, previous.descriptors, settings)
