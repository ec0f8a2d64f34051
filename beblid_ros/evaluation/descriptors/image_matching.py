"""Scores descriptors on pairs of whole images whose geometry is known."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.evaluation.descriptors.metrics import matching_precision, pair_distances
from beblid_ros.evaluation.peers import Contender
from beblid_ros.features.detector import Detector
from beblid_ros.features.keypoints import positions
from beblid_ros.features.matcher import Matcher
from beblid_ros.formats.pictures import list_pictures, read_gray
from beblid_ros.formats.tables import table_rows
from beblid_ros.training.pairs import correspond
from beblid_ros.training.recipe import Recipe
from beblid_ros.training.sources import random_view, view_loaders
from beblid_ros.training.views import ViewPair, projective

TOLERANCE_PIXELS = 3
KEYPOINTS = 2000


def _homography(path: Path) -> np.ndarray:
    try:
        return np.array([cells for _, cells in table_rows(path)], np.float64).reshape(3, 3)
    except ValueError as error:
        raise FileError(f"{path} must hold 3 rows of 3 numbers") from error


def homography_views(root: Path) -> Iterator[ViewPair]:
    """Yield image 1 against each other image of the Oxford or HPatches-sequences scenes in or under `root`."""
    for folder in [root, *sorted(path for path in root.iterdir() if path.is_dir())]:
        pictures = {path.stem.removeprefix("img"): path for path in list_pictures(folder)}
        for number in sorted(pictures.keys() - {"1"}) if "1" in pictures else ():
            for path in (folder / f"H1to{number}p", folder / f"H_1_{number}"):
                if path.is_file():
                    yield ViewPair(read_gray(pictures["1"]), read_gray(pictures[number]), projective(_homography(path)))


def views_in(root: Path) -> list[ViewPair]:
    """Scenes with homographies and real pairs of views are taken as they are. Photographs get two seeded warps."""
    rng, views = np.random.default_rng(0), list(homography_views(root))
    for load in [] if views else view_loaders(root):
        scene = load()
        views += [random_view(scene, Recipe(), rng) for _ in range(2)] if scene.first is scene.second else [scene]
    if not views:
        raise FileError(f"{root} holds no images")
    return views


@dataclasses.dataclass(frozen=True)
class Trial:
    """Two views' keypoints, and where the first's should be in the second."""

    views: ViewPair
    first: np.ndarray
    second: np.ndarray
    expected: np.ndarray

    @staticmethod
    def of(views: ViewPair, detector: Detector) -> Trial:
        first = detector.detect(views.first)
        expected = views.transfer(positions(first).astype(np.float64))
        known = np.isfinite(expected).all(1)
        return Trial(views, first[known], detector.detect(views.second), expected[known])

    def correct(self, matches: np.ndarray) -> np.ndarray:
        return (
            np.linalg.norm(self.expected[matches["query"]] - positions(self.second)[matches["train"]], axis=1)
            < TOLERANCE_PIXELS
        )

    def possible(self) -> int:
        pairs = cv2.BFMatcher().match(self.expected.astype(np.float32), positions(self.second).copy())
        return sum(pair.distance < TOLERANCE_PIXELS for pair in pairs)


def score_trials(contender: Contender, trials: Sequence[Trial]) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the matching mAP in percent, and distances and labels of as many non-matching pairs as matching ones."""
    rng, precisions, distances, labels = np.random.default_rng(0), [], [np.empty(0)], [np.empty(0, bool)]
    for trial in trials:
        if not len(trial.first) or not len(trial.second):
            precisions.append(0.0)
            continue
        first, second = (
            contender.compute(trial.views.first, trial.first),
            contender.compute(trial.views.second, trial.second),
        )
        matches = Matcher(ratio=1, cross_check=False).match(first, second)
        precisions.append(matching_precision(matches["distance"], trial.correct(matches), trial.possible()))
        a, b = correspond(trial.first, trial.second, trial.views.transfer)
        other = rng.permutation(b)
        apart = (
            np.linalg.norm(positions(trial.second)[other] - positions(trial.second)[b], axis=1) > 2 * TOLERANCE_PIXELS
        )
        distances += [pair_distances(first[a], second[b]), pair_distances(first[a[apart]], second[other[apart]])]
        labels += [np.ones(len(a), bool), np.zeros(apart.sum(), bool)]
    return 100 * float(np.mean(precisions)), np.concatenate(distances), np.concatenate(labels)
