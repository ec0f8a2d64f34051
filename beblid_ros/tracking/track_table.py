"""The tracks that a front end's stages share: lasting ids, ages, and a short memory for those that went missing."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.detector import NO_KEYPOINTS
from beblid_ros.features.guided import Features
from beblid_ros.kernels.layouts import FREE, PATCH_BYTES, TRACK_DTYPE
from beblid_ros.kernels.tracking import rows, tracks
from beblid_ros.kernels.tracking.motion import Motion, grid_for

STILL = Motion(1 + 0j, 0j)
# The table grows by this share beyond its need, so that it seldom has to.
_HEADROOM = 1.1


class Rows(NamedTuple):
    """Keypoints, and the slot of the track that each continues, or `NO_TRACK`."""

    slots: np.ndarray
    keypoints: np.ndarray


class Tracked(NamedTuple):
    """Each row's id and age, and where each match's track was in the last frame."""

    ids: np.ndarray
    ages: np.ndarray
    train_pixels: np.ndarray


class TrackTable:
    """`tracks`, `patches` and `words` have a row for each slot.

    `features` are the last frame's, or None after a restart, and `live` holds their slots. `descriptors`
    are those of all its rows, also after `thin`. `motion` is the view's, from
    that frame to the one in hand as far as it is known, and otherwise into that frame. `failures` counts, in
    cells of the image, the new tracks that were lost at once in the last few frames.
    """

    def __init__(self) -> None:
        self._next_id = 0
        self.restart()

    def restart(self) -> None:
        """Forget all tracks. Their ids are not used again."""
        self.tracks, self.patches = np.empty(0, TRACK_DTYPE), np.empty((0, PATCH_BYTES), np.uint8)
        self.words, self.live = np.empty((0, 0), np.uint32), np.empty(0, np.int64)
        self.features: Features | None = None
        self.descriptors = np.empty((0, 0), np.uint8)
        self.motion, self.failures = STILL, np.zeros((0, 0), np.float32)

    def lay_grid(self, shape: tuple[int, ...], features: int) -> None:
        self.grid = grid_for(shape[1], shape[0], features)
        if self.failures.shape != (cells := (2 * self.grid.rows, 2 * self.grid.columns)):
            self.failures = np.zeros(cells, np.float32)

    def choose(self, followed: Rows, fresh: np.ndarray, wanted: int) -> Rows:
        """Return a frame's rows: up to `wanted` of the followed tracks and the fresh keypoints."""
        return Rows(*rows.joined(self.tracks, followed.slots, followed.keypoints, fresh, self.grid, wanted))

    def thin(self, wanted: int) -> None:
        """End the last frame's youngest tracks in the fullest cells, down to `wanted`."""
        if self.features is not None and len(self.live) > wanted:
            self.live = self.choose(Rows(self.live, self.features.keypoints), NO_KEYPOINTS, wanted).slots
            self.features = self.features.take(self.tracks["row"].take(self.live))

    def advance(
        self, features: Features, slots: np.ndarray, matches: np.ndarray, inliers: np.ndarray, patience: int
    ) -> Tracked:
        """End the outliers' tracks, start one in each row that has none, and make these rows the last frame."""
        train_pixels, needed = tracks.end_outliers(self.tracks, slots, matches, inliers)
        if len(self.tracks) <= needed:
            self._grow(round(_HEADROOM * needed) + 1 - len(self.tracks), features.words.shape[1])
        ids, ages, self._next_id = tracks.advance(
            self.tracks, self.words, slots, features.keypoints, features.words, self.grid, self.motion, patience,
            self._next_id,
        )  # fmt: skip
        self.features, self.descriptors, self.live = features, features.descriptors, slots
        return Tracked(ids, ages, train_pixels)

    def _grow(self, count: int, words: int) -> None:
        grown = np.zeros(len(self.tracks) + count, TRACK_DTYPE)
        grown["missed"], grown[: len(self.tracks)] = FREE, self.tracks
        self.tracks = grown
        self.patches = np.concatenate([self.patches, np.zeros((count, PATCH_BYTES), np.uint8)])
        self.words = np.concatenate([self.words.reshape(len(self.words), words), np.zeros((count, words), np.uint32)])
