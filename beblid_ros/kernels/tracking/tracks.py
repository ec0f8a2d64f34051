"""The table of tracks, whose upkeep as NumPy calls would cost more than the tracking.

A track keeps its slot for life. `words` holds its last descriptor, and `slots` gives each row's track, or `NO_TRACK`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import FREE, LOCATION, MATCH_DTYPE, NO_TRACK, WINDOW
from beblid_ros.kernels.matching.hamming import CHUNK_WORDS, row_distance
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.tracking.cutting import read_warp
from beblid_ros.kernels.tracking.motion import Grid, Motion, cell_of
from beblid_ros.kernels.vector import U32x8, load, prefetch, store

# As shares of the bits: how far a descriptor may move from one frame to the next, and while its track was not seen.
_NEXT_FRAME, _AFTER_A_GAP = 0.3, 0.2
# A descriptor sees four times as far as a patch. Where the patch fits closely, it may have an occluder in view.
_WITH_A_CLOSE_FIT, _CLOSE_FIT = 0.4, 0.04
# How far a lost track may have strayed from the flow around it, in pixels.
_STRAY = 12
# Slots lie in no order, so their descriptors are asked for this many rows early.
_AHEAD = 16
# The tracks of a cell: how many, the slot of the oldest, and the sum of their rates of deformation.
_CELL_DTYPE = np.dtype([("tracks", "i4"), ("oldest", "i4"), ("warp_rates", "f4", (4,))])


@kernel
def confirm(tracks: ndarray, words: ndarray, slots: ndarray, row_words: ndarray) -> int:
    """Take its track from each row whose descriptor is not that track's. Only those with a row stay `found`."""
    for slot in range(len(tracks)):
        tracks[slot].found = False
    count = 0
    for row in range(len(slots)):
        ahead = slots[min(row + _AHEAD, len(slots) - 1)]
        prefetch(words, ahead * words.shape[1])
        prefetch(words, (ahead + 1) * words.shape[1] - 1)
        if slots[row] != NO_TRACK:
            track = tracks[slots[row]]
            share = _WITH_A_CLOSE_FIT if track.misfit < _CLOSE_FIT else _AFTER_A_GAP if track.missed else _NEXT_FRAME
            limit = share * 32 * words.shape[1]
            track.found = row_distance(words, slots[row], row_words, row) <= limit
            slots[row], count = slots[row] if track.found else NO_TRACK, count + track.found
    return count


@kernel
def search_windows(tracks: ndarray, lost: ndarray, slots: ndarray, keypoints: ndarray) -> tuple[ndarray, ndarray]:
    """Return the window where each `lost` track should be, and the locations of the rows that have no track."""
    windows, locations = (
        empty((len(lost), len(WINDOW)), np.float32),
        empty((len(slots), len(LOCATION)), np.float32),
    )
    for at in range(len(lost)):
        track, window = tracks[lost[at]], windows[at]
        x, y = track.x + track.flow_x, track.y + track.flow_y
        window[WINDOW.left], window[WINDOW.right] = x - _STRAY, x + _STRAY
        window[WINDOW.top], window[WINDOW.bottom] = y - _STRAY, y + _STRAY
        window[WINDOW.octave], window[WINDOW.angle] = track.octave, track.angle
    for row in range(len(slots)):
        keypoint, location = keypoints[row], locations[row]
        location[LOCATION.x], location[LOCATION.y], location[LOCATION.angle] = keypoint.x, keypoint.y, keypoint.angle
        location[LOCATION.octave] = keypoint.octave if slots[row] == NO_TRACK else np.nan
    return windows, locations


@kernel
def aim(tracks: ndarray, slots: ndarray, keypoints: ndarray, rows: ndarray) -> None:
    """Take each track in `slots` as `found` at the keypoint in its one of `rows`."""
    for at in range(len(slots)):
        track, keypoint = tracks[slots[at]], keypoints[rows[at]]
        track.flow_x, track.flow_y, track.found = keypoint.x - track.x, keypoint.y - track.y, True
        track.stale = track.stale or track.missed == 0


@kernel
def start_over(tracks: ndarray, slots: ndarray) -> None:
    """Have tracks looked for again, with a new patch where they can get one."""
    for slot in slots:
        track = tracks[slot]
        track.tried, track.found, track.stale = False, False, track.stale or track.missed == 0


@kernel
def matches_of(tracks: ndarray, words: ndarray, slots: ndarray, row_words: ndarray) -> ndarray:
    """Return the match of each row whose track was in the last frame."""
    matches, count = empty(len(slots), MATCH_DTYPE), 0
    for row in range(len(slots)):
        if slots[row] != NO_TRACK and tracks[slots[row]].missed == 0:
            matches[count].query, matches[count].train = row, tracks[slots[row]].row
            matches[count].distance, count = row_distance(words, slots[row], row_words, row), count + 1
    return matches[:count]


@step
def _coast(tracks: ndarray, patience: int) -> None:
    """Move the tracks that have no row as they and the view were going, or end them."""
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.missed != FREE and not track.found:
            track.flow_x, track.flow_y = track.expected_x, track.expected_y
            track.x, track.y = track.x + track.flow_x, track.y + track.flow_y
            # Most points that were seen only once never return, so they get one chance.
            track.missed = track.missed + 1 if track.missed < (patience if track.age else min(patience, 1)) else FREE


@step
def _free_slot(tracks: ndarray, turn: int) -> int:
    """Return the first turn at a free slot. In a second round, missed tracks give way."""
    while (tracks[turn].missed != FREE) if turn < len(tracks) else tracks[turn - len(tracks)].found:
        turn += 1
    return turn


@kernel
def end_outliers(tracks: ndarray, slots: ndarray, matches: ndarray, inliers: ndarray) -> tuple[ndarray, int]:
    """Take their tracks from the rows of the outliers, for good. Returns where each match's track was.

    Also returns the slots needed for all tracks and the rows without one, up to two a row. Then missed tracks give way.
    """
    pixels = empty((len(matches), 2), np.float32)
    for match in range(len(matches)):
        row = matches[match].query
        track = tracks[slots[row]]
        pixels[match, 0], pixels[match, 1] = track.x, track.y
        if not inliers[match]:
            track.missed, slots[row] = FREE, NO_TRACK
    needed = 0
    for slot in range(len(tracks)):
        needed += tracks[slot].missed != FREE
    for slot in slots:
        needed += slot == NO_TRACK
    return pixels, min(needed, 2 * len(slots))


@inline
def _flow_at(track: Any, x: float, y: float) -> complex:
    """Return the flow at a position near a track's last. Its surface's rate of deformation is the flow's slope."""
    rate, x, y = read_warp(track.warp_rate), x - track.x, y - track.y
    scale = 1 / max((1 + rate.xx) * (1 + rate.yy) - rate.xy * rate.yx, 0.3)
    moved = complex((1 + rate.yy) * x - rate.xy * y, (1 + rate.xx) * y - rate.yx * x) * scale
    return complex(track.flow_x, track.flow_y) + moved - complex(x, y)


@step
def _continue(tracks: ndarray, slots: ndarray, keypoints: ndarray, grid: Grid, cells: ndarray) -> None:
    """Move the tracks that have a row there, mark those as `found`, and sum them up in `cells`."""
    for slot in range(len(tracks)):
        tracks[slot].found = False
    for row in range(len(slots) - 1, -1, -1):
        if slots[row] != NO_TRACK:
            track, keypoint = tracks[slots[row]], keypoints[row]
            flow, cell = _flow_at(track, keypoint.x, keypoint.y), cells[cell_of(grid, keypoint)]
            track.x, track.y, track.flow_x, track.flow_y = keypoint.x, keypoint.y, flow.real, flow.imag
            track.found, cell.tracks, cell.oldest = True, cell.tracks + 1, slots[row]
            for part in range(len(track.warp_rate)):
                cell.warp_rates[part] += track.warp_rate[part]


@step
def _nearest_cell(tracks: ndarray, cells: ndarray, grid: Grid, keypoint: Any) -> int:
    """Return the keypoint's cell if that has tracks, or else the neighbouring one whose oldest track is nearest."""
    best, least = cell_of(grid, keypoint), np.inf
    row, column = best // grid.columns, best % grid.columns
    for y in range(max(row - 1, 0), 0 if cells[best].tracks else min(row + 2, grid.rows)):
        for cell in range(y * grid.columns + max(column - 1, 0), y * grid.columns + min(column + 2, grid.columns)):
            other = tracks[cells[cell].oldest]
            distance = abs(other.x - keypoint.x) + abs(other.y - keypoint.y)
            if cells[cell].tracks and distance < least:
                best, least = cell, distance
    return best


@step
def _start(track: Any, keypoint: Any, cell: Any, neighbour: Any, motion: Motion) -> None:
    """A new track expects to move as the oldest in a cell does, and to deform as they all do."""
    for part in range(len(track.warp_rate)):
        track.warp_rate[part] = cell.warp_rates[part] / (cell.tracks + 0.1)
    flow = (motion.gain - 1) * complex(keypoint.x, keypoint.y) + motion.shift
    if cell.tracks:
        track.x, track.y, track.flow_x, track.flow_y = neighbour.x, neighbour.y, neighbour.flow_x, neighbour.flow_y
        flow = _flow_at(track, keypoint.x, keypoint.y)
    track.flow_x, track.flow_y, track.age, track.found, track.stale = flow.real, flow.imag, -1, True, True
    track.misfit, track.doubt, track.disparity, track.shear = 0.0, 0.0, np.nan, 0.0


@kernel
def advance(
    tracks: ndarray,
    words: ndarray,
    slots: ndarray,
    keypoints: ndarray,
    row_words: ndarray,
    grid: Grid,
    motion: Motion,
    patience: int,
    next_id: int,
) -> tuple[ndarray, ndarray, int]:
    """Finish a frame. Each row without a track starts one, which `slots` then holds.

    Returns each row's id and age, and the next free id. The table has at least as many slots as there are rows.
    """
    cells = zeros(grid.columns * grid.rows, _CELL_DTYPE)
    _continue(tracks, slots, keypoints, grid, cells)
    _coast(tracks, patience)
    ids, ages, turn = empty(len(slots), np.uint32), empty(len(slots), np.uint32), np.int64(0)
    for row in range(len(slots)):
        keypoint = keypoints[row]
        if slots[row] == NO_TRACK:
            turn = _free_slot(tracks, turn)
            slots[row] = turn % len(tracks)
            cell = cells[_nearest_cell(tracks, cells, grid, keypoint)]
            _start(tracks[slots[row]], keypoint, cell, tracks[cell.oldest], motion)
            tracks[slots[row]].id, next_id = next_id, next_id + 1
        track = tracks[slots[row]]
        track.x, track.y, track["size"], track.angle = keypoint.x, keypoint.y, keypoint["size"], keypoint.angle
        track.response, track.octave = keypoint.response, keypoint.octave
        track.age, track.missed, track.row = track.age + 1, 0, row
        ids[row], ages[row] = track.id, track.age
        for word in range(0, words.shape[1], CHUNK_WORDS):
            store(words, slots[row] * words.shape[1] + word, load(U32x8, row_words, row * words.shape[1] + word))
    return ids, ages, next_id
