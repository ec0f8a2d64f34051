"""A pattern that travels with the camera, such as a projector's dots. Tracks on it say that the camera stands still.

An image is split into its coarse scene and its fine detail. Where the scene has moved, so must the detail.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.gray import to_gray
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Certainty, Check, Finding, Schedule, Severity
from beblid_ros.tracking.image_set import ImageSet

# Images are judged at no more than this width, where a dot is narrower than the square.
_WIDEST, _SQUARE = 860, 7
_CELL = 32
# In grey levels: the least contrast of a cell that counts.
_LEAST_DETAIL, _LEAST_SCENE = 4.0, 4.0
# Correlations of a cell with its earlier self: below one the scene has moved, above the other the detail has not.
_MOVED, _STAYED = 0.7, 0.3
_LEAST_CELLS = 20
# Shares of those cells. One look at the first settles it, and so do two in a row at the second.
_PLAIN_SHARE, _SUSPECT_SHARE = 0.7, 0.4
_ROUNDS_TO_WITHDRAW = 2


class Layers(NamedTuple):
    """Rows are cells. `bright` and `dark` are the detail that is lighter and darker than its surroundings."""

    scene: np.ndarray
    bright: np.ndarray
    dark: np.ndarray


def _square(width: int) -> np.ndarray:
    return np.ones((round(_SQUARE * max(width / _WIDEST, 1)) | 1,) * 2, np.uint8)


def without_dots(image: np.ndarray) -> np.ndarray:
    """Erase whatever is bright and smaller than the square, and smooth the corners that this leaves."""
    image = image if image.ndim == 2 and image.dtype in (np.uint8, np.uint16) else to_gray(image)
    square = _square(image.shape[1])
    return cv2.GaussianBlur(cv2.morphologyEx(image, cv2.MORPH_OPEN, square), (0, 0), len(square) / 5)


def _cells(image: np.ndarray) -> np.ndarray:
    """Return each cell's every second pixel as a row, less the mean of its line, which a flickering lamp changes."""
    side = _CELL // 2
    rows, columns = (length // _CELL for length in image.shape)
    half = cv2.resize(
        image[: rows * _CELL, : columns * _CELL], (columns * side, rows * side), interpolation=cv2.INTER_AREA
    )
    lines = half.reshape(rows, side, columns, side).swapaxes(1, 2).astype(np.float32, order="C").reshape(-1, side)
    # NumPy is slow at so many short means, and a product would wake BLAS's threads.
    lines -= cv2.reduce(lines, 1, cv2.REDUCE_AVG)
    return lines.reshape(-1, side * side)


def _shrunk(gray: np.ndarray) -> np.ndarray:
    while gray.shape[1] >= 2 * _WIDEST:
        gray = cv2.pyrDown(gray)
    return cv2.resize(gray, (_WIDEST, max(gray.shape[0] * _WIDEST // gray.shape[1], 1)))


def _layers(image: np.ndarray) -> Layers | None:
    gray = to_gray(image)
    if gray.shape[1] > _WIDEST:
        gray = _shrunk(gray)
    if min(gray.shape) < _CELL:
        return None
    opened, closed = (cv2.morphologyEx(gray, kind, _square(0)) for kind in (cv2.MORPH_OPEN, cv2.MORPH_CLOSE))
    scene = cv2.morphologyEx(opened, cv2.MORPH_CLOSE, _square(0))
    return Layers(_cells(scene), _cells(gray - opened), _cells(closed - gray))


def _likeness(now: np.ndarray, then: np.ndarray, least_contrast: float) -> np.ndarray:
    """Return each cell's correlation, or NaN where it is blank."""
    powers = [np.einsum("ij,ij->i", cells, cells) for cells in (now, then)]
    blank = np.minimum(*powers) < least_contrast**2 * now.shape[1]
    return np.where(blank, np.nan, np.einsum("ij,ij->i", now, then) / np.sqrt(powers[0] * powers[1] + 1))


class Staying(NamedTuple):
    """Of the cells whose scene has moved, the shares whose bright and dark detail have not."""

    bright: float
    dark: float


def _staying(now: Layers, then: Layers) -> Staying | None:
    moved = _likeness(now.scene, then.scene, _LEAST_SCENE) < _MOVED
    if moved.sum() < _LEAST_CELLS:
        return None
    likenesses = _likeness(now.bright, then.bright, _LEAST_DETAIL), _likeness(now.dark, then.dark, _LEAST_DETAIL)
    return Staying(*(float((likeness[moved] > _STAYED).mean()) for likeness in likenesses))


class PatternCheck(Check):
    """Keeps a frame until the scene has moved, and compares. A dot slides with the depth, so sooner is better."""

    def __init__(self, settings: CameraSettings) -> None:
        self._choice, self.erasing = settings.remove_dots, settings.remove_dots == "always"
        self._rounds, self._looks = Schedule(longest_gap=128), Schedule(longest_gap=32)
        self._earlier: Layers | None = None
        self._suspected, self._clean_rounds = False, 0

    def inspect(self, images: ImageSet) -> None:
        if self._choice == "always" or not (self._looks if self._earlier else self._rounds).due():
            return
        now = _layers(images.pixels)
        if now and self._earlier and now.scene.shape == self._earlier.scene.shape:
            staying = _staying(now, self._earlier)
            if staying is None:
                return
            self._judge(staying)
            now = now if self._suspected and not self.finding else None
        self._earlier = now
        self._looks.hurry()

    def _judge(self, staying: Staying) -> None:
        sure = max(staying) > (_SUSPECT_SHARE if self._suspected else _PLAIN_SHARE)
        self._suspected = max(staying) > _SUSPECT_SHARE
        seen = "travels with the camera, and its tracks would say that the camera stands still"
        if not self._suspected:
            self._clean_rounds += 1
            # Dots fade on a far or sunlit scene, so one clean look does not end the erasing.
            if not self.erasing or self._clean_rounds > _ROUNDS_TO_WITHDRAW:
                self.finding, self.erasing = None, False
            if self._clean_rounds > 1 and not self.erasing:
                self._rounds.relax()
        elif sure and staying.bright < staying.dark:
            text = f"a dark pattern {seen}. Clean the lens, or set mask to cover it"
            self.finding = Finding("pattern", Severity.FAULT, text, Certainty.LIKELY)
        elif sure:
            self.erasing, self._clean_rounds = self._choice == "auto", 0
            done = "They are erased from now on. Better, turn" if self.erasing else "Turn"
            text = f"a pattern of bright dots {seen}. {done} the projector's emitter off, or set remove_dots to always"
            self.finding = Finding(
                "pattern", Severity.CORRECTED if self.erasing else Severity.FAULT, text, Certainty.LIKELY
            )

    def correct(self, images: ImageSet) -> ImageSet:
        if not self.erasing:
            return images
        right = None if images.right is None else without_dots(images.right)
        return dataclasses.replace(images, image=without_dots(images.pixels), right=right)
