"""Keypoints to descriptors."""

from __future__ import annotations

import dataclasses
import os
import warnings
from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.features.gray import to_gray
from beblid_ros.features.keypoints import checked_columns
from beblid_ros.features.pyramid import Pyramid, scratch_pyramid
from beblid_ros.features.weights import PatchShape, Weights, load_weights
from beblid_ros.kernels.description import boxes as image_boxes
from beblid_ros.kernels.description import patches
from beblid_ros.kernels.keypoints import nearby_first
from beblid_ros.kernels.layouts import KEYPOINT, KEYPOINT_SIZE
from beblid_ros.kernels.team import parts_for, run_shared
from beblid_ros.settings.declaration import Declaration
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS
from beblid_ros.threads import run_ranges

_SCALE_FACTOR = Declaration(1.0, "", (0.01, 100), ())
# Narrower than this, in pixels, most boxes of a patch cover the same few pixels.
_DEGENERATE_WIDTH = 20
_KEYPOINTS_PER_TASK = 64
_USUAL_KEYPOINT = np.array([[0, 0, KEYPOINT_SIZE, 0]], np.float32)


class PatchTables(NamedTuple):
    """Tests as the patch kernels take them: corners, and limits on the difference of sums."""

    corners: np.ndarray
    limits: np.ndarray


_NO_TESTS = PatchTables(np.empty((0, 8), np.uint16), np.empty(0, np.int16))


def _padded(table: np.ndarray, multiple: int) -> np.ndarray:
    """Repeat rows up to a whole number of vectors."""
    return table[np.arange(-(-len(table) // multiple) * multiple) % len(table)]


def patch_tables(boxes: np.ndarray, thresholds: np.ndarray, grid: int) -> PatchTables:
    limits = np.floor(thresholds.astype(np.float64) * boxes[:, 4] ** 2).astype(np.int16)
    return PatchTables(patches.corner_offsets(_padded(boxes, 16), grid), _padded(limits, 16))


def sample_patches(pyramid: Pyramid, rows: np.ndarray, shape: PatchShape) -> np.ndarray:
    """Return the patch that each keypoint's tests would see, with its spare row and column, for training."""
    return _run_patch_kernel(pyramid, rows, shape, _NO_TESTS, (shape.grid + 1) ** 2)


def _run_patch_kernel(
    pyramid: Pyramid, rows: np.ndarray, shape: PatchShape, tests: PatchTables, words: int
) -> np.ndarray:
    """Training and describing share the kernel, so that they see the same patches."""
    scale_factor, grid, fovea = shape
    finest, cells = patches.finest_level(rows, scale_factor, grid, len(pyramid.levels)), patches.disc_cells(grid, fovea)
    order, out = nearby_first(rows, *pyramid.image.shape[::-1], 6), np.empty((len(rows), words), np.uint16)
    source, parts = (pyramid.paired(finest), pyramid.levels), parts_for(len(rows), _KEYPOINTS_PER_TASK)
    run_shared(patches.describe, parts, *source, rows, order, scale_factor, grid, *cells, *tests, out)
    return out


class PatchTests:
    """Patch-geometry weights in the kernel's layout."""

    def __init__(self, weights: Weights) -> None:
        self._shape, self._tables = weights.shape, patch_tables(weights.boxes, weights.thresholds, weights.grid)

    def prepare(self, pyramid: Pyramid) -> None:
        scale_factor, grid, _ = self._shape
        pyramid.start_pairing(patches.finest_level(_USUAL_KEYPOINT, scale_factor, grid, len(pyramid.levels)))

    def run(self, pyramid: Pyramid, rows: np.ndarray) -> np.ndarray:
        words = len(self._tables.limits) // 16
        return _run_patch_kernel(pyramid, rows, self._shape, self._tables, words).view(np.uint8)


class ImageTests:
    """Image-geometry weights in the kernel's layout."""

    def __init__(self, weights: Weights) -> None:
        radius = weights.boxes[:, 4:] // 2
        table = np.c_[weights.boxes[:, :4] + radius, radius, weights.thresholds]
        self._tests = image_boxes.kernel_tables(_padded(table, image_boxes.LANES))
        self._whole = bool((weights.thresholds % 1 == 0).all())
        self._scale_factor = weights.scale_factor

    def prepare(self, pyramid: Pyramid) -> None:
        """Nothing is worth doing before the number of keypoints is known."""

    def run(self, pyramid: Pyramid, rows: np.ndarray) -> np.ndarray:
        height, width = pyramid.image.shape
        integral = pyramid.buffer("integral", (height + 1, width + 1), np.int32)
        cv2.integral(pyramid.image, integral, cv2.CV_32S)
        out = np.empty((len(rows), self._tests[0].shape[1] // 32), np.uint32)
        # A table of the smallest boxes pays once there are more tests than pixels.
        size = integral.size if out.size * 32 > integral.size > 4096 and min(height, width) > 8 else 0
        smallest = pyramid.buffer("smallest boxes", (size,), np.uint16)
        if size:
            image_boxes.sum_smallest_boxes(integral, smallest)
        order = nearby_first(rows, width, height, 1)

        def work(start: int, stop: int) -> None:
            image_boxes.describe(
                integral, smallest, rows, order[start:stop], self._scale_factor, *self._tests, self._whole, out
            )

        run_ranges(work, len(rows), _KEYPOINTS_PER_TASK)
        return out.view(np.uint8)


class PyramidDescriber:
    """Describes checked keypoints on a pyramid that other stages share."""

    def __init__(self, weights: Weights) -> None:
        self._weights, self.fingerprint = weights, weights.fingerprint
        self._tests = PatchTests(weights) if weights.geometry == "patch" else ImageTests(weights)

    def prepare(self, pyramid: Pyramid) -> None:
        """Let spare threads start on the work that needs no keypoints."""
        self._tests.prepare(pyramid)

    def describe(self, pyramid: Pyramid, rows: np.ndarray) -> np.ndarray:
        return finish_descriptors(self._tests.run(pyramid, rows), self._weights)


class Describer:
    """Describes keypoints with the weights of a name or a file. Safe to share between threads.

    `scale_factor` is the patch's width in keypoint sizes. None takes the weights' own value,
    which suits this package's detectors and OpenCV's ORB.
    """

    def __init__(self, weights: str | os.PathLike[str] | Weights = DEFAULT_WEIGHTS, scale_factor: float | None = None):
        model = weights if isinstance(weights, Weights) else load_weights(weights)
        if scale_factor is not None:
            model = dataclasses.replace(model, scale_factor=_SCALE_FACTOR.check("scale_factor", scale_factor))
        self._weights = model
        self._describer = PyramidDescriber(model)

    @property
    def name(self) -> str:
        return self._weights.name

    @property
    def fingerprint(self) -> int:
        """Identifies the weights and the scale. Only descriptors of equal fingerprints can be matched."""
        return self._weights.fingerprint

    def compute(self, image: np.ndarray, keypoints: Any) -> np.ndarray:
        """Return one row per keypoint: uint8 (N, bits / 8), or float32 for real-valued weights."""
        gray = to_gray(image)
        rows, narrow = checked_columns(keypoints, _DEGENERATE_WIDTH / self._weights.scale_factor)
        if 2 * narrow > len(rows):
            size = float(np.median(rows[:, KEYPOINT.size]))
            warnings.warn(
                f"keypoints of size {size:g} give patches {size * self._weights.scale_factor:.3g} pixels wide, too "
                "small to describe. Raise scale_factor: the weights' own value is for ORB's size of 31",
                stacklevel=2,
            )
        return self._describer.describe(scratch_pyramid(gray), rows)


def finish_descriptors(bits: np.ndarray, weights: Weights) -> np.ndarray:
    """Turn packed test results into descriptors."""
    count = len(weights.boxes)
    matrix = weights.gains if weights.projection is None else weights.projection
    if matrix is None:
        return np.ascontiguousarray(bits[:, : count // 8])
    signs = np.unpackbits(bits, axis=1, count=count).astype(np.float32) * 2 - 1
    return signs * matrix if matrix.ndim == 1 else signs @ matrix
