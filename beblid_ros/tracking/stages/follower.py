"""The stage that carries tracks into a frame by patch alignment, before anything is detected."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache

import numpy as np

from beblid_ros.features.detector import NO_KEYPOINTS, NO_MASK
from beblid_ros.features.guided import Features
from beblid_ros.features.matcher import match_all
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.team import parts_for, run_shared
from beblid_ros.kernels.tracking import follow, motion, rows, tracks
from beblid_ros.settings.front_end import FrontEndSettings, MatcherSettings
from beblid_ros.tracking.budget import Allowance
from beblid_ros.tracking.continuity import Step
from beblid_ros.tracking.stages.extractor import Extractor
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.steering import GyroSteering, steer_by_turn
from beblid_ros.tracking.track_table import STILL, Rows, TrackTable

# The level from which pilots are searched for, in an image with this diagonal or less. It reaches about 30 pixels.
_PILOT_LEVEL, _USUAL_DIAGONAL = 9, 900
# With a smaller share of the pilots found, the camera has jumped.
_LEAST_PILOT_SHARE = 0.25
# So may the rest of the view, if less than this share is found, and under this share of those moves this many pixels.
_USUAL_PILOT_SHARE, _MOVING_SHARE, _STILL_PIXELS = 0.7, 0.15, 3.0
_SEED_MATCHING, _FEWEST_SEEDS = MatcherSettings(ratio=0.8), 8
_TRACKS_PER_PART, _PILOTS_PER_PART = 64, 16
_NO_ROWS = Rows(np.empty(0, np.int64), NO_KEYPOINTS)


@lru_cache(maxsize=16)
def _pilot_level(shape: tuple[int, ...]) -> int:
    return _PILOT_LEVEL + max(round(math.log(math.hypot(*shape) / _USUAL_DIAGONAL, LEVEL_RATIO)), 0)


class Follower:
    """One track in each cell, its pilot, is searched for from a coarse level. The others start from the pilots' motion.

    When the pilots fail, a few descriptor matches give them a new start.
    """

    def __init__(self, table: TrackTable) -> None:
        self._table, self.steering = table, GyroSteering()

    def follow(
        self, images: Images, step: Step, extractor: Extractor, settings: FrontEndSettings, effort: Allowance
    ) -> Rows:
        """Return the tracks that are found, oldest first, with their keypoints in this frame."""
        camera = images.setup.camera
        if not (camera and self.steering.has_gyro):
            return self._follow(images, step.pace, None, extractor, settings, effort)
        found = self._follow(images, step.pace, self.steering.foresee(step, camera.fx), extractor, settings, effort)
        self.steering.learn(step, self._table.motion if len(found.slots) > _FEWEST_SEEDS else None, camera)
        return found

    def _follow(
        self,
        images: Images,
        pace: float,
        turn: np.ndarray | None,
        extractor: Extractor,
        settings: FrontEndSettings,
        effort: Allowance,
    ) -> Rows:
        table = self._table
        pilots, usual_misfit = motion.begin_frame(table.tracks, table.live, table.grid, pace)
        if not (settings.align and settings.guided and len(pilots)):
            table.motion = STILL
            return _NO_ROWS
        if turn is not None and images.setup.camera:
            steer_by_turn(table.tracks, images.setup.camera, turn)
            table.motion = table.motion._replace(gain=table.motion.gain * cmath.exp(-1j * turn[2]))
        extractor.prepare(images)
        if images.left.repeats(images.last):
            return self._stand(images, effort)
        found, jumped = self._fly(images, pilots, jumped=False), False
        if found < max(_LEAST_PILOT_SHARE * len(pilots), 1) and self._start_from(extractor.seeds(images, settings)):
            found, jumped = self._fly(images, pilots, jumped=True), True
        if not found and len(pilots) > _FEWEST_SEEDS:
            return _NO_ROWS
        self.align(images, motion.unfound(table.tracks, table.grid, True), jumped, usual_misfit=usual_misfit)
        if not jumped and found < _USUAL_PILOT_SHARE * len(pilots) and self._stands_still():
            self._follow_the_rest(images, extractor.seeds(images, settings))
        return self._found(images, effort, reorient=settings.detector == "native")

    def _stand(self, images: Images, effort: Allowance) -> Rows:
        """In a repeated image, every row stays exactly as it was. That is how the odometry tells."""
        table = self._table
        motion.begin_frame(table.tracks, table.live, table.grid, 0.0)
        table.tracks["found"][table.live], table.motion = True, STILL
        return self._found(images, effort, reorient=False)

    def _found(self, images: Images, effort: Allowance, reorient: bool) -> Rows:
        table, mask = self._table, NO_MASK if images.mask is None else images.mask
        found_rows = rows.followed(
            table.tracks,
            table.live,
            images.left.buffers,
            mask,
            effort.finest_level,
            table.motion.gain,
            reorient,
            table.failures,
        )
        return Rows(*found_rows)

    def align(
        self, images: Images, slots: np.ndarray, jumped: bool, coarsest: int = 0, usual_misfit: float = 1.0
    ) -> None:
        """Look for tracks where their flow puts them. With a `coarsest` level, search from there first."""
        table, pyramids = self._table, (images.last.buffers, images.left.buffers)
        # Zoom differs with depth, so each track knows its own, except after a jump.
        gain = table.motion.gain if jumped else table.motion.gain / abs(table.motion.gain)
        parts = parts_for(len(slots), _PILOTS_PER_PART if coarsest else _TRACKS_PER_PART)
        run_shared(follow.follow, parts, *pyramids, table.tracks, table.patches, slots, gain, coarsest, usual_misfit)

    def _fly(self, images: Images, pilots: np.ndarray, jumped: bool) -> int:
        """Align the pilots and steer the others by them. Return how many were found, or 0 for too few to steer."""
        table = self._table
        self.align(images, pilots, jumped, _pilot_level(images.left.image.shape))
        table.motion, found = motion.steer(table.tracks, pilots, table.grid)
        return found

    def _stands_still(self) -> bool:
        live = self._table.tracks.take(self._table.live)
        moves = np.abs(live["flow_x"]) + np.abs(live["flow_y"]) > _STILL_PIXELS
        return bool(np.count_nonzero(moves & live["found"]) < _MOVING_SHARE * np.count_nonzero(live["found"]))

    def _matches_of(self, seeds: Features) -> np.ndarray:
        assert self._table.features is not None
        return match_all(seeds.words.view(np.uint8), self._table.features.words.view(np.uint8), _SEED_MATCHING)

    def _follow_the_rest(self, images: Images, seeds: Features) -> None:
        """What travels with the camera is always found, and would hide that the world has jumped."""
        table, matches = self._table, self._matches_of(seeds)
        is_lost = ~table.tracks["found"][table.live]
        matches, lost = matches[is_lost[matches["train"]]], table.live[is_lost]
        if len(matches) < _FEWEST_SEEDS:
            return
        voters, standing = table.live[matches["train"]], table.motion
        tracks.aim(table.tracks, voters, seeds.keypoints, matches["query"].astype(np.int64))
        table.motion, _ = motion.steer(table.tracks, voters, table.grid)
        tracks.start_over(table.tracks, lost)
        self.align(images, lost, jumped=True)
        table.motion = standing

    def _start_from(self, seeds: Features) -> bool:
        """Let the seeds' matches say where every track went, if there are enough."""
        table, matches = self._table, self._matches_of(seeds)
        if len(matches) < _FEWEST_SEEDS:
            return False
        voters = table.live[matches["train"]]
        motion.begin_frame(table.tracks, table.live, table.grid, 0.0)
        tracks.aim(table.tracks, voters, seeds.keypoints, matches["query"].astype(np.int64))
        table.motion, _ = motion.steer(table.tracks, voters, table.grid)
        tracks.start_over(table.tracks, table.live)
        return True
