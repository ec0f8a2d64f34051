"""Scores of distances against labels. A smaller distance claims a match."""

from __future__ import annotations

import numpy as np

_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1).astype(np.uint8)


def pair_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the distance of each row to its counterpart: Hamming for uint8, else L2."""
    if first.dtype == np.uint8:
        return _BITS[first ^ second].sum(-1, dtype=np.int32)
    return np.linalg.norm(first - second, axis=-1)


def roc_curve(distances: np.ndarray, matching: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return false and true positive rates, with one point for each distinct distance, so that ties favour no order."""
    values, bins = np.unique(distances, return_inverse=True)
    false, true = (
        np.r_[0, np.cumsum(np.bincount(bins[side], minlength=len(values)))] for side in (~matching, matching)
    )
    return false / max(false[-1], 1), true / max(true[-1], 1)


def _area(x: np.ndarray, y: np.ndarray) -> float:
    return float((np.diff(x) * (y[1:] + y[:-1])).sum() / 2)


def verification_scores(distances: np.ndarray, matching: np.ndarray) -> dict[str, float]:
    """Return, in percent, the false positive rate where recall first reaches 95%, and the area under the ROC curve."""
    false, true = roc_curve(distances, matching)
    return {"fpr95": 100 * float(false[np.argmax(true >= 0.95)]), "auc": 100 * _area(false, true)}


def hpatches_precision(distances: np.ndarray, matching: np.ndarray, positives: int | None = None) -> float:
    """HPatches' average precision: trapezoids under precision and recall, from precision 1, with ties in list order."""
    found = np.cumsum(matching[np.argsort(distances, kind="stable")])
    precision = np.r_[1, found / np.arange(1, len(found) + 1)]
    return _area(np.r_[0, found] / max(positives or found[-1], 1), precision)


def matching_precision(distances: np.ndarray, correct: np.ndarray, possible: int) -> float:
    """Average precision of nearest-neighbour matches, out of the keypoints that have a counterpart."""
    hits = correct[np.argsort(distances, kind="stable")]
    return float((hits * np.cumsum(hits) / np.arange(1, len(hits) + 1)).sum() / max(possible, 1))
