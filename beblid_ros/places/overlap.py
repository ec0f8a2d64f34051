"""How much of what two views should share their matches confirm. It tells a room from another with the same poster."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.kernels.places.neighbours import count_near, nearest_of
from beblid_ros.places.corners import Corners, flattened

# A match confirms as far as it takes to find this many others, and at most this share of the image's diagonal.
_CONFIRMING_MATCHES, _CONFIRMS = 6, 0.12
# A point is hidden if the other view's feature beside it is this many times nearer.
_HIDING = 1.3
# A point that is this many times nearer to one camera looks too different to match.
_MOST_ZOOM = 2.5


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
    shares = of_view / max(np.count_nonzero(shared), 1), of_places / max(expected.shape[1], 1)
    return Overlap(sum(shares) / 2, np.count_nonzero(near) / len(near))


def among(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return ((points >= others.min(1)[:, None]) & (points <= others.max(1)[:, None])).all(0)


class Projection(NamedTuple):
    """One view's features from another's camera: their rays, how many times nearer they are, and which it shows."""

    rays: np.ndarray
    flat: np.ndarray
    zooms: np.ndarray
    visible: np.ndarray


def project(own: Corners, other: Corners, pose: np.ndarray) -> Projection:
    """`pose` is `own` in `other`."""
    moved = pose[:3].astype(np.float32) @ own.points
    inverse_lengths = 1 / np.sqrt((moved * moved).sum(0) + np.float32(1e-12))
    rays, zooms = moved * inverse_lengths, inverse_lengths / own.rays[2]
    flat = flattened(rays, other.view.focal)
    visible = among(flat, other.flat) & (rays[2] > 0) & (zooms < _MOST_ZOOM) & (zooms > 1 / _MOST_ZOOM)
    beside = nearest_of(flat.compress(visible, 1), other.flat)
    in_front = (other.inverse_depths * other.rays[2])[beside] > _HIDING * (own.points[3] * inverse_lengths)[visible]
    visible[visible] = ~in_front
    return Projection(rays, flat, zooms, visible)


def affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the 2x3 matrix that takes columns of pixels nearest to others."""
    source = np.vstack([source, np.ones(source.shape[1])])
    return target @ source.T @ cv2.invert(source @ source.T, flags=cv2.DECOMP_SVD)[1]


def mapped(pixels: np.ndarray, mapping: np.ndarray) -> np.ndarray:
    return (mapping[:, :2] @ pixels + mapping[:, 2:]).astype(np.float32)
