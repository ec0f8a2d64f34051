"""beblid train"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from beblid_ros.cli.common import add_settings, given_settings, progress_bar
from beblid_ros.features.weights import SUFFIX
from beblid_ros.threads import available_cores, set_threads
from beblid_ros.training.pipeline import train
from beblid_ros.training.recipe import Recipe, load_recipe, shipped_recipes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recipe", help=f"a YAML file, or one of {', '.join(shipped_recipes())}")
    parser.add_argument(
        "--data",
        nargs="+",
        default=[],
        help="photographs, a sequence, a bag, Brown or HPatches, in place of the recipe's",
    )
    parser.add_argument("--data-root", default=".", help="where the recipe's relative data paths start")
    parser.add_argument(
        "--out", type=Path, help="the weights file (default: the recipe's name, here). A killed run resumes"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the weights file")
    parser.add_argument("--threads", type=int, default=0, help="the result does not depend on it (default: all cores)")
    add_settings(parser, Recipe)


class _Bars:
    def __init__(self) -> None:
        self._stage = ""
        self.bar: Any = None

    def __call__(self, stage: str, done: int, total: int) -> None:
        if stage != self._stage:
            self.close()
            self._stage, self.bar = stage, progress_bar(total or None, f" {stage}")
        self.bar.update(done - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def run(options: argparse.Namespace) -> None:
    recipe, data = load_recipe(options.recipe, given_settings(options, Recipe), options.data, options.data_root)
    set_threads(options.threads or min(available_cores(), 32))
    out, bars = options.out or Path(recipe.name + SUFFIX), _Bars()
    try:
        weights = train(recipe, data, out, bars, options.overwrite)
    finally:
        bars.close()
    early = (
        f", not {recipe.tests}: no further learner beat chance. Lower gamma for more"
        if len(weights.boxes) < recipe.tests
        else ""
    )
    print(f"Wrote {out}, fingerprint {weights.fingerprint:08x}, with {len(weights.boxes)} tests{early}")
