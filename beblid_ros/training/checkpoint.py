"""A run's state between rounds: the learners so far. Everything else follows from the seed."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path

from beblid_ros.errors import FileError, first_line
from beblid_ros.files import read_text, write_atomically
from beblid_ros.training.recipe import Recipe
from beblid_ros.training.search import Learner

FORMAT, VERSION = "beblid_ros checkpoint", 1


@dataclasses.dataclass
class Checkpoint:
    """`pairs` is a checksum of the training pairs."""

    recipe: Recipe
    pairs: int = 0
    rounds: int = 0
    learners: list[Learner] = dataclasses.field(default_factory=list)

    def save(self, path: Path) -> None:
        document = {
            "format": FORMAT,
            "version": VERSION,
            "recipe": self.recipe.values(),
            "pairs": self.pairs,
            "rounds": self.rounds,
        }
        document["learners"] = [[*learner.box, learner.threshold, learner.alpha] for learner in self.learners]
        write_atomically(path, json.dumps(document))

    @staticmethod
    def load(path: Path) -> Checkpoint:
        try:
            document = json.loads(read_text(path))
            if (document["format"], document["version"]) != (FORMAT, VERSION):
                raise ValueError(f"it is {document['format']} version {document['version']}")
            recipe = Recipe.parse(document["recipe"])
            learners = [Learner(tuple(map(int, row[:5])), int(row[5]), float(row[6])) for row in document["learners"]]
            for learner in learners:
                *corners, side = learner.box
                if not (0 < side <= recipe.box_sizes and 0 <= min(corners) <= max(corners) <= recipe.grid - side):
                    raise ValueError("a box is outside the grid")
                if not (abs(learner.threshold) <= 256 and 0 < learner.alpha < 100):
                    raise ValueError("a threshold or weight is out of range")
            if len(learners) != min(int(document["rounds"]), recipe.tests):
                raise ValueError("its learners do not match its rounds")
            return Checkpoint(recipe, int(document["pairs"]), int(document["rounds"]), learners)
        except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError) as error:
            raise FileError(
                f"{path} is not a usable checkpoint ({first_line(error)}). Delete it to start again"
            ) from error
