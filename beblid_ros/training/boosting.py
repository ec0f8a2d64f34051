"""The paper's losses on labelled pairs: BEBLID (Eq. 5), the BELID-U family (Eq. 1) and FP-Boost (Eq. 6)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from beblid_ros.kernels import learners
from beblid_ros.kernels.patches import LANES, corner_offsets
from beblid_ros.training.pairs import Pairs
from beblid_ros.training.recipe import Recipe
from beblid_ros.training.search import Learner, WeightedPairs, as_arrays, best_learner, describe, integrals

_SAME_POINT = 5
_SGD_BATCH, _SGD_STEP = 1024, 0.002


def labelled_rows(pairs: Pairs, count: int, positives: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Draw `count` pairs, this share of them matches. Returns two columns of patch rows, and labels of +-1."""
    matching = rng.choice(len(pairs), round(count * positives), replace=False)
    a, b = rng.integers(len(pairs), size=(2, count - len(matching)))
    for _ in range(100):
        same = (pairs.scene[a] == pairs.scene[b]) & (
            np.abs(pairs.position[a] - pairs.position[b]).max(1) <= _SAME_POINT
        )
        if not same.any():
            break
        b[same] = rng.integers(len(pairs), size=same.sum())
    labels = np.r_[np.ones(len(matching)), -np.ones(len(a))]
    return 2 * np.r_[matching, a], 2 * np.r_[matching, b] + 1, labels


class BoostingLoss:
    """Exponential loss. BEBLID gives every learner the weight 1, and the others AdaBoost's alpha."""

    def __init__(self, pairs: Pairs, recipe: Recipe) -> None:
        self._recipe, self.rounds = recipe, recipe.tests
        first, second, self._labels = labelled_rows(
            pairs, recipe.pairs, recipe.positives, np.random.default_rng(recipe.seed)
        )
        patches = pairs.patches.reshape(2 * len(pairs), -1)
        self._tables = integrals(patches, first, recipe.grid), integrals(patches, second, recipe.grid)
        self._similarity, self._counted = np.zeros(recipe.pairs), 0

    def _pair_weights(self, chosen: list[Learner]) -> np.ndarray:
        agreement = np.empty(len(self._tables[0]) * LANES, np.int16)
        for learner in chosen[self._counted :]:
            corners = corner_offsets(np.array([learner.box]), self._recipe.grid)
            learners.agreements(*self._tables, corners, learner.threshold * learner.box[4] ** 2, agreement)
            self._similarity += learner.alpha * agreement[: len(self._labels)]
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
        matrix = np.diag([recipe.gamma * learner.alpha for learner in chosen]).astype(np.float32)
        priors = np.where(self._labels > 0, 0.5 / recipe.positives, 0.5 / (1 - recipe.positives))
        rng, steps = np.random.default_rng([recipe.seed, 1]), max(recipe.epochs * recipe.pairs // _SGD_BATCH, 1)
        for number in range(steps):
            report(number, steps)
            rows = rng.integers(recipe.pairs, size=_SGD_BATCH)
            x, y = (np.unpackbits(side[rows], axis=1, count=count).astype(np.float32) * 2 - 1 for side in bits)
            labels = self._labels[rows]
            # Capped, so that one wrong label cannot throw the descent.
            loss = priors[rows] * np.exp(np.minimum(-labels * ((x @ matrix) * y).sum(1), 3))
            descent = (x * (labels * loss / _SGD_BATCH).astype(np.float32)[:, None]).T @ y
            matrix += np.float32(_SGD_STEP * (1 - number / steps) / count**0.5) * (descent + descent.T)
        values, vectors = np.linalg.eigh(matrix.astype(np.float64))
        leading = np.argsort(-values)[: min(recipe.dimensions, int((values > 0).sum()))]
        return (vectors[:, leading] * np.sqrt(values[leading])).astype(np.float32)
