"""Matching pairs of patches, cut exactly as the describer cuts them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from beblid_ros.features.describer import sample_patches
from beblid_ros.features.detector import Detector
from beblid_ros.features.keypoints import checked_columns, positions
from beblid_ros.features.pyramid import scratch_pyramid
from beblid_ros.features.weights import PatchShape
from beblid_ros.kernels.layouts import KEYPOINT_SIZE
from beblid_ros.training.views import Transfer, ViewPair

# How far two detections may disagree and still be one point.
_MAX_PIXELS, _MAX_DEGREES, _MAX_LOG_SCALE = 3.0, 25.0, 0.25
_PIXELS_PER_KEYPOINT = 200


@dataclasses.dataclass(frozen=True)
class Pairs:
    """`patches` is uint8 (N, 2, cells). Pairs of one `scene` at one `position` show the same point."""

    patches: np.ndarray
    scene: np.ndarray
    position: np.ndarray

    def __len__(self) -> int:
        return len(self.patches)

    @staticmethod
    def of_one_scene(first: np.ndarray, second: np.ndarray, position: np.ndarray) -> Pairs:
        return Pairs(np.stack([first, second], 1), np.zeros(len(first), np.int32), np.rint(position).astype(np.int32))

    @staticmethod
    def join(parts: Sequence[Pairs], one_scene: bool = False) -> Pairs:
        firsts = np.cumsum([0] + [0 if one_scene else part.scene.max(initial=0) + 1 for part in parts])
        return Pairs(
            np.concatenate([part.patches for part in parts]),
            np.concatenate([part.scene + first for part, first in zip(parts, firsts)]).astype(np.int32),
            np.concatenate([part.position for part in parts]),
        )


def cut_patches(image: np.ndarray, keypoints: np.ndarray, shape: PatchShape) -> np.ndarray:
    padded = sample_patches(scratch_pyramid(image), checked_columns(keypoints)[0], shape)
    return padded.reshape(-1, shape.grid + 1, shape.grid + 1)[:, 1:, 1:].astype(np.uint8).reshape(-1, shape.grid**2)


def resample_patches(squares: np.ndarray, shape: PatchShape) -> np.ndarray:
    """Cut patches from ready-made squares, (N, side, side), each of which is one patch wide."""
    side, parts = squares.shape[1], [np.empty((0, shape.grid**2), np.uint8)]
    for start in range(0, len(squares), 256):
        column = squares[start : start + 256].reshape(-1, side)
        keypoints = np.array([((side - 1) / 2, top + (side - 1) / 2, side, 0) for top in range(0, len(column), side)])
        parts.append(cut_patches(column, keypoints, shape._replace(scale_factor=1.0)))
    return np.concatenate(parts)


def correspond(first: np.ndarray, second: np.ndarray, transfer: Transfer) -> tuple[np.ndarray, np.ndarray]:
    """Pair keypoints that were detected apart in two views, so that pairs carry the detector's errors."""
    if not len(first) or not len(second):
        return np.empty(0, int), np.empty(0, int)
    points = positions(first).astype(np.float64)
    mapped = transfer(points)
    along_x, along_y = ((transfer(points + step) - transfer(points - step)) / 6 for step in ((3, 0), (0, 3)))
    zoom = np.sqrt(np.abs(along_x[:, 0] * along_y[:, 1] - along_x[:, 1] * along_y[:, 0])) + 1e-9
    radians = np.radians(first["angle"])[:, None]
    heading = along_x * np.cos(radians) + along_y * np.sin(radians)
    # Candidates come from a strip of rows first, which spares a full table of distances.
    reach = np.maximum(_MAX_PIXELS, 1.5 * first["size"] * zoom / KEYPOINT_SIZE)
    order = np.argsort(second["y"], kind="stable")
    low, high = (np.searchsorted(second["y"][order], mapped[:, 1] + sign * reach) for sign in (-1, 1))
    a = np.repeat(np.arange(len(first)), high - low)
    b = order[np.arange(len(a)) - np.repeat(np.cumsum(high - low) - high, high - low)]
    turn = (second["angle"][b] - np.degrees(np.arctan2(heading[a, 1], heading[a, 0])) + 180) % 360 - 180
    errors = np.stack([
        np.linalg.norm(positions(second)[b] - mapped[a], axis=1) / reach[a],
        np.where(first["angle"][a] < 0, 0, np.abs(turn)) / _MAX_DEGREES,
        np.abs(np.log(second["size"][b] / (first["size"] * zoom)[a])) / _MAX_LOG_SCALE,
    ])  # fmt: skip
    close = np.flatnonzero((errors < 1).all(0))
    close = close[np.argsort((errors[:, close] ** 2).sum(0), kind="stable")]
    best = close[np.unique(a[close], return_index=True)[1]]
    return a[best], b[best]


def pairs_from_views(views: ViewPair, detector: str, shape: PatchShape) -> Pairs:
    count = int(np.clip(views.first.size // _PIXELS_PER_KEYPOINT, 1, 2000))
    # Not the defaults, which may change: a recipe or a checkpoint must always give the same pairs.
    finder = Detector(count, detector=detector, threshold=7, spread=0.3, separation=0)
    first, second = finder.detect(views.first), finder.detect(views.second)
    a, b = correspond(first, second, views.transfer)
    return Pairs.of_one_scene(
        cut_patches(views.first, first[a], shape),
        cut_patches(views.second, second[b], shape),
        positions(first)[a],
    )
