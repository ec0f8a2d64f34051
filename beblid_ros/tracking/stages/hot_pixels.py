"""Pixels that are bright whatever they see. No lens draws a point that sharp, and no scene keeps one in its place."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.tracking.findings import Certainty, Finding, Schedule, Severity

_RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], np.uint8)
# A spike is above all its neighbours by this many grey levels, and by this many times their range.
_LEAST_HEIGHT, _SHARPNESS = 10, 1.5
# Fewer cannot outvote a scene. More than this share of the image is noise or a pattern, and no defect.
_FEWEST, _MOST_SHARE = 20, 0.02


def _around(gray: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Return a row for each of the eight neighbours of these flat indices."""
    steps = np.argwhere(_RING) @ (gray.shape[1], 1) - gray.shape[1] - 1
    return gray.take(steps[:, None] + pixels, mode="clip")


def _spikes(gray: np.ndarray) -> np.ndarray:
    heights = cv2.subtract(gray, cv2.dilate(gray, _RING))
    pixels = np.flatnonzero(heights > _LEAST_HEIGHT)
    if not _FEWEST <= len(pixels) < _MOST_SHARE * gray.size:
        return pixels[:0]
    return pixels[heights.take(pixels) > _SHARPNESS * np.ptp(_around(gray, pixels), axis=0)]


class HotPixels:
    """One camera's. The first image's spikes are mended on suspicion, and the next look keeps those that stay."""

    def __init__(self) -> None:
        self._start(())

    def _start(self, shape: tuple[int, ...]) -> None:
        self._shape, self._schedule = shape, Schedule(longest_gap=128)
        self._pixels = self._suspects = np.empty(0, np.int64)
        self._neighbours = np.empty((4, 0), np.int64)
        self.finding: Finding | None = None

    def mended(self, gray: np.ndarray) -> np.ndarray:
        if is_first := gray.shape != self._shape:
            self._start(gray.shape)
        if self._schedule.due():
            self._look(gray, is_first)
        if not len(self._pixels):
            return gray
        mended = gray.copy()
        mended.put(self._pixels, (gray.take(self._neighbours, mode="clip").sum(0) + 2) // 4)
        return mended

    def _look(self, gray: np.ndarray, is_first: bool) -> None:
        spikes, known = _spikes(gray), self._pixels
        if is_first:
            pixels = spikes
        else:
            # On an edge a hot pixel is no spike, but it is still brighter than most around it.
            kept = known[gray.take(known) > np.sort(_around(gray, known), 0)[4] + np.int16(_LEAST_HEIGHT // 2)]
            pixels = np.union1d(kept, np.intersect1d(spikes, self._suspects, assume_unique=True))
        self._pixels, self._suspects = pixels if len(pixels) >= _FEWEST else pixels[:0], spikes
        self._neighbours = np.array([[-1], [1], [-gray.shape[1]], [gray.shape[1]]]) + self._pixels
        if len(spikes) >= _FEWEST + 2 * len(known):
            self._schedule.hurry()
        elif not len(self._pixels):
            self._schedule.relax()
        text = "the sensor has hot pixels, which are filled in. Lower its gain, or turn on its defect correction"
        is_sure = len(self._pixels) and not is_first
        self.finding = Finding("hot_pixels", Severity.CORRECTED, text, Certainty.LIKELY) if is_sure else None
