"""The weak-learner search that every loss shares. A loss only supplies signed weights for pairs."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.features.describer import patch_tables
from beblid_ros.kernels.description import learners
from beblid_ros.kernels.description.patches import LANES, corner_offsets
from beblid_ros.kernels.memory import aligned_bytes
from beblid_ros.threads import run_ranges
from beblid_ros.training.recipe import Recipe

_REFINED_CANDIDATES = 12


@dataclasses.dataclass(frozen=True)
class Learner:
    """A test (left1, top1, left2, top2, side), its threshold, and its weight in the ensemble."""

    box: tuple[int, ...]
    threshold: int
    alpha: float = 1.0


def as_arrays(chosen: list[Learner]) -> tuple[np.ndarray, np.ndarray]:
    boxes = np.array([learner.box for learner in chosen], np.int32).reshape(-1, 5)
    return boxes, np.array([learner.threshold for learner in chosen], np.float32)


def integrals(patches: np.ndarray, rows: np.ndarray, grid: int) -> np.ndarray:
    """Return the tables of some rows of uint8 (N, cells) patches."""
    blocks, size = -(-len(rows) // LANES), (grid + 1) ** 2 * LANES
    tables = aligned_bytes(2 * blocks * size).view(np.int16).reshape(blocks, size)
    rows = np.ascontiguousarray(rows, np.int64)
    run_ranges(lambda a, b: learners.fill_tables(patches, rows[a * LANES : b * LANES], grid, tables[a:b]), blocks, 16)
    return tables


def describe(tables: np.ndarray, boxes: np.ndarray, thresholds: np.ndarray, grid: int) -> np.ndarray:
    """Return packed bits for every lane of `tables`."""
    count = len(boxes)
    out = np.zeros((len(tables) * LANES, -(-count // 16)), np.uint16)
    if count:
        corners, limits = patch_tables(boxes, thresholds, grid)
        limits[count:] = np.iinfo(np.int16).min
        run_ranges(
            lambda a, b: learners.describe_tables(tables[a:b], corners, limits, out[a * LANES : b * LANES]),
            len(tables),
            16,
        )
    return out.view(np.uint8)


def pair_layout(patches: int, partners: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row in each table of every pair, when each of at least `patches` has several partners.

    A patch's first partner has its own row.
    """
    group = max(learners.GROUP_BLOCKS, partners)
    block, partner, lane = np.mgrid[: -(-patches // (group * LANES)) * group, :partners, :LANES].reshape(3, -1)
    return block * LANES + lane, (block // group * group + (block + partner) % group) * LANES + lane


class WeightedPairs:
    """Pairs with signed weights: positive where the bits should agree. More pairs than rows follow `pair_layout`."""

    def __init__(self, first: np.ndarray, second: np.ndarray, weights: np.ndarray, grid: int) -> None:
        self._tables, self._grid = (first, second), grid
        partners = -(-len(weights) // (len(first) * LANES))
        self._weights = np.zeros((len(first), partners, LANES), np.int32)
        scale = 2**30 // partners / max(np.abs(weights).max(), 1e-300)
        self._weights.reshape(-1)[: len(weights)] = np.rint(weights * scale)
        self._mass = max(int(np.abs(self._weights).sum(dtype=np.int64)), 1)
        self._negative_mass = -int(self._weights[self._weights < 0].sum(dtype=np.int64))

    def errors(self, boxes: np.ndarray, thresholds: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return each candidate's weighted error, and the threshold: the best one unless given."""
        corners, areas = corner_offsets(boxes, self._grid), boxes[:, 4].astype(np.int64) ** 2
        chosen = np.full(len(boxes), learners.ANY_THRESHOLD) if thresholds is None else thresholds.astype(np.int64)
        split = np.empty(len(boxes), np.int64)

        def work(a: int, b: int) -> None:
            learners.best_thresholds(*self._tables, self._weights, corners[a:b], areas[a:b], chosen[a:b], split[a:b])

        run_ranges(work, len(boxes), 8)
        return (self._negative_mass + split) / self._mass, chosen


def _inside(boxes: np.ndarray, recipe: Recipe) -> np.ndarray:
    boxes[:, 4] = np.clip(boxes[:, 4], 1, recipe.box_sizes)
    boxes[:, :4] = np.clip(boxes[:, :4], 0, recipe.grid - boxes[:, 4:])
    return boxes


def _random_boxes(recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    centres = rng.uniform(0, recipe.grid, (recipe.locations, 4))
    if recipe.search == "random":
        sides = rng.integers(1, recipe.box_sizes + 1, (recipe.locations, 1))
    else:
        centres = np.repeat(centres, recipe.box_sizes, 0)
        sides = np.tile(np.arange(1, recipe.box_sizes + 1), recipe.locations)[:, None]
    return _inside(np.c_[np.rint(centres - sides / 2), sides].astype(np.int32), recipe)


def _neighbours(boxes: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> np.ndarray:
    moved = np.repeat(boxes, 24, 0)
    moved += (rng.integers(-1, 2, moved.shape) * (rng.random(moved.shape) < 0.6)).astype(np.int32)
    return np.unique(np.r_[boxes, _inside(moved, recipe)], axis=0)


def best_learner(
    pairs: WeightedPairs, recipe: Recipe, rng: np.random.Generator, incumbent: Learner | None = None
) -> tuple[Learner, float]:
    """Return the learner with the least weighted error, and that error."""
    boxes = _random_boxes(recipe, rng)
    if incumbent:
        boxes = np.r_[boxes, np.array([incumbent.box], np.int32)]
    errors, thresholds = pairs.errors(boxes, rng.integers(-255, 256, len(boxes)) if recipe.search == "random" else None)
    for _ in range(recipe.refinements):
        boxes = _neighbours(boxes[np.argsort(errors, kind="stable")[:_REFINED_CANDIDATES]], recipe, rng)
        errors, thresholds = pairs.errors(boxes)
    best = int(errors.argmin())
    return Learner(tuple(boxes[best].tolist()), int(thresholds[best])), float(errors[best])
