"""Scores descriptors on whichever kind of data a folder holds."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.evaluation.descriptors import patch_tasks
from beblid_ros.evaluation.descriptors.image_matching import KEYPOINTS, Trial, score_trials, views_in
from beblid_ros.evaluation.descriptors.metrics import pair_distances, roc_curve, verification_scores
from beblid_ros.evaluation.peers import Contender
from beblid_ros.features.detector import Detector
from beblid_ros.formats.datasets import patch_sets


@dataclasses.dataclass(frozen=True)
class Accuracy:
    """Scores in percent, and the ROC curve where the data has labelled pairs."""

    scores: dict[str, float]
    roc: tuple[np.ndarray, np.ndarray] | None = None


def _of_pairs(distances: np.ndarray, matching: np.ndarray, **more: float) -> Accuracy:
    return Accuracy({**more, **verification_scores(distances, matching)}, roc_curve(distances, matching))


def scorer(data: Path, detector: str = "orb", task_lists: Path | None = None) -> Callable[[Contender], Accuracy]:
    """Load a data set once, and return the function that scores a descriptor on it."""
    if not data.is_dir():
        raise FileError(f"{data} is not a folder")
    if patch_sets.is_brown(data):
        patches, _ = patch_sets.read_brown(data)
        first, second, matching = patch_sets.read_brown_pairs(data, len(patches))
        used, rows = np.unique(np.r_[first, second], return_inverse=True)
        return lambda contender: _of_pairs(
            pair_distances(*np.split(patch_tasks.describe_patches(contender, patches[used])[rows], 2)), matching
        )
    if sequences := patch_sets.hpatches_sequences(data):
        tasks = patch_tasks.read_tasks(sequences, task_lists) if task_lists else patch_tasks.draw_tasks(sequences)
        return lambda contender: Accuracy(patch_tasks.hpatches_scores(contender, sequences, tasks))
    finder = Detector(KEYPOINTS, detector=detector)
    trials = [Trial.of(views, finder) for views in views_in(data)]

    def score(contender: Contender) -> Accuracy:
        precision, distances, labels = score_trials(contender, trials)
        return _of_pairs(distances, labels, matching_map=precision)

    return score
