"""Joins matches into tracks, and drops those that contradict stronger ones.

Two views cannot tell one window of a facade from the next. A third that sees both can: a track would then hold two
places of that one photograph.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from beblid_ros.reconstruction.photos import Photo
from beblid_ros.reconstruction.two_views import PairMatches

# Keypoints of two levels that are this near, in working pixels, are one corner.
_SAME_CORNER = 6.0
# A pair with this share of contradictions shows two things that look alike.
_MOST_CONTRADICTED = 0.15

# A track's place in each photograph that sees it.
_Track = dict[int, complex]


class _Tracks:
    """A union-find over the keypoints, which are a photograph's number and a row."""

    def __init__(self, photos: Sequence[Photo]) -> None:
        self._places = [photo.keypoints["x"] + 1j * photo.keypoints["y"] for photo in photos]
        self._parents: dict[tuple[int, int], tuple[int, int]] = {}
        self._tracks: dict[tuple[int, int], _Track] = {}

    def _root(self, keypoint: tuple[int, int]) -> tuple[int, int]:
        while keypoint in self._parents:
            keypoint = self._parents[keypoint]
        if keypoint not in self._tracks:
            self._tracks[keypoint] = {keypoint[0]: complex(self._places[keypoint[0]][keypoint[1]])}
        return keypoint

    def contradict(self, first: tuple[int, int], second: tuple[int, int]) -> bool:
        ours, theirs = self._tracks[self._root(first)], self._tracks[self._root(second)]
        return ours is not theirs and any(abs(ours[n] - theirs[n]) > _SAME_CORNER for n in ours.keys() & theirs.keys())

    def join(self, first: tuple[int, int], second: tuple[int, int]) -> None:
        smaller, larger = sorted((self._root(first), self._root(second)), key=lambda root: len(self._tracks[root]))
        if smaller != larger:
            self._parents[smaller] = larger
            self._tracks[larger].update(self._tracks.pop(smaller))


def drop_contradictions(photos: Sequence[Photo], pairs: Sequence[PairMatches]) -> None:
    """The pairs with the most matches are the likeliest to be right, so they speak first."""
    tracks = _Tracks(photos)
    for pair in sorted(pairs, key=lambda pair: -len(pair.matches)):
        rows = zip(pair.matches["query"].tolist(), pair.matches["train"].tolist())
        ends = [((pair.first, query), (pair.second, train)) for query, train in rows]
        agreeing = np.array([not tracks.contradict(*match) for match in ends], bool)
        pair.keep(agreeing & (np.count_nonzero(~agreeing) <= _MOST_CONTRADICTED * len(ends)))
        for match, agrees in zip(ends, agreeing) if len(pair.matches) else ():
            if agrees:
                tracks.join(*match)
