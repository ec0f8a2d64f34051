"""The parts of an image in which tracks were found to travel with the camera.

Nothing is seen under a mask, so each part is let go after a while to be judged again. It stays masked longer each time.
Time passes only while the camera moves.
"""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.tracking.findings import Certainty, Finding, Severity

_CELL = 8
# A track masks this share of its keypoint's size around it, which is about its patch.
_RADIUS = 0.25
# How many steps a cell is masked for, by how often it was caught.
_TERMS = np.array([0, 8, 32, 128, 256])
# It is a finding when this share of the image has been caught more than once.
_NAMED_SHARE = 0.01


class LearntMask:
    """`cells` is not 0 where it masks, and `allowed` is 0 at those pixels. Both are None while nothing is masked.

    It `is_clean` once nothing is under suspicion either.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, grid = shape, [-(-side // _CELL) for side in shape]
        self._strikes, self._left = np.zeros(grid, np.int64), np.zeros(grid, np.int64)
        # So that a large part is never let go all at once.
        self._stagger = 1 + (np.indices(grid) // 8).T.dot((3, 1)).T % 7 / 7
        self.is_clean = True
        self.cells: np.ndarray | None = None
        self.allowed: np.ndarray | None = None
        self.finding: Finding | None = None

    def update(self, fixed: np.ndarray, sizes: np.ndarray, moving: np.ndarray) -> None:
        """Take a step, with the pixels and sizes of the keypoints that are fixed, and the pixels of those that move."""
        if self.is_clean and not len(fixed):
            return
        self._strikes[tuple((moving // _CELL).astype(int).T[::-1])] = 0
        caught, radii = np.zeros(self._left.shape, np.uint8), np.rint(sizes * (_RADIUS / _CELL)).astype(int)
        for (column, row), radius in zip((fixed // _CELL).astype(int).tolist(), radii.tolist()):
            caught[max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1] = 1
        new = (caught != 0) & (self._left <= 0)
        self._strikes[new] = np.minimum(self._strikes[new] + 1, len(_TERMS) - 1)
        self._left -= 1
        self._left[new] = _TERMS[self._strikes[new]] * self._stagger[new]
        self._strikes[self._left < -_TERMS[2]] = 0
        self._publish()

    def _publish(self) -> None:
        cells = (self._left > 0).view(np.uint8)
        self.is_clean = not (cells.any() or self._strikes.any())
        if not cells.any():
            self.cells = self.allowed = None
        elif self.cells is None or not np.array_equal(cells, self.cells):
            self.cells, self.allowed = cells, cv2.resize(1 - cells, self.shape[::-1], interpolation=cv2.INTER_NEAREST)
        self.finding = None
        if np.count_nonzero(self._strikes > 1) > _NAMED_SHARE * cells.size:
            text = (
                "part of the view travels with the camera, as the robot's body or dirt does, and is masked. "
                "Clean the lens, or set mask"
            )
            self.finding = Finding("fixed_part", Severity.CORRECTED, text, Certainty.LIKELY)
