"""How much of what two views should share their matches confirm."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.kernels.places.neighbours import count_near, nearest_of
from beblid_ros.places.view import View

# A match confirms as far as it takes to find this many others, and at most this share of the image's diagonal.
_CONFIRMING_MATCHES, _CONFIRMS = 6, 0.12
# A point is hidden if the other view's feature beside it is this many times nearer.
_HIDING = 1.3
# A point that is this many times nearer to one camera looks too different to match.
_MOST_ZOOM = 2.5
# A pose says what is in view only if this share of the features has a depth.
_RANGED_SHARE = 0.3


class Side(NamedTuple):
    """A view, with the pixels of its features and of its matches. Both have a row of u and a row of v."""

    view: View
    pixels: np.ndarray
    matched: np.ndarray


class Overlap(NamedTuple):
    """Shares of one view's features: those that the other should show too, and those of them near a match."""

    shared: float
    confirmed: float


def overlap(own: Side, other: Side, pose: np.ndarray | None) -> Overlap:
    """`pose` is `own` in `other`, if it is known."""
    ranged = own.view.features["inverse_depth"] > 0
    if pose is not None and np.count_nonzero(ranged) > _RANGED_SHARE * len(ranged):
        pixels, shared = own.pixels.compress(ranged, 1), _visible(own.view.features[ranged], other.view, pose)
    else:
        mapping = affine(own.matched, other.matched)
        pixels, shared = own.pixels, _among(mapping[:, :2] @ own.pixels + mapping[:, 2:], other.pixels)
    reach = _CONFIRMS * diagonal(own.pixels)
    usual = np.sort(count_near(own.matched, own.matched, reach))[own.matched.shape[1] // 2]
    near = count_near(pixels, own.matched, reach * min(_CONFIRMING_MATCHES / max(usual, 1), 1.0) ** 0.5) > 0
    return Overlap(np.count_nonzero(shared) / len(shared), np.count_nonzero(shared & near) / len(shared))


def _among(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return ((points >= others.min(1)[:, None]) & (points <= others.max(1)[:, None])).all(0)


def _visible(features: np.ndarray, other: View, pose: np.ndarray) -> np.ndarray:
    inverse_depths = features["inverse_depth"].astype(np.float64)
    moved = pose[:3] @ np.array([features["x"], features["y"], np.ones(len(features)), inverse_depths])
    zoom = 1 / np.maximum(moved[2], 1e-6)
    rays, others = moved[:2] * zoom, np.array([other.features["x"], other.features["y"]])
    visible = _among(rays, others) & (zoom < _MOST_ZOOM) & (zoom > 1 / _MOST_ZOOM)
    ranged = other.features["inverse_depth"] > 0
    if ranged.any():
        ahead, others = (
            np.ascontiguousarray(part * other.focal, np.float32) for part in (rays[:, visible], others[:, ranged])
        )
        beside = other.features["inverse_depth"][ranged][nearest_of(ahead, others)]
        visible[visible] = beside < _HIDING * (inverse_depths * zoom)[visible]
    return visible


def diagonal(pixels: np.ndarray) -> float:
    """No message states the image's size, but the features show it."""
    return max(float(np.hypot(*pixels.max(1))), 1.0)


def affine(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the 2x3 matrix that takes columns of pixels nearest to others."""
    source = np.vstack([source, np.ones(source.shape[1])])
    return target @ source.T @ cv2.invert(source @ source.T, flags=cv2.DECOMP_SVD)[1]
