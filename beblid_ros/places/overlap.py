"""How much of what two views should share their matches confirm. It tells a room from another with the same poster."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.kernels.places.neighbours import count_near
from beblid_ros.places.corners import Corners

# A match confirms as far as it takes to find this many others, and at most this share of the image's diagonal.
_CONFIRMING_MATCHES, _CONFIRMS = 6, 0.12


class Overlap(NamedTuple):
    """`confirmed` is the share of the shared features that lie near a match, and `covered` that of the view's all."""

    confirmed: float
    covered: float


def overlap(view: Corners, spots: np.ndarray, shared: np.ndarray, expected: np.ndarray, rows: np.ndarray) -> Overlap:
    """All is in one image, in which the view's features lie at `spots`, and those of places are `expected`.

    `shared` flags the features that the places should show too, and `rows` are the matched ones.
    """
    matched, reach = spots.take(rows, 1), _CONFIRMS * view.diagonal
    usual = np.sort(count_near(matched, matched, reach))[len(rows) // 2]
    reach *= min(_CONFIRMING_MATCHES / max(usual, 1), 1.0) ** 0.5
    near = count_near(spots, matched, reach) > 0
    of_view, of_places = np.count_nonzero(near & shared), np.count_nonzero(count_near(expected, matched, reach))
    confirmed = (of_view / (np.count_nonzero(shared) or 1) + of_places / (expected.shape[1] or 1)) / 2
    return Overlap(float(confirmed), float(np.count_nonzero(near) / len(near)))


def among(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return ((points >= others.min(1)[:, None]) & (points <= others.max(1)[:, None])).all(0)


def affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the 2x3 matrix that takes columns of pixels nearest to others."""
    source = np.vstack([source, np.ones(source.shape[1])])
    return target @ source.T @ cv2.invert(source @ source.T, flags=cv2.DECOMP_SVD)[1]


def mapped(pixels: np.ndarray, mapping: np.ndarray) -> np.ndarray:
    return (mapping[:, :2] @ pixels + mapping[:, 2:]).astype(np.float32)
