"""The stages that add new keypoints where tracks are missing, and describe every row."""

from __future__ import annotations

import numpy as np

from beblid_ros.features.describer import PyramidDescriber
from beblid_ros.features.detector import NO_KEYPOINTS, find_keypoints, level_quotas
from beblid_ros.features.guided import Features
from beblid_ros.features.keypoints import as_columns
from beblid_ros.features.weights import load_weights
from beblid_ros.kernels.layouts import Among
from beblid_ros.kernels.tracking.rows import ALL_LEVELS, refill
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.threads import get_threads
from beblid_ros.tracking.budget import Allowance
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.track_table import TrackTable

# With less than this share of the last frame's features followed, or this many times as many wanted, every level is
# searched.
_LEAST_SHARE, _MUCH_MORE = 0.5, 1.3
# Even with no track lost, this share of the features is looked for now and then, in case an empty part of the view
# has gained texture.
_TURNOVER, _FRAMES_BETWEEN_TURNOVERS = 0.04, 2
# In batches, a search waits until this share of the features is missing, or for this many frames.
_BATCH, _LONGEST_WAIT = 0.08, 8
_SEEDS, _SEED_LEVEL = 200, 3


class Extractor:
    def __init__(self, weights: str, table: TrackTable) -> None:
        self._describer, self._table = PyramidDescriber(load_weights(weights)), table
        self.fingerprint = self._describer.fingerprint
        self._frames = self._group = self._last_count = self._last_wanted = 0

    def prepare(self, images: Images) -> None:
        """Give spare threads what describing will need."""
        if get_threads() > 1:
            self._describer.prepare(images.left)

    def detect(self, images: Images, tracked: np.ndarray, settings: FrontEndSettings, effort: Allowance) -> np.ndarray:
        """Return new keypoints, to bring the `tracked` ones up to the allowance."""
        self.prepare(images)
        wanted, among = effort.features, Among(tracked, self._table.failures)
        quotas = level_quotas(settings, wanted, images.left.image.shape, effort.finest_level)
        self._frames = self._frames + 1 if len(tracked) else 0
        if len(tracked):
            quotas = self._refill(quotas, tracked, wanted, self._missing(wanted - len(tracked), effort, settings))
        fresh = find_keypoints(images.left, settings, images.mask, quotas, among) if len(quotas) else NO_KEYPOINTS
        self._last_count, self._last_wanted = len(tracked) + len(fresh), wanted
        return fresh

    def _missing(self, short: int, effort: Allowance, settings: FrontEndSettings) -> int:
        """Return how many keypoints to look for now. A search costs much the same for few as for many."""
        if effort.in_batches:
            if short < _BATCH * effort.features and self._frames < _LONGEST_WAIT:
                return 0
            self._frames = 0
        if settings.spread and self._frames % _FRAMES_BETWEEN_TURNOVERS == 0:
            return max(short, round(_TURNOVER * effort.features), 1)
        return short

    def _refill(self, quotas: np.ndarray, tracked: np.ndarray, wanted: int, missing: int) -> np.ndarray:
        """Share what is missing among the levels that are searched this time, by how far each falls short."""
        if missing <= 0:
            return quotas[:0]
        shares = np.empty_like(quotas)
        if len(tracked) >= _LEAST_SHARE * self._last_count and wanted < _MUCH_MORE * self._last_wanted:
            self._group = refill(tracked, quotas, missing, self._group, shares)
        else:
            refill(tracked, quotas, missing, ALL_LEVELS, shares)
        return shares

    def describe(self, images: Images, keypoints: np.ndarray) -> Features:
        return Features.of(keypoints, self._describer.describe(images.left, as_columns(keypoints)))

    def seeds(self, images: Images, settings: FrontEndSettings) -> Features:
        """Return a few features from the coarse levels, which are quick to search."""
        quotas = level_quotas(settings, _SEEDS, images.left.image.shape, _SEED_LEVEL)
        return self.describe(images, find_keypoints(images.left, settings, images.mask, quotas))
