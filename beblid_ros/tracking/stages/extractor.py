"""The stages that add new keypoints where tracks are missing, and describe every row."""

from __future__ import annotations

import numpy as np

from beblid_ros.features.describer import PyramidDescriber
from beblid_ros.features.detector import find_keypoints, level_quotas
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

# With less than this share of the last frame's features followed, every level is searched.
_LEAST_SHARE = 0.5
# Even with no track lost, this share of the features is looked for now and then, in case an empty part of the view
# has gained texture.
_TURNOVER, _FRAMES_BETWEEN_TURNOVERS = 0.04, 2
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
            quotas = self._refill(quotas, tracked, wanted, bool(settings.spread))
        fresh = find_keypoints(images.left, settings, images.mask, quotas, among)
        self._last_count, self._last_wanted = len(tracked) + len(fresh), wanted
        return fresh

    def _refill(self, quotas: np.ndarray, tracked: np.ndarray, wanted: int, turnover: bool) -> np.ndarray:
        """Share what is missing among the levels that are searched this time, by how far each falls short."""
        missing = wanted - len(tracked)
        if turnover and self._frames % _FRAMES_BETWEEN_TURNOVERS == 0:
            missing = max(missing, round(_TURNOVER * wanted), 1)
        if missing <= 0:
            return quotas[:0]
        shares = np.empty_like(quotas)
        if len(tracked) >= _LEAST_SHARE * self._last_count and wanted == self._last_wanted:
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
