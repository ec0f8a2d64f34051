"""Moves each keypoint once, so that it agrees with its aligned patches in all its pairs (Dusmanu et al., 2020).

A link says that keypoint i of one photograph lies at y in another, where keypoint j was found at x. With the link's
affine map A, the keypoints' shifts d should satisfy d_i = A (x + d_j - y). This is solved by least squares with
Cauchy's loss. A weak pull to where they were found keeps a track from sliding as a whole.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from beblid_ros.features.keypoints import positions
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.reconstruction.two_views import PairMatches

# In working pixels: the least deviation of a link, and that of a keypoint as it was found.
_LINK_SIGMA, _KEYPOINT_SIGMA = 0.1, 3.0
# Beyond this many pixels from its link, a match does not agree with the rest of its track.
_CAUCHY_PIXELS, _MOST_RESIDUAL = 0.3, 0.7
_REWEIGHTINGS, _ITERATIONS = 3, 25


class _Links:
    """All aligned links as one sparse system. Keypoints are numbered through all photographs."""

    def __init__(self, first: np.ndarray, second: np.ndarray, links: np.ndarray, found: np.ndarray) -> None:
        affines = links["affine"].reshape(-1, 2, 2)
        # Residuals are in the pixels of the view that is further away.
        zoom = np.maximum(np.sqrt(np.abs(np.linalg.det(affines))), 1)
        self._first, self._second, self._count = first, second, len(found)
        self._own, self._affines = 1 / zoom[:, None], affines / zoom[:, None, None]
        self._targets = np.einsum("nij,nj->ni", self._affines, np.c_[links["x"], links["y"]] - found[second])
        self._weights = 1 / (links["variance"] * np.abs(np.linalg.det(self._affines)) + _LINK_SIGMA**2)

    def _forward(self, shifts: np.ndarray) -> np.ndarray:
        return np.einsum("nij,nj->ni", self._affines, shifts[self._second]) - self._own * shifts[self._first]

    def _backward(self, pulls: np.ndarray) -> np.ndarray:
        turned, own = np.einsum("nji,nj->ni", self._affines, pulls), self._own * pulls
        sums = (
            np.bincount(self._second, turned[:, axis], self._count)
            - np.bincount(self._first, own[:, axis], self._count)
            for axis in range(2)
        )
        return np.column_stack(list(sums))

    def residuals(self, shifts: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._forward(shifts) - self._targets, axis=1)

    def solve(self) -> np.ndarray:
        shifts, weights = np.zeros((self._count, 2)), self._weights
        for _ in range(_REWEIGHTINGS):
            shifts = self._conjugate_gradients(shifts, weights[:, None])
            weights = self._weights / (1 + (self.residuals(shifts) / _CAUCHY_PIXELS) ** 2)
        return shifts

    def _conjugate_gradients(self, shifts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pull = 1 / _KEYPOINT_SIGMA**2
        degrees = sum(np.bincount(ends, weights[:, 0], self._count) for ends in (self._first, self._second))
        scales = 1 / (degrees + np.full(self._count, pull))[:, None]
        rest = self._backward(weights * (self._targets - self._forward(shifts))) - pull * shifts
        direction, size = scales * rest, np.vdot(rest, scales * rest)
        for _ in range(_ITERATIONS):
            if size < 1e-12:
                break
            change = self._backward(weights * self._forward(direction)) + pull * direction
            step = size / np.vdot(direction, change)
            shifts, rest, last = shifts + step * direction, rest - step * change, size
            size = np.vdot(rest, scales * rest)
            direction = scales * rest + size / last * direction
        return shifts


def refine(photos: Sequence[Photo], pairs: Sequence[PairMatches]) -> None:
    """Move the keypoints, and keep of each pair the matches that agree. Every pair must have aligned links only."""
    starts = np.cumsum([0, *(len(photo.keypoints) for photo in photos)])
    found = np.concatenate([positions(photo.keypoints) for photo in photos])
    first = np.concatenate([pair.matches["query"] + starts[pair.first] for pair in pairs])
    second = np.concatenate([pair.matches["train"] + starts[pair.second] for pair in pairs])
    system = _Links(first, second, np.concatenate([pair.links for pair in pairs if pair.links is not None]), found)
    shifts = system.solve()
    for photo, start, stop in zip(photos, starts, starts[1:]):
        positions(photo.keypoints)[:] += shifts[start:stop]
    agreeing = np.split(system.residuals(shifts) < _MOST_RESIDUAL, np.cumsum([len(pair.matches) for pair in pairs]))
    for pair, flags in zip(pairs, agreeing):
        pair.keep(flags)
