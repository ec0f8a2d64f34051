"""Descriptors to matches, by a full search."""

from __future__ import annotations

from typing import Any

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.layouts import MATCH_DTYPE
from beblid_ros.kernels.limits import MAX_BITS
from beblid_ros.kernels.matching import hamming
from beblid_ros.settings.front_end import MatcherSettings
from beblid_ros.threads import run_ranges

_PAIRS_PER_TASK = 300_000


class Matcher:
    """Matches by Hamming distance for uint8 rows and by L2 for floats. Safe to share between threads."""

    def __init__(
        self,
        ratio: float = MatcherSettings.ratio,
        cross_check: bool = MatcherSettings.cross_check,
        max_distance: float = MatcherSettings.max_distance,
    ) -> None:
        self._settings = MatcherSettings(ratio, cross_check, max_distance)

    def match(self, query: np.ndarray, train: np.ndarray) -> np.ndarray:
        """Return records of query, train and distance, in query order. The first of equals wins."""
        query, train = _checked(query, "query"), _checked(train, "train")
        if len(query) and len(train) and (query.dtype, query.shape[1]) != (train.dtype, train.shape[1]):
            raise InputError(
                f"descriptors of {query.shape[1]} x {query.dtype} cannot be matched "
                f"with {train.shape[1]} x {train.dtype}"
            )
        return match_all(query, train, self._settings)


def _checked(rows: Any, side: str) -> np.ndarray:
    if rows is None:  # OpenCV's answer to no keypoints.
        return np.empty((0, 0), np.uint8)
    if not isinstance(rows, np.ndarray) or rows.ndim != 2 or not (rows.dtype == np.uint8 or rows.dtype.kind == "f"):
        kind = f"{rows.dtype} {rows.shape}" if isinstance(rows, np.ndarray) else type(rows).__name__
        raise InputError(f"{side} descriptors must be a 2-D array of uint8 or floats, not {kind}")
    if len(rows) > hamming.MAX_ROWS - hamming.LANES or (len(rows) and not 0 < rows.shape[1] * 8 <= _max_bits(rows)):
        raise InputError(f"{side} descriptors are {rows.shape}: the limit is a million rows of 1 to {MAX_BITS} bits")
    if rows.dtype == np.uint8:
        return rows
    if not (np.abs(rows) < 1e15).all():
        raise InputError(f"{side} descriptors hold NaN, infinite or huge values")
    return rows.astype(np.float32, copy=False)


def _max_bits(rows: np.ndarray) -> float:
    return MAX_BITS if rows.dtype == np.uint8 else np.inf


def as_words(rows: np.ndarray) -> np.ndarray:
    """Return binary descriptors as the kernels take them: uint32, in whole chunks."""
    spare = -rows.shape[1] % (4 * hamming.CHUNK_WORDS)
    if spare:
        rows = np.pad(rows, ((0, 0), (0, spare)))
    words = np.ascontiguousarray(rows).view(np.uint32)
    # Numba would compile again for a read-only or unaligned array.
    return words if words.flags.carray else words.copy()


def match_all(query: np.ndarray, train: np.ndarray, settings: MatcherSettings) -> np.ndarray:
    if not len(query) or not len(train):
        return np.empty(0, MATCH_DTYPE)
    if query.dtype != np.uint8:
        return _match_real(query, train, settings)
    query, train = as_words(query), as_words(train)
    parts = run_ranges(
        lambda start, stop: hamming.search(query[start:stop], train, start), len(query), _PAIRS_PER_TASK // len(train)
    )
    if len(parts) == 1:
        return accept(parts[0], settings)
    nearest, second, reverse = zip(*parts)
    return accept((np.concatenate(nearest), np.concatenate(second), np.minimum.reduce(reverse)), settings)


def accept(keys: tuple[np.ndarray, ...], settings: MatcherSettings, limit: float = 0.0) -> np.ndarray:
    """Turn a Hamming search's keys into the matches that pass. `limit` serves where the settings have none."""
    return hamming.accept(*keys, settings.ratio, settings.cross_check, settings.max_distance or limit)


def _match_real(query: np.ndarray, train: np.ndarray, settings: MatcherSettings) -> np.ndarray:
    """L2 through one matrix product per block of queries."""
    train = train.astype(np.float64)
    norms = (train**2).sum(1)
    matches = np.empty(len(query), MATCH_DTYPE)
    second = np.empty(len(query), np.float32)
    reverse, reverse_distance = np.zeros(len(train), int), np.full(len(train), np.inf, np.float32)
    block = max(1, (1 << 21) // len(train))
    for start in range(0, len(query), block):
        rows = query[start : start + block].astype(np.float64)
        squared = (rows**2).sum(1)[:, None] + norms - 2 * rows @ train.T
        distances = np.sqrt(np.maximum(squared, 0).astype(np.float32))
        closer = distances.min(0) < reverse_distance
        reverse[closer], reverse_distance[closer] = start + distances.argmin(0)[closer], distances.min(0)[closer]
        part, nearest = slice(start, start + block), (np.arange(len(rows)), distances.argmin(1))
        matches["train"][part], matches["distance"][part] = nearest[1], distances[nearest]
        distances[nearest] = np.inf
        second[part] = distances.min(1)
    matches["query"] = np.arange(len(query))
    keep = (matches["distance"] < settings.ratio * second) | (settings.ratio >= 1)
    keep &= matches["distance"] <= (settings.max_distance or np.inf)
    if settings.cross_check:
        keep &= reverse[matches["train"]] == matches["query"]
    return matches[keep]
