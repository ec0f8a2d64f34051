"""The stage that finds what travels with the camera, such as the robot's body or dirt, and masks it.

Such a track stands still where the other tracks' motion says that it should move. But so does the whole world while
something large passes a camera at rest. What tells them apart is that the world lies behind and around what passes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.keypoints import positions
from beblid_ros.geometry.camera import Camera, central_focal_length
from beblid_ros.geometry.flow import fit_flow, moved_rays
from beblid_ros.kernels.layouts import FREE
from beblid_ros.kernels.tracking.reference import REFERENCE_DTYPE, count_ways, refer
from beblid_ros.settings.front_end import FrontEndSettings
from beblid_ros.tracking.findings import Finding, Schedule
from beblid_ros.tracking.learnt_mask import LearntMask
from beblid_ros.tracking.stages.depth import Depths
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.track_table import Rows, TrackTable

# Since the reference frame, a track stands within the first of these pixels, and has moved beyond the second.
_STILL_PIXELS, _MOVED_PIXELS = 1.0, 3.0
# Fewer moving tracks show no motion, and more are not needed. Their median miss is under this share of their way.
_FEWEST_MOVERS, _MOST_MOVERS, _RIGID_SHARE = 12, 120, 0.25
# No robot's own body reaches further, in metres.
_REACH = 3.0
# Tracks surround another within this share of the image's diagonal, and their extent is counted in such cells.
_NEARBY = 0.1
_STRAY_SHARE = 0.2
# Fewer fixed tracks than this, and this share of the moving ones, are outliers like any other until a part is known.
_FEWEST_FIXED, _FIXED_SHARE = 5, 0.02
# A lost track has stood still if these pixels around it have changed by under this share of what a move would do.
_PATCH, _UNCHANGED_SHARE = np.mgrid[-4:5:2, -4:5:2].reshape(2, -1), 0.3
# A depth camera sees the scene behind dirt. Where this share of the still tracks change their depth by this share, they
# are on the lens. Fewer do so on the edges of any scene.
_FLOATING_SHARE, _DEPTH_CHANGE = 0.4, 0.08


class _Tracks(NamedTuple):
    """Pixels in the reference frame and now, and the inverse depths then, or NaN."""

    before: np.ndarray
    after: np.ndarray
    inverse_depths: np.ndarray

    def take(self, rows: np.ndarray) -> _Tracks:
        return _Tracks(*(column[rows] for column in self))


def _surrounded(pixels: np.ndarray, others: np.ndarray, reach: float) -> np.ndarray:
    """Say of each pixel whether there are others near it in two opposite quadrants."""
    right, down = (others[:, axis] - pixels[:, axis, None] for axis in (0, 1))
    quadrants = (np.abs(right) + np.abs(down) < reach) << 2 * (right > 0) + (down > 0)
    found = np.bitwise_or.reduce(quadrants, 1)
    return (found & 9 == 9) | (found & 6 == 6)


def _unchanged(images: Images, pixels: np.ndarray) -> np.ndarray:
    """Say of each pixel whether the last image and this one look alike around it."""
    height, width = images.left.image.shape
    x, y = (
        np.clip(pixels[:, axis, None] + 0.5 + _PATCH[axis], 0, side - 1).astype(int)
        for axis, side in enumerate((width, height))
    )
    before, after = (pyramid.base[y, x].astype(np.float32) for pyramid in (images.last, images.left))
    # An edge that slides along itself stays much the same, so the change must be small against its weaker direction.
    square = before.reshape(-1, 5, 5)
    down, across = square[:, 1:, 1:] - square[:, :-1, 1:], square[:, 1:, 1:] - square[:, 1:, :-1]
    xx, xy, yy = ((a * b).mean((1, 2)) for a, b in ((across, across), (across, down), (down, down)))
    return (after - before).var(1) < _UNCHANGED_SHARE * ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy))


def _extent(pixels: np.ndarray, cell: float) -> int:
    return len(np.unique((pixels // cell) @ (1, 1000)))


def _fixed(stills: _Tracks, movers: _Tracks, camera: Camera, reach: float, is_turning: bool) -> np.ndarray:
    """Say of each still track whether it travels with the camera."""
    none, pixel = np.zeros(len(stills.before), bool), 1 / central_focal_length(camera)
    ranged = np.flatnonzero(np.isfinite(movers.inverse_depths))
    if not (has_depths := len(ranged) >= _FEWEST_MOVERS) and not is_turning:
        return none
    chosen = movers.take(ranged) if has_depths else movers._replace(inverse_depths=np.ones(len(movers.before)))
    chosen = chosen.take(np.arange(0, len(chosen.before), len(chosen.before) // _MOST_MOVERS + 1))
    before, after, rays = (np.nan_to_num(camera.normalize(p)) for p in (chosen.before, chosen.after, stills.before))
    motion, misses = fit_flow(before, after, chosen.inverse_depths, 0.3 * pixel)
    miss, usual = float(np.median(misses)), float(np.median(chosen.inverse_depths))
    if not miss < _RIGID_SHARE * np.median(np.hypot(*(after - before).T)):
        return none

    def should_move(inverse_depths: np.ndarray) -> np.ndarray:
        return np.hypot(*(moved_rays(rays, inverse_depths, motion) - rays).T) > 0.7 * _MOVED_PIXELS * pixel + 3 * miss

    inside = _surrounded(stills.before, movers.before, reach)
    if not has_depths:
        return should_move(1.0 + none)
    own, is_known = stills.inverse_depths, np.isfinite(stills.inverse_depths)
    odd = should_move(np.where(is_known, own, usual))
    # Without a depth, a track may be far away: in the open, or beside others that are.
    far = stills.before[is_known & ~odd]
    is_alone = ~(np.abs(stills.before[:, None] - far).sum(2) < reach).any(1)
    odd &= is_known | should_move(0.0 + none) | (inside & is_alone & should_move(0.25 * usual + none))
    in_the_open = odd & ~inside
    behind, *others = map(np.count_nonzero, (in_the_open & (own < max(usual, 1 / _REACH)), in_the_open, odd & inside))
    # A few are always mismatched, as along a body's outline.
    is_world = behind < 3 + _STRAY_SHARE * others[0] + others[1]
    is_wide = 2 * _extent(movers.before, reach) >= _extent(stills.before[in_the_open], reach)
    return odd if is_turning or (is_world and is_wide) else none


class FixedParts:
    """`masked` is what has been learnt, on a coarse grid over the image, or None."""

    def __init__(self, table: TrackTable) -> None:
        self._table, self._mask, self._schedule = table, LearntMask((0, 0)), Schedule(longest_gap=16)
        self._depth_schedule = Schedule(longest_gap=8)
        self._reference, self._is_due = np.empty(0, REFERENCE_DTYPE), False

    @property
    def masked(self) -> np.ndarray | None:
        return self._mask.cells

    @property
    def are_suspected(self) -> bool:
        return not self._mask.is_clean

    @property
    def finding(self) -> Finding | None:
        return self._mask.finding

    def with_mask(self, images: Images, settings: FrontEndSettings) -> Images:
        shape = images.left.image.shape if settings.learn_mask and images.setup.camera else (0, 0)
        if shape != self._mask.shape:
            self._mask = LearntMask(shape)
        if (learnt := self._mask.allowed) is None:
            return images._replace(mask=images.setup.mask) if images.mask is not images.setup.mask else images
        return images._replace(mask=learnt if images.setup.mask is None else cv2.min(learnt, images.setup.mask))

    def without(
        self, images: Images, followed: Rows, settings: FrontEndSettings, is_turning: bool
    ) -> tuple[Rows, Images]:
        """End the tracks that are found to be fixed. Return the others, and the images with the new mask."""
        self._is_due = self._mask.shape != (0, 0)
        if not (self._is_due and images.setup.camera and len(self._reference) == len(self._table.tracks)):
            return followed, images
        slots, table = followed.slots, self._table
        old, still, moving = count_ways(table.tracks, *followed, self._reference, _STILL_PIXELS, _MOVED_PIXELS)
        if moving < max(_FEWEST_MOVERS, (old - still) / 2):
            self._is_due = 2 * old <= len(slots)
            return followed, images
        if not (self._schedule.due() or self._mask.cells is not None or 5 * still > moving):
            return followed, images
        tracks, ways = self._since_reference(slots, positions(followed.keypoints))
        fixed, is_moving = slots[:0], ways > _MOVED_PIXELS
        fewest = 1 if self._mask.finding else _FEWEST_FIXED + _FIXED_SHARE * moving
        # The tracker steers by the majority, and so may have lost all that stands still.
        lost = table.live[~table.tracks["found"][table.live]]
        pixels = self._pixels(lost)
        candidates = np.concatenate([slots[ways < _STILL_PIXELS], lost[_unchanged(images, pixels)]])
        stills, ways = self._since_reference(candidates, self._pixels(candidates))
        if len(rows := np.flatnonzero(~(ways >= _STILL_PIXELS))) >= fewest:
            stills = stills._replace(before=stills.after).take(rows)
            reach = _NEARBY * math.hypot(*self._mask.shape)
            fixed = candidates[rows[_fixed(stills, tracks.take(is_moving), images.setup.camera, reach, is_turning)]]
        fixed = fixed if len(fixed) >= fewest else fixed[:0]
        self._mask.update(self._pixels(fixed), table.tracks["size"][fixed], tracks.after[is_moving])
        if len(fixed):
            table.tracks["missed"][fixed], table.tracks["found"][fixed] = FREE, False
            kept = table.tracks["found"][slots]
            followed = Rows(slots[kept], followed.keypoints[kept])
        return followed, self.with_mask(images, settings)

    def _pixels(self, slots: np.ndarray) -> np.ndarray:
        """Return where these tracks were in the last frame."""
        return np.array([self._table.tracks[axis][slots] for axis in "xy"]).T

    def _since_reference(self, slots: np.ndarray, pixels: np.ndarray) -> tuple[_Tracks, np.ndarray]:
        """Return the tracks that are now at these pixels, and how far each has come. A newer one has NaN."""
        then = self._reference.take(slots)
        before = np.where(then["id"] == self._table.tracks["id"][slots], [then["x"], then["y"]], np.nan).T
        inverse_depths = np.where(np.isnan(before[:, 0]), np.nan, then["inverse_depth"])
        return _Tracks(before, pixels, inverse_depths), np.hypot(*(pixels - before).T)

    def note(self, images: Images, keypoints: np.ndarray, depths: Depths) -> None:
        """Take a finished frame. It becomes the reference if the last one has served."""
        table, is_stale = self._table, len(self._reference) != len(self._table.tracks)
        if self._mask.shape == (0, 0):
            return
        if images.depth is not None and not is_stale and self._depth_schedule.due():
            self._mask_floating(keypoints, depths.points[:, 2])
        if self._is_due or is_stale:
            self._reference = np.empty(len(table.tracks), REFERENCE_DTYPE) if is_stale else self._reference
            refer(table.tracks, table.live, depths.points, depths.right_pixels, self._reference)

    def _mask_floating(self, keypoints: np.ndarray, depths: np.ndarray) -> None:
        tracks, ways = self._since_reference(self._table.live, positions(keypoints))
        changes = np.abs(tracks.inverse_depths * depths - 1)
        still = (ways < _STILL_PIXELS) & (changes >= 0)
        if np.count_nonzero(still & (changes > _DEPTH_CHANGE)) > _FEWEST_MOVERS + _FLOATING_SHARE * np.count_nonzero(
            still
        ):
            self._mask.update(tracks.after[still], keypoints["size"][still], tracks.after[:0])
            self._depth_schedule.hurry()
