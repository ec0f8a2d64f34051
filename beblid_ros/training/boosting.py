"""The paper's losses on labelled pairs: BEBLID (Eq. 5), the BELID-U family (Eq. 1) and FP-Boost (Eq. 6)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from beblid_ros.training.pairs import Pairs
from beblid_ros.training.recipe import Recipe
from beblid_ros.training.search import Learner, WeightedPairs, as_arrays, best_learner, describe, integrals, pair_layout

_SAME_POINT = 5
_SGD_BATCH, _SGD_STEP = 1024, 0.01


def _labelled_pairs(pairs: Pairs, recipe: Recipe) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Draw the matches, and make the non-matches by pairing their patches with each other's, as the paper does.

    Returns the matches drawn, each pair's two rows among those, and its label: 1, -1, or 0 for a spare place.
    """
    matches = round(recipe.pairs * recipe.positives)
    first, second = pair_layout(matches, -(-recipe.pairs // matches))
    drawn = np.resize(np.random.default_rng(recipe.seed).permutation(len(pairs)), first.max() + 1)
    a, b = drawn[first], drawn[second]
    same = (pairs.scene[a] == pairs.scene[b]) & (np.abs(pairs.position[a] - pairs.position[b]).max(1) <= _SAME_POINT)
    labels = ((first == second) & (first < matches)).astype(np.float64)
    labels[np.flatnonzero(~same)[: recipe.pairs - matches]] = -1
    return drawn, first, second, labels


class BoostingLoss:
    """Exponential loss. BEBLID gives every learner the weight 1, and the others AdaBoost's alpha."""

    def __init__(self, pairs: Pairs, recipe: Recipe) -> None:
        self._recipe, self.rounds = recipe, recipe.tests
        drawn, self._first, self._second, self._labels = _labelled_pairs(pairs, recipe)
        patches = pairs.patches.reshape(2 * len(pairs), -1)
        self._tables = integrals(patches, 2 * drawn, recipe.grid), integrals(patches, 2 * drawn + 1, recipe.grid)
        self._similarity, self._counted = np.zeros(len(self._labels)), 0

    def _pair_weights(self, chosen: list[Learner]) -> np.ndarray:
        for learner in chosen[self._counted :]:
            x, y = (describe(tables, *as_arrays([learner]), self._recipe.grid)[:, 0] for tables in self._tables)
            self._similarity += np.where(x[self._first] == y[self._second], learner.alpha, -learner.alpha)
        self._counted = len(chosen)
        exponent = -self._recipe.gamma * self._labels * self._similarity
        weights = np.exp(exponent - exponent.max())
        # BoostedSSC scores a learner by its true minus its false positive rate, which is the same thing.
        if self._recipe.balanced or self._recipe.method in ("belid-u", "belid"):
            for side in (self._labels > 0, self._labels < 0):
                weights[side] /= weights[side].sum()
        return weights

    def advance(self, chosen: list[Learner], number: int, rng: np.random.Generator) -> list[Learner] | None:
        """Return the learners after one more round, or None if no learner beats chance."""
        weighted = WeightedPairs(*self._tables, self._labels * self._pair_weights(chosen), self._recipe.grid)
        learner, error = best_learner(weighted, self._recipe, rng)
        if error >= 0.5:
            return None
        if self._recipe.method != "beblid":
            learner = dataclasses.replace(learner, alpha=float(0.5 * np.log((1 - error) / max(error, 1e-9))))
        return [*chosen, learner]

    def projection(self, chosen: list[Learner], report: Callable[[int, int], None]) -> np.ndarray:
        """Fit BELID's symmetric A by stochastic gradient descent, and factor its leading part."""
        recipe, count = self._recipe, len(chosen)
        bits = [describe(tables, *as_arrays(chosen), recipe.grid) for tables in self._tables]
        # From zero: the learners' own weights would fill every eigenvalue, and hide the few that matter.
        matrix = np.zeros((count, count), np.float32)
        priors = np.where(self._labels > 0, 0.5 / recipe.positives, 0.5 / (1 - recipe.positives))
        rng, steps = np.random.default_rng([recipe.seed, 1]), max(recipe.epochs * recipe.pairs // _SGD_BATCH, 1)
        for number in range(steps):
            report(number, steps)
            rows = rng.integers(len(self._labels), size=_SGD_BATCH)
            x, y = (
                np.unpackbits(side[index[rows]], axis=1, count=count).astype(np.float32) * 2 - 1
                for side, index in zip(bits, (self._first, self._second))
            )
            labels = self._labels[rows]
            # Capped, so that one wrong label cannot throw the descent.
            loss = priors[rows] * np.exp(np.minimum(-labels * ((x @ matrix) * y).sum(1), 3))
            descent = (x * (labels * loss / _SGD_BATCH).astype(np.float32)[:, None]).T @ y
            matrix += np.float32(_SGD_STEP * (1 - number / steps) / count**0.5) * (descent + descent.T)
        values, vectors = np.linalg.eigh(matrix.astype(np.float64))
        leading = np.argsort(-values)[: min(recipe.dimensions, int((values > 0).sum()))]
        return (vectors[:, leading] * np.sqrt(values[leading])).astype(np.float32)
