"""The ranking loss with hard negatives, after TEBLID (Suárez, Buenaposada, Baumela, 2021).

Each bit is the test that best moves matches closer than their nearest non-match. Later passes
take each bit out in turn and search again, because the early ones were chosen knowing little.
"""

from __future__ import annotations

import numpy as np

from beblid_ros.features.matcher import as_words
from beblid_ros.kernels.description import learners
from beblid_ros.kernels.matching import hamming
from beblid_ros.threads import run_ranges
from beblid_ros.training.pairs import Pairs
from beblid_ros.training.recipe import Recipe
from beblid_ros.training.search import Learner, WeightedPairs, as_arrays, best_learner, describe, integrals

# Negatives are mined among this many neighbouring pairs, which mostly share a scene.
WINDOW = 1024
# A detection this close, in pixels, is the same point and no negative.
_SAME_POINT = 3


class TripletLoss:
    def __init__(self, pairs: Pairs, recipe: Recipe) -> None:
        self._pairs, self._recipe = pairs, recipe
        self._patches = pairs.patches.reshape(2 * len(pairs), -1)
        self.rounds = recipe.tests * recipe.passes

    def advance(self, chosen: list[Learner], number: int, rng: np.random.Generator) -> list[Learner] | None:
        """Return the learners after one more round."""
        recipe, slot = self._recipe, number % self._recipe.tests
        others = chosen[:slot] + chosen[slot + 1 :]
        anchors, positives, negatives, near, far = self._triplets(others, rng)
        pull, push = self._slopes(near, far, len(others), rng)
        # Most triplets are already right by a wide margin. Drawing by weight spends the search on the rest.
        kept_pull, kept_push = (_draw(slopes, recipe.batch // 3, rng) for slopes in (pull, push))
        first = np.r_[anchors[kept_pull[0]], anchors[kept_push[0]]]
        second = np.r_[positives[kept_pull[0]], negatives[kept_push[0]]]
        tables = (integrals(self._patches, rows, recipe.grid) for rows in (first, second))
        weighted = WeightedPairs(next(tables), next(tables), np.r_[kept_pull[1], -kept_push[1]], recipe.grid)
        learner, _ = best_learner(weighted, recipe, rng, chosen[slot] if slot < len(chosen) else None)
        return [*chosen[:slot], learner, *chosen[slot + 1 :]]

    def _triplets(self, chosen: list[Learner], rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return rows of anchors, matches and nearest non-matches, and the two distances."""
        grid, windows = self._recipe.grid, max(self._recipe.batch // WINDOW, 1)
        rows = ((rng.integers(len(self._pairs), size=(windows, 1)) + np.arange(WINDOW)) % len(self._pairs)).ravel()
        anchors = 2 * rows + np.repeat(rng.integers(2, size=windows), WINDOW)
        positives = anchors ^ 1
        tests = as_arrays(chosen or [Learner((0, 0, 0, 0, 1), 0)])
        a, p = (as_words(describe(integrals(self._patches, r, grid), *tests, grid)) for r in (anchors, positives))
        x = self._pairs.position[rows, 0] + (self._pairs.scene[rows] % 16384 << 16)
        y = np.ascontiguousarray(self._pairs.position[rows, 1])

        def mine(start: int, stop: int) -> list[np.ndarray]:
            parts = (slice(window * WINDOW, (window + 1) * WINDOW) for window in range(start, stop))
            return [learners.nearest_strangers(a[part], p[part], x[part], y[part], _SAME_POINT) for part in parts]

        keys = np.concatenate([keys for share in run_ranges(mine, windows, 1) for keys in share]).astype(np.int64)
        found = keys != hamming.NO_KEY
        negatives = positives[np.arange(len(rows)) // WINDOW * WINDOW + (keys & (WINDOW - 1))]
        near = hamming.row_distances(a, p)
        return tuple(column[found] for column in (anchors, positives, negatives, near, keys >> hamming.INDEX_BITS))

    def _slopes(
        self, near: np.ndarray, far: np.ndarray, bits: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how much the loss falls as each match comes closer and each non-match moves away."""
        softness = max(self._recipe.softness * bits, 1.0)

        def slope(gap: np.ndarray) -> np.ndarray:
            return 1 / (1 + np.exp(np.clip((gap - self._recipe.margin * bits) / softness, -30, 30)))

        # Also rank against another anchor's non-match, so that one distance limit suits all keypoints.
        other = rng.permutation(len(near))
        own, crossed = slope(far - near), slope(far[other] - near)
        push = own.copy()
        push[other] += crossed
        return own + crossed, push


def _draw(weights: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Keep about `count` items, with weights whose sums stay unbiased."""
    chance = np.minimum(weights * (count / weights.sum()), 1)
    kept = np.flatnonzero(rng.random(len(weights)) < chance)
    return kept, weights[kept] / chance[kept]
