"""Scores descriptors on ready-cut patches: Brown's pairs, and the three tasks of HPatches (Balntas et al., 2017)."""

from __future__ import annotations

import csv
import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.evaluation.descriptors.metrics import hpatches_precision, pair_distances
from beblid_ros.evaluation.peers import Contender
from beblid_ros.features.matcher import Matcher
from beblid_ros.files import read_text
from beblid_ros.formats.datasets.patch_sets import HPATCHES_LEVELS, read_hpatches
from beblid_ros.kernels.layouts import KEYPOINT_DTYPE

_SHEET_SIDE = 16
_POOLS = (100, 500, 1000, 5000, 10_000, 15_000, 20_000)
_QUERIES, _DISTRACTORS, _PAIRS = 10_000, 20_000, 1_000_000
# Patches with less contrast are neither queries nor distractors.
_LEAST_DEVIATION = 10
# The benchmark's generator draws pairs from the reference and the first four other views, never the fifth.
_DRAWN_VIEWS = 5
# The columns of a list of pairs.
PATCH, VIEW, OTHER_PATCH, OTHER_VIEW = range(4)


def describe_patches(contender: Contender, patches: np.ndarray) -> np.ndarray:
    """Describe square patches by laying them out on sheets, each with its edge repeated around it."""
    side, rows = patches.shape[1], []
    margin, pitch = side // 4, side + side // 4 * 2
    for start in range(0, len(patches), _SHEET_SIDE**2):
        part = patches[start : start + _SHEET_SIDE**2]
        tiles = np.pad(part, ((0, -len(part) % _SHEET_SIDE), (margin, margin), (margin, margin)), "edge")
        sheet = tiles.reshape(-1, _SHEET_SIDE, pitch, pitch).swapaxes(1, 2).reshape(-1, _SHEET_SIDE * pitch)
        keypoints = np.zeros(len(part), KEYPOINT_DTYPE)
        keypoints["y"], keypoints["x"] = (
            np.array(np.divmod(np.arange(len(part)), _SHEET_SIDE)) * pitch + (pitch - 1) / 2
        )
        keypoints["size"] = side / contender.support
        keypoints["octave"] = max(int(np.log(side / 31) / np.log(1.2)), 0)
        rows.append(contender.compute(sheet, keypoints))
    return np.concatenate(rows)


@dataclasses.dataclass(frozen=True)
class Tasks:
    """Patches are numbered through all sequences, which begin at `starts`.

    A pair is a row of patch, view, patch, view, where view 0 is the reference.
    """

    starts: np.ndarray
    positives: np.ndarray
    intra: np.ndarray
    inter: np.ndarray
    queries: np.ndarray
    distractors: np.ndarray


def draw_tasks(sequences: Sequence[Path]) -> Tasks:
    """Draw seeded lists by the benchmark's rules. They are not its published lists."""
    references = [read_hpatches(sequence)[0] for sequence in sequences]
    sizes, rng = np.array([len(patches) for patches in references]), np.random.default_rng(0)
    if len(sizes) < 2 or sizes.min() < 2:
        raise FileError("HPatches' tasks need at least two sequences of two patches each")
    starts, count = np.r_[0, np.cumsum(sizes)], min(_PAIRS, 30 * int(sizes.sum()))
    sequence, view = rng.integers(len(sizes), size=count), rng.integers(_DRAWN_VIEWS, size=count)
    index, other_view = rng.integers(sizes[sequence]), (view + rng.integers(1, _DRAWN_VIEWS, count)) % _DRAWN_VIEWS
    elsewhere = (sequence + rng.integers(1, len(sizes), count)) % len(sizes)
    partners = (
        starts[sequence] + index,
        starts[sequence] + (index + rng.integers(1, sizes[sequence])) % sizes[sequence],
        starts[elsewhere] + rng.integers(sizes[elsewhere]),
    )
    positives, intra, inter = (np.c_[partners[0], view, partner, other_view] for partner in partners)
    textured = rng.permutation(
        np.flatnonzero(np.concatenate([p.std(axis=(1, 2)) for p in references]) > _LEAST_DEVIATION)
    )
    asked = min(_QUERIES, len(textured) // 3)
    return Tasks(starts, positives, intra, inter, textured[:asked], textured[asked : asked + _DISTRACTORS])


def read_tasks(sequences: Sequence[Path], folder: Path) -> Tasks:
    """Read the benchmark's own lists for the full split, from its `tasks` folder."""
    starts = np.r_[0, np.cumsum([read_hpatches(sequence).shape[1] for sequence in sequences])]
    ranges = {sequence.name: range(*starts[number : number + 2]) for number, sequence in enumerate(sequences)}

    def table(name: str) -> np.ndarray:
        path = folder / f"{name}_split-full.csv"
        try:
            rows = [row for row in csv.reader(read_text(path).splitlines()[1:]) if row]
            if name.startswith("retr"):
                return np.array([ranges[sequence][int(index)] for sequence, index in rows])
            views = range(6)
            return np.array(
                [(ranges[a][int(i)], views[int(s)], ranges[b][int(j)], views[int(t)]) for a, s, i, b, t, j in rows]
            )
        except (KeyError, IndexError, ValueError) as error:
            raise FileError(f"{path} names a sequence or patch that the data lacks: {error}") from error

    names = "verif_pos", "verif_neg_intra", "verif_neg_inter", "retr_queries", "retr_distractors"
    return Tasks(starts, *(table(name) for name in names))


def _verification(views: np.ndarray, tasks: Tasks) -> float:
    """All non-matches against a fifth as many matches, which come last among equals."""
    positives, *negatives = (
        pair_distances(views[pairs[:, VIEW], pairs[:, PATCH]], views[pairs[:, OTHER_VIEW], pairs[:, OTHER_PATCH]])
        for pairs in (tasks.positives[: len(tasks.positives) // 5], tasks.intra, tasks.inter)
    )
    return float(
        np.mean(
            [hpatches_precision(np.r_[n, positives], np.arange(len(n) + len(positives)) >= len(n)) for n in negatives]
        )
    )


def _matching(views: np.ndarray, tasks: Tasks) -> float:
    precisions = []
    for start, stop in zip(tasks.starts, tasks.starts[1:]):
        for view in views[1:]:
            matches = Matcher(ratio=1, cross_check=False).match(views[0, start:stop], view[start:stop])
            precisions.append(
                hpatches_precision(matches["distance"], matches["query"] == matches["train"], stop - start)
            )
    return float(np.mean(precisions))


def _retrieval(views: np.ndarray, tasks: Tasks) -> float:
    """A query's five matches among the distractors of other sequences, averaged over the pool sizes."""
    precisions, distractors = [], views[0, tasks.distractors]
    homes = np.searchsorted(tasks.starts, tasks.distractors, "right")
    for query in tasks.queries:
        strangers = distractors[homes != np.searchsorted(tasks.starts, query, "right")]
        distances = pair_distances(views[0, query], np.concatenate([views[1:, query], strangers]))
        # Those behind the last match change nothing, and sorting them is most of the work.
        rows = np.flatnonzero(distances <= distances[:5].max())
        precisions += [hpatches_precision(distances[rows[rows < pool]], rows[rows < pool] < 5) for pool in _POOLS]
    return float(np.mean(precisions)) if precisions else 0.0


def hpatches_scores(contender: Contender, sequences: Sequence[Path], tasks: Tasks) -> dict[str, float]:
    """Return each task's mAP in percent, averaged over the easy, hard and tough patches."""
    described = []
    for sequence in sequences:
        patches = read_hpatches(sequence)
        described.append(
            describe_patches(contender, patches.reshape(-1, *patches.shape[2:])).reshape(*patches.shape[:2], -1)
        )
    rows = np.concatenate(described, 1)
    levels = [rows[[0, *range(1 + 5 * level, 6 + 5 * level)]] for level in range(len(HPATCHES_LEVELS))]
    scorers = {"verification_map": _verification, "matching_map": _matching, "retrieval_map": _retrieval}
    return {name: 100 * float(np.mean([score(views, tasks) for views in levels])) for name, score in scorers.items()}
