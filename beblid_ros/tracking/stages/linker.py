"""The stage where descriptors decide: they confirm the tracks that were followed, and find those that were not."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.features.detector import NO_MASK
from beblid_ros.features.guided import Features, distance_limit, match_frames, match_windows
from beblid_ros.features.matcher import match_all
from beblid_ros.kernels.layouts import MATCH_DTYPE, NO_TRACK
from beblid_ros.kernels.tracking import motion, rows, tracks
from beblid_ros.settings.front_end import FrontEndSettings, MatcherSettings
from beblid_ros.tracking.stages.extractor import Extractor
from beblid_ros.tracking.stages.follower import Follower
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.track_table import TrackTable

_REVIVAL = MatcherSettings(ratio=0.7)
# With less than this share of the last frame's tracks followed, the rest are matched wherever they may be.
_LEAST_SHARE = 0.3
# With less than this share of the rows followed, something has come into view, perhaps from behind an occluder.
_USUAL_SHARE = 0.6


class _Links(NamedTuple):
    """Rows, and the slot of the track that each one's descriptor matches."""

    rows: np.ndarray
    slots: np.ndarray


class Linker:
    def __init__(self, table: TrackTable, follower: Follower) -> None:
        self._table, self._follower = table, follower

    def link(
        self, images: Images, features: Features, slots: np.ndarray, extractor: Extractor, settings: FrontEndSettings
    ) -> np.ndarray:
        """Settle the rows' `slots`, and return the matches to the last frame. A row that finds its track may move."""
        table, last = self._table, self._table.features
        if last is None:
            return np.empty(0, MATCH_DTYPE)
        confirmed = tracks.confirm(table.tracks, table.words, slots, features.words)
        jumped = confirmed <= _LEAST_SHARE * len(table.live)
        if jumped or confirmed < _USUAL_SHARE * len(slots):
            followed, steered = slots != NO_TRACK, 1
            if jumped:
                self._adopt(features, slots, self._match_last_frame(images, features, slots, last, settings))
                table.motion, steered = motion.steer(table.tracks, slots[slots != NO_TRACK], table.grid)
            self._adopt(features, slots, self._match_missed(features, slots, bool(steered)))
            adopted = np.flatnonzero((slots != NO_TRACK) & ~followed)
            if settings.align and len(adopted):
                sharp = self._sharpen(images, features, _Links(adopted, slots[adopted]), extractor, jumped)
                # A descriptor alone is enough only where the view has changed too much for patches.
                if not jumped or 2 * len(sharp) > len(adopted):
                    slots[np.setdiff1d(adopted, sharp, assume_unique=True)] = NO_TRACK
        matches = tracks.matches_of(table.tracks, table.words, slots, features.words)
        if features.descriptors.dtype != np.uint8:
            apart = features.descriptors[matches["query"]] - table.descriptors[matches["train"]]
            matches["distance"] = np.linalg.norm(apart, axis=1)
        if settings.max_distance:
            far = matches["distance"] > settings.max_distance
            slots[matches["query"][far]], matches = NO_TRACK, matches[~far]
        return matches

    def _match_last_frame(
        self, images: Images, features: Features, slots: np.ndarray, last: Features, settings: FrontEndSettings
    ) -> _Links:
        """Match the rows without a track to the last frame's rows whose track was not found."""
        table, diagonal = self._table, math.hypot(*images.left.image.shape)
        free, lost = np.flatnonzero(slots == NO_TRACK), np.flatnonzero(~table.tracks["found"][table.live])
        matches = match_frames(features.take(free), last.take(lost), diagonal, settings, settings.guided)
        # A track never forks, even without a cross-check: its nearest row wins.
        matches = matches[np.argsort(matches["distance"], kind="stable")]
        matches = matches[np.sort(np.unique(matches["train"], return_index=True)[1])]
        return _Links(free[matches["query"]], table.live[lost[matches["train"]]])

    def _match_missed(self, features: Features, slots: np.ndarray, steered: bool) -> _Links:
        """Match the tracks of earlier frames to the rows without a track: nearby, if the view's motion is known."""
        table = self._table
        lost = motion.unfound(table.tracks, table.grid, False)
        lost = lost[table.tracks["missed"][lost] > 0]
        if steered:
            windows, locations = tracks.search_windows(table.tracks, lost, slots, features.keypoints)
            matches = match_windows(table.words[lost], windows, features.words, locations, _REVIVAL)
        else:
            matches = match_all(table.words[lost].view(np.uint8), features.words.view(np.uint8), _REVIVAL)
            matches = matches[
                (slots[matches["train"]] == NO_TRACK) & (matches["distance"] <= distance_limit(table.words))
            ]
        return _Links(matches["train"].astype(np.int64), lost[matches["query"]])

    def _adopt(self, features: Features, slots: np.ndarray, links: _Links) -> None:
        slots[links.rows] = links.slots
        tracks.aim(self._table.tracks, links.slots, features.keypoints, links.rows)

    def _sharpen(
        self, images: Images, features: Features, links: _Links, extractor: Extractor, jumped: bool
    ) -> np.ndarray:
        """Move each row to where its track's patch fits, if that is close by, and describe it there. Return those."""
        table = self._table
        tracks.start_over(table.tracks, links.slots)
        self._follower.align(images, links.slots, jumped)
        mask = NO_MASK if images.mask is None else images.mask
        moved = rows.move_to_tracks(table.tracks, links.slots, features.keypoints, links.rows, mask)
        again = extractor.describe(images, features.keypoints[moved])
        for column, values in zip(features, again):
            column[moved] = values
        return moved
