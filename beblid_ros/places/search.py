"""One view's search in a map: which places to try, in which order, and with which neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.places.comparison import LEAST_SUPPORT, Comparison, Recognition, Verdict
from beblid_ros.places.corners import Corners
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.recogniser import Recogniser
from beblid_ros.places.two_views import Member, guess_pose

# The most places that are matched with a view. Shares of the leader's votes: that one needs, and that are close.
_CANDIDATES, _LEAST_VOTES, _CLOSE_VOTES = 6, 0.1, 0.6
# A place that is not sure alone is tried with this many others.
_NEIGHBOURS = 3
# A glance takes the votes of the view's first features only, and is enough if it finds this many matches.
_FIRST_VOTERS, _VOTERS, _CLEAR_MATCHES = 48, 320, 50
# Places share no view if their turn and their parallax add up to this many radians.
_OUT_OF_SIGHT = 1.2
# Two guesses that are further apart, in metres or radians, cannot both be right.
_ELSEWHERE = (0.5, 0.2)


def _leaders(votes: np.ndarray, share: float, most: int) -> np.ndarray:
    """Return the places that have more than a share of the most votes, best first."""
    places = np.flatnonzero(votes > share * votes.max(initial=0))
    return places[np.argsort(-votes[places], kind="stable")[:most]]


class Search:
    """Old and young places are searched apart."""

    def __init__(self, view: Corners, places: Recogniser, graph: PoseGraph, young: np.ndarray) -> None:
        self._view, self._places, self._graph, self._young = view, places, graph, young
        self._first_votes = places.votes(view.view, slice(_FIRST_VOTERS), young)
        # The places that were tried, and not recognised for sure.
        self.missed: set[int] = set()
        self.refused: set[int] = set()
        self._corners, self.comparisons = dict[int, Corners](), dict[int, Comparison]()

    @cached_property
    def _votes(self) -> np.ndarray:
        return self._first_votes + self._places.votes(self._view.view, slice(_FIRST_VOTERS, _VOTERS), self._young)

    def _place(self, number: int) -> Corners:
        if number not in self._corners:
            self._corners[number] = Corners(self._places.place(number))
        return self._corners[number]

    def _comparison(self, number: int) -> Comparison:
        if number not in self.comparisons:
            self.comparisons[number] = Comparison(self._view, self._place(number), number)
        return self.comparisons[number]

    def at_a_glance(self) -> Recognition | None:
        """Return the leading place if the view clearly shows it, and no place elsewhere comes close in votes."""
        votes, graph = self._first_votes, self._graph
        if not votes.any():
            return None
        leader, *others = _leaders(votes, _CLOSE_VOTES, _CANDIDATES).tolist()
        comparison = self._comparison(leader)
        for other in others:
            # Without a pose, the place itself is the answer, so it should be the nearest.
            if not comparison.is_metric:
                comparison = max(comparison, self._comparison(other), key=lambda one: one.seeds.agreeing)
            elif graph.components[other] == graph.components[leader]:
                metres, radians = lengths(inverse(graph.poses[leader]) @ graph.poses[other])
                if radians + metres * comparison.place.usual_inverse_depth > _OUT_OF_SIGHT:
                    return None
        seen = comparison.alone
        return seen if seen and seen.verdict == Verdict.SURE and len(seen.matches) >= _CLEAR_MATCHES else None

    def recognitions(self, young: bool, most: int, expected: dict[int, np.ndarray]) -> list[Recognition]:
        """Return up to `most` that are sure, and the doubtful ones that were met on the way. The best come first.

        `expected` has the view's pose in places where it is believed to be.
        """
        votes, sure, doubtful = np.where(self._young == young, self._votes, 0), list[Recognition](), list[Recognition]()
        leaders = _leaders(votes, _LEAST_VOTES, _CANDIDATES)
        close = votes[leaders] > _CLOSE_VOTES * votes.max(initial=0)
        near = [number for number in expected if self._young[number] == young and number not in leaders]
        for numbers in (leaders[close].tolist(), leaders[~close].tolist() + near):
            if len(sure) >= most:
                break
            for comparison in sorted(map(self._comparison, numbers), key=lambda c: -c.seeds.agreeing):
                if len(sure) < most or self._is_rival(comparison, sure[0]):
                    seen = self._recognition(comparison, expected.get(comparison.number), not sure)
                    if seen and seen.verdict == Verdict.SURE:
                        sure.append(seen)
                    else:
                        doubtful += filter(None, [seen])
                        self.missed.add(comparison.number)
        return sure + sorted(doubtful, key=lambda seen: -seen.verdict)

    def _is_rival(self, comparison: Comparison, best: Recognition) -> bool:
        """Say whether a place has seeds enough to matter, and they put the camera somewhere else."""
        graph, number = self._graph, comparison.number
        if not best.relative or graph.components[number] != graph.components[best.place]:
            return False
        if 2 * comparison.seeds.agreeing < self.comparisons[best.place].seeds.agreeing or not comparison.guesses:
            return False
        there = graph.poses[number] @ comparison.guesses[0].pose
        return bool(
            np.greater(lengths(inverse(there) @ graph.poses[best.place] @ best.relative.pose), _ELSEWHERE).any()
        )

    def _recognition(self, comparison: Comparison, expected: np.ndarray | None, hard: bool) -> Recognition | None:
        best = None
        for seen in self._attempts(comparison, expected, hard) if comparison.is_metric else [comparison.alone]:
            if seen and seen.verdict == Verdict.SURE:
                return seen
            best = seen if seen and (not best or seen.verdict >= best.verdict) else best
        return best

    def _attempts(
        self, comparison: Comparison, expected: np.ndarray | None, hard: bool
    ) -> Iterator[Recognition | None]:
        """Yield what the place gives alone, and then if it is worth trying `hard`, with its neighbours."""
        yield (first := comparison.alone)
        poses = [guess.pose for guess in comparison.guesses] or ([] if expected is None else [expected])
        for pose in poses[bool(comparison.guesses) :]:
            yield comparison.recognition(pose, [])
        if not (hard and comparison.place.has_depths and (others := self._neighbours(comparison.number))):
            return
        members = [Member(self._place(number), pose) for number, pose in others.items()]
        if not poses:
            seeds = [self._comparison(number).moving_seeds for number in (comparison.number, *others)]
            guess = guess_pose(self._view, [Member(comparison.place, np.eye(4)), *members], seeds)
            poses = [guess.pose] if guess.support >= LEAST_SUPPORT else []
        if poses:
            yield comparison.recognition(first.relative.pose if first and first.relative else poses[0], members)

    def _neighbours(self, number: int) -> dict[int, np.ndarray]:
        """Return the places within two edges that have most votes, with their poses in this one."""
        graph = self._graph
        near = graph.neighbours(number)
        near = near.union(*map(graph.neighbours, near)) - {number}
        chosen = sorted(near, key=lambda other: -self._votes[other])[:_NEIGHBOURS]
        routes = {other: graph.route(number, other) for other in chosen if self._place(other).has_depths}
        return {other: route.relative.pose for other, route in routes.items() if route}
