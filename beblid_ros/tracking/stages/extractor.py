"""The stages that add new keypoints where tracks are missing, and describe every row."""

from __future__ import annotations

import itertools
import math
from functools import partial

import numpy as np

from beblid_ros.features.describer import PyramidDescriber
from beblid_ros.features.detector import NO_KEYPOINTS, find_keypoints, level_quotas
from beblid_ros.features.guided import Features
from beblid_ros.features.keypoints import as_columns
from beblid_ros.features.weights import load_weights
from beblid_ros.kernels.tracking.rows import level_counts
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.tracking.budget import Allowance
from beblid_ros.tracking.stages.images import Images

# While tracks last, a frame searches one of three groups of levels, which have about as many pixels each.
_GROUP_OF_LEVEL = (0, 1, 2, 2, 1) + (2,) * 11
# With less than this share of the last frame's features followed, every level is searched.
_LEAST_SHARE = 0.5
# Even with no track lost, this share of the features is looked for now and then, in case an empty part of the view
# has gained texture.
_TURNOVER, _FRAMES_BETWEEN_TURNOVERS = 0.04, 2
_SEEDS, _SEED_LEVEL = 200, 3


class Extractor:
    def __init__(self, weights: str) -> None:
        self._describer = PyramidDescriber(load_weights(weights))
        self.fingerprint = self._describer.fingerprint
        self._frames = self._group = self._last_count = self._last_wanted = 0

    def detect(self, images: Images, tracked: np.ndarray, settings: FrontEndSettings, effort: Allowance) -> np.ndarray:
        """Return new keypoints, to bring the `tracked` ones up to the allowance."""
        wanted = effort.features
        quotas = level_quotas(settings, wanted, images.left.image.shape, effort.finest_level)
        self._frames = self._frames + 1 if len(tracked) else 0
        if len(tracked):
            quotas = self._refill(quotas, tracked, wanted, bool(settings.spread))
        prepare = partial(self._describer.prepare, images.left)
        fresh = find_keypoints(images.left, settings, images.setup.mask, quotas, tracked, [prepare])
        self._last_count, self._last_wanted = len(tracked) + len(fresh), wanted
        return fresh

    def _refill(self, quotas: np.ndarray, tracked: np.ndarray, wanted: int, turnover: bool) -> np.ndarray:
        """Share what is missing among the levels that are searched this time, by how far each falls short."""
        missing = wanted - len(tracked)
        if turnover and self._frames % _FRAMES_BETWEEN_TURNOVERS == 0:
            missing = max(missing, round(_TURNOVER * wanted), 1)
        if missing <= 0:
            return quotas[:0]
        # A level that is at its quota still gets a little, in case the others have no corners.
        needs = [
            max(quota - count, quota / 16)
            for quota, count in zip(quotas.tolist(), level_counts(tracked, len(quotas)).tolist())
        ]
        if len(tracked) >= _LEAST_SHARE * self._last_count and wanted == self._last_wanted:
            for _ in range(3):
                self._group = (self._group + 1) % 3
                in_group = [need * (group == self._group) for need, group in zip(needs, _GROUP_OF_LEVEL)]
                if any(in_group):
                    needs = in_group
                    break
        share = missing / (sum(needs) + 1e-6)
        ends = [math.ceil(need * share) for need in itertools.accumulate(needs)]
        return np.array([end - start for start, end in zip([0, *ends], ends)], np.int64)

    def describe(self, images: Images, keypoints: np.ndarray) -> Features:
        return Features.of(keypoints, self._describer.describe(images.left, as_columns(keypoints)))

    def seeds(self, images: Images, settings: FrontEndSettings) -> Features:
        """Return a few features from the coarse levels, which are quick to search."""
        quotas = level_quotas(settings, _SEEDS, images.left.image.shape, _SEED_LEVEL)
        return self.describe(images, find_keypoints(images.left, settings, images.setup.mask, quotas, NO_KEYPOINTS))
