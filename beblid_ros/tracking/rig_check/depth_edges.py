"""Whether depth is registered, judged by the images alone: an object's outline in depth is an edge in the image."""

from __future__ import annotations

from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.gray import to_gray

_SIDE, _POINTS, _LEAST_POINTS = 320, 400, 100
# A plain step: in depth at an outline, and in zoom.
_STEP = 1.08
_ZOOMS = 1.03 ** np.arange(-20, 21)
_ACROSS, _DOWN = np.mgrid[-16:17:2, -4:5:2].reshape(2, -1, 1)
# Registered depth is this close to the identity, despite a moment's lag and ragged outlines.
_SAME_ZOOM = np.abs(np.log(_ZOOMS)) < 0.035
_SAME_PLACE = np.abs(_ACROSS[:, 0]) <= 4
# Scores are the image's edge strength on the outlines, over that around them. Chance gives 1.
_CLEARLY_ALIGNED, _ALIGNED, _LEAD = 1.5, 1.25, 0.2


class Misalignment(NamedTuple):
    """What puts the depth's outlines on the image's edges. `across` is a share of the longer side."""

    zoom: float
    across: float


def _beyond(depth: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Say where the depths end because the sensor's range does."""
    return (cv2.erode(valid.view(np.uint8), np.ones((3, 3), np.uint8)) == 0) & (
        depth > depth[valid].max(initial=0) / 1.5
    )


class Outlines:
    def __init__(self, image: np.ndarray, depth: np.ndarray) -> None:
        size = tuple(max(round(_SIDE * side / max(image.shape)), 1) for side in image.shape[1::-1])
        square = np.ones((3, 3), np.uint8)
        with np.errstate(all="ignore"):
            depth = cv2.resize(depth.astype(np.float32), size, interpolation=cv2.INTER_NEAREST)
        valid = np.isfinite(depth) & (depth > 0)
        far, near = cv2.dilate(np.where(valid, depth, 0), square), cv2.erode(np.where(valid, depth, np.inf), square)
        # A floor seen at a grazing angle has large steps too, but a plane's inverse depth has no bend.
        with np.errstate(all="ignore"):
            inverse = np.where(valid, 1 / depth, np.nan)
            bends = np.fmax(*(np.abs(cv2.Sobel(inverse, -1, *order, ksize=1)) for order in ((2, 0), (0, 2))))
            points = np.argwhere(
                valid & (far / _STEP > near) & ~(bends < (1 / near - 1 / far) / 3) & ~_beyond(depth, valid)
            )
        self._centre = (np.array(depth.shape) - 1) / 2
        self._points = points[:: max(len(points) // _POINTS, 1)] - self._centre
        gray = cv2.resize(to_gray(image), size, interpolation=cv2.INTER_AREA)
        edges = cv2.morphologyEx(gray, cv2.MORPH_GRADIENT, square).astype(np.float32)
        self._edges = np.pad(cv2.blur(edges, (3, 3)) / (cv2.blur(edges, (41, 41)) + 2), 1, constant_values=1)

    def enough(self) -> bool:
        return len(self._points) >= _LEAST_POINTS

    def _scores(self, zoom: float) -> np.ndarray:
        y, x = (self._points * zoom + self._centre + 1.5).astype(int).T
        height, width = self._edges.shape
        return self._edges[np.clip(y + _DOWN, 0, height - 1), np.clip(x + _ACROSS, 0, width - 1)].mean(1)

    def clearly_aligned(self) -> bool:
        """The quick test, which most registered depth passes: a high score, which no step away improves."""
        smaller, same, larger = (self._scores(zoom) for zoom in (1 / _STEP, 1.0, _STEP))
        return bool(same[_SAME_PLACE].max() >= max(_CLEARLY_ALIGNED, smaller.max(), same.max(), larger.max()))

    def scores(self) -> np.ndarray:
        """Return a score for each zoom and shift."""
        return np.array([self._scores(zoom) for zoom in _ZOOMS])


def misalignment(scores: np.ndarray) -> Misalignment | None:
    """Take the mean scores of a few frames."""
    best, registered = scores.max(), scores[_SAME_ZOOM][:, _SAME_PLACE].max()
    if best < _ALIGNED or best - registered < max(_LEAD, (best - 1) / 3):
        return None
    zoom, shift = np.unravel_index(scores.argmax(), scores.shape)
    return Misalignment(1.0 if _SAME_ZOOM[zoom] else float(_ZOOMS[zoom]), float(_ACROSS[shift, 0] / _SIDE))
