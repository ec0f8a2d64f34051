"""Recipe and data to a weights file. `beblid train` and `trainer_node` both run this."""

from __future__ import annotations

import dataclasses
import time
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.features.weights import Weights
from beblid_ros.files import check_output
from beblid_ros.training.boosting import BoostingLoss
from beblid_ros.training.checkpoint import Checkpoint
from beblid_ros.training.pairs import Pairs
from beblid_ros.training.recipe import DataSet, Recipe
from beblid_ros.training.search import as_arrays
from beblid_ros.training.sources import Progress, gather_pairs
from beblid_ros.training.triplet import WINDOW, TripletLoss

_SECONDS_BETWEEN_CHECKPOINTS = 2.0


def _check_enough(pairs: Pairs, recipe: Recipe) -> None:
    needed = 2 * WINDOW if recipe.method == "triplet" else max(round(recipe.pairs * recipe.positives), 100)
    if len(pairs) < needed:
        remedy = "" if recipe.method == "triplet" else ", or lower `pairs`"
        raise BeblidError(
            f"the data gave {len(pairs)} matching pairs, and the recipe needs {needed}. Add data, raise `warps`{remedy}"
        )


def fit(pairs: Pairs, state: Checkpoint, progress: Progress, save: Callable[[], None] = lambda: None) -> Weights:
    """Run the rounds that `state` has left. `save` is called now and then, and on the way out."""
    recipe = state.recipe
    _check_enough(pairs, recipe)
    loss = TripletLoss(pairs, recipe) if recipe.method == "triplet" else BoostingLoss(pairs, recipe)
    saved_at = -np.inf
    try:
        while state.rounds < loss.rounds:
            progress("learners", state.rounds, loss.rounds)
            # A generator for each round, so that a resumed run draws what an unbroken one would.
            learners = loss.advance(state.learners, state.rounds, np.random.default_rng([recipe.seed, 2, state.rounds]))
            if learners is None:
                break
            state.learners, state.rounds = learners, state.rounds + 1
            if time.monotonic() - saved_at > _SECONDS_BETWEEN_CHECKPOINTS:
                save()
                saved_at = time.monotonic()
    finally:
        save()
    chosen = state.learners[: len(state.learners) // 8 * 8] if recipe.binary else state.learners
    if not chosen:
        raise BeblidError(f"only {len(state.learners)} learners beat chance. Lower `gamma`")
    gains = None if recipe.binary else np.sqrt([learner.alpha for learner in chosen]).astype(np.float32)
    weights = Weights(
        recipe.name,
        "patch",
        recipe.grid,
        recipe.scale_factor,
        *as_arrays(chosen),
        gains,
        fovea=recipe.fovea,
        recipe=recipe.values(),
    )
    if isinstance(loss, BoostingLoss) and recipe.method == "belid":
        return dataclasses.replace(
            weights, gains=None, projection=loss.projection(chosen, partial(progress, "projection"))
        )
    return weights


def train(recipe: Recipe, data: Sequence[DataSet], out: Path, progress: Progress, overwrite: bool = False) -> Weights:
    """Train, resuming from `out`'s checkpoint if there is one, and write `out`."""
    path = out.with_name(out.name + ".checkpoint")
    check_output(out, overwrite)
    state = Checkpoint.load(path) if path.exists() else Checkpoint(recipe)
    if changed := [name for name, value in recipe.values().items() if getattr(state.recipe, name) != value]:
        raise FileError(f"{path} is from a run with another {', '.join(changed)}. Delete it to start again")
    pairs = gather_pairs(data, recipe, progress)
    checksum = zlib.crc32(pairs.patches.data)
    if state.rounds and state.pairs != checksum:
        raise FileError(f"{path} is from a run on other data. Delete it to start again")
    state.pairs = checksum
    weights = fit(pairs, state, progress, partial(state.save, path))
    weights = dataclasses.replace(weights, training_data=[{"name": item.name, "credit": item.credit} for item in data])
    weights.save(out)
    path.unlink()
    return weights
