"""The places, and the search for a view among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.places.comparison import LEAST_MATCHES, Comparison, Recognition
from beblid_ros.places.index import Index
from beblid_ros.places.view import Model, View

PLACE_FEATURES = 500
# A view of fewer features could hardly be found again.
_LEAST_FEATURES = 2 * LEAST_MATCHES
_VOTING_FEATURES = 400
# The most places that are matched with a view. Shares of the leader's votes: that one needs, and that are close.
_CANDIDATES, _LEAST_VOTES, _CLOSE_VOTES = 4, 0.2, 0.6
# A view that is this like a place adds nothing.
_ALIKE = 0.7


class Found(NamedTuple):
    """The best come first. Only the `old` places are loops."""

    old: list[Recognition]
    young: list[Recognition]

    def is_new(self) -> bool:
        return all(recognition.likeness < _ALIKE for recognition in (*self.old, *self.young))


class _Place(NamedTuple):
    stamp_ns: int
    focal: float
    features: np.ndarray


class Recogniser:
    """Places are numbered as they are kept."""

    def __init__(self) -> None:
        self._index, self._places = Index(), list[_Place]()
        self._model: Model | None = None

    def __len__(self) -> int:
        return len(self._places)

    def stamp_ns(self, number: int) -> int:
        return self._places[number].stamp_ns

    def place(self, number: int) -> View:
        assert self._model is not None
        stamp_ns, focal, features = self._places[number]
        return View(stamp_ns, self._model, focal, features, self._index.descriptors_of(number))

    def usable(self, view: View) -> bool:
        """Say whether a view has enough features. Raise if other weights described it."""
        if len(view.features) and self._model not in (None, view.model):
            raise InputError(
                f"the places were described with {self._model}, and this frame with {view.model}. "
                "Use the same weights, or start a new map"
            )
        return len(view.features) >= _LEAST_FEATURES

    def keep(self, place: View) -> int:
        self._model = place.model
        self._index.add(place.descriptors)
        self._places.append(_Place(place.stamp_ns, place.focal, place.features))
        return len(self) - 1

    def first_young(self, stamp_ns: int, min_age_s: float, least: int = 0) -> int:
        """The young places are the last ones. A clock that jumped makes all before the jump old."""
        first = len(self)
        while first > least and abs(stamp_ns - self._places[first - 1].stamp_ns) < min_age_s * 1e9:
            first -= 1
        return first

    def search(self, view: View, first_young: int, most: int) -> Found:
        """Look for up to `most` places of each age in a usable view."""
        votes = self._index.votes(view.descriptors[:_VOTING_FEATURES], view.model.bits, first_young)
        old = self._recognitions(view, votes[:first_young], 0, most)
        return Found(old, self._recognitions(view, votes[first_young:], first_young, most))

    def _recognitions(self, view: View, votes: np.ndarray, first: int, most: int) -> list[Recognition]:
        """Places near the leader in votes are tried in the order of their matches. The others wait their turn."""
        best = votes.max(initial=0)
        leaders = np.flatnonzero(votes > _LEAST_VOTES * best)
        leaders = leaders[np.argsort(-votes[leaders], kind="stable")[: _CANDIDATES + most - 1]]
        close, found = votes[leaders] > _CLOSE_VOTES * best, list[Recognition]()
        for numbers in (leaders[close] + first, leaders[~close] + first):
            comparisons = [Comparison(view, self.place(number), number) for number in numbers.tolist()]
            for comparison in sorted(comparisons, key=len, reverse=True):
                found += filter(None, [comparison.recognition()])
                if len(found) == most:
                    return found
        return found
