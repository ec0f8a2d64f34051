"""The tracker's bookkeeping, which as NumPy calls would cost more than the matching.

A track's state is a row of id, age and frames missed. `gain` and `shift` take a pixel of this
frame to the last one, as complex numbers. Locations and windows are those of `windows`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.layouts import LOCATION, WINDOW
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import U8x32, load, store

NO_TRACK = -1
# How far a missed point may have strayed from the frame's motion, in pixels.
_REVIVAL_RADIUS = 12
_PRIORITIES = 128


@inline
def _forward(gain: complex, shift: complex) -> tuple[complex, complex, float, float]:
    """Invert a motion, and add its change of octave and of angle."""
    squared = gain.real**2 + gain.imag**2
    inverse = gain.conjugate() * (1 / squared)
    octaves = -0.5 * math.log(squared) / math.log(LEVEL_RATIO)
    return inverse, -shift * inverse, octaves, math.degrees(math.atan2(inverse.imag, inverse.real))


@inline
def _moved(
    locations: ndarray, row: int, motion: tuple[complex, complex, float, float]
) -> tuple[float, float, float, float]:
    point, angle = (
        motion[0] * complex(locations[row, LOCATION.x], locations[row, LOCATION.y]) + motion[1],
        locations[row, LOCATION.angle] + motion[3],
    )
    angle += 360 if angle < 0 else -360 if angle >= 360 else 0
    return (
        point.real,
        point.imag,
        locations[row, LOCATION.octave] + motion[2],
        -1.0 if locations[row, LOCATION.angle] < 0 else angle,
    )


@kernel
def inherit(
    locations: ndarray,
    matches: ndarray,
    inliers: ndarray,
    before: ndarray,
    missed: ndarray,
    gain: complex,
    shift: complex,
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Hand tracks on along the inliers among flat `matches`. A track never forks.

    Returns the new states, which of `before` went on, the windows in which `missed` locations
    should now be, and `locations` with NaN for those that have a track.
    """
    state, continued, unclaimed = (
        np.zeros((len(locations), 3), np.int64),
        np.zeros(len(before), np.bool_),
        locations.copy(),
    )
    for row in range(len(locations)):
        state[row, 0] = NO_TRACK
    for match in range(len(inliers)):
        query, train = matches[3 * match], matches[3 * match + 1]
        if inliers[match] and not continued[train]:
            state[query, 0], state[query, 1], continued[train] = before[train, 0], before[train, 1] + 1, True
            unclaimed[query, LOCATION.octave] = np.nan
    windows, motion = np.empty((len(missed), 6), np.float32), _forward(gain, shift)
    for row in range(len(missed)):
        x, y, windows[row, WINDOW.octave], windows[row, WINDOW.angle] = _moved(missed, row, motion)
        windows[row, WINDOW.left], windows[row, WINDOW.right] = x - _REVIVAL_RADIUS, x + _REVIVAL_RADIUS
        windows[row, WINDOW.top], windows[row, WINDOW.bottom] = y - _REVIVAL_RADIUS, y + _REVIVAL_RADIUS
    return state, continued, windows, unclaimed


@step
def _keep_oldest(state: ndarray, locations: ndarray, priority: ndarray, counts: ndarray, rows: ndarray) -> None:
    """Fill `rows` by age, and then with new keypoints by the detector's order within their level."""
    start = 0
    while start < len(state):
        stop = start + 1
        while stop < len(state) and locations[stop, LOCATION.octave] == locations[start, LOCATION.octave]:
            stop += 1
        per_rank = (_PRIORITIES << 16) // (stop - start)
        for row in range(start, stop):
            fresh = (stop - 1 - row) * per_rank >> 16
            priority[row] = fresh if state[row, 0] == NO_TRACK else _PRIORITIES + min(state[row, 1], _PRIORITIES - 1)
            counts[priority[row]] += 1
        start = stop
    cut, room, kept = len(counts) - 1, len(rows), 0
    while cut > 0 and counts[cut] < room:
        room -= counts[cut]
        cut -= 1
    for row in range(len(state)):
        if priority[row] > cut or (priority[row] == cut and room > 0):
            room -= priority[row] == cut
            rows[kept], kept = row, kept + 1


@step
def _renumber(matches: ndarray, inliers: ndarray, rows: ndarray, new_rows: ndarray) -> int:
    """Point flat `matches` at the rows that were kept, move those that remain to the front, and count them."""
    for row in range(len(new_rows)):
        new_rows[row] = -1
    for row in range(len(rows)):
        new_rows[rows[row]] = row
    count = 0
    for match in range(len(inliers)):
        query = new_rows[matches[3 * match]]
        matches[3 * count], matches[3 * count + 1] = query, matches[3 * match + 1]
        matches[3 * count + 2], inliers[count] = matches[3 * match + 2], inliers[match]
        count += query >= 0
    return count


@step
def _carry_over(
    old: tuple[ndarray, ...],
    seen: ndarray,
    motion: tuple[complex, complex, float, float],
    patience: int,
    new: tuple[ndarray, ...],
    count: int,
) -> int:
    """Append to `new` the tracks of `old` that were not seen, and may still return."""
    state, words, locations = new
    for row in range(len(seen)):
        # Most points that were seen only once never return, so they get one chance.
        if not seen[row] and old[0][row, 2] < (patience if old[0][row, 1] else min(patience, 1)):
            state[count, 0], state[count, 1], state[count, 2] = old[0][row, 0], old[0][row, 1], old[0][row, 2] + 1
            (
                locations[count, LOCATION.x],
                locations[count, LOCATION.y],
                locations[count, LOCATION.octave],
                locations[count, LOCATION.angle],
            ) = _moved(old[2], row, motion)
            for word in range(0, words.shape[1], 8):
                store(words, count * words.shape[1] + word, load(U8x32, old[1], row * words.shape[1] + word))
            count += 1
    return count


@kernel
def settle(
    state: ndarray,
    locations: ndarray,
    matches: ndarray,
    inliers: ndarray,
    revived: ndarray,
    live: tuple[ndarray, ...],
    continued: ndarray,
    missed: tuple[ndarray, ...],
    gain: complex,
    shift: complex,
    wanted: int,
    patience: int,
    next_id: int,
) -> tuple[ndarray, ndarray, tuple[ndarray, ...], int, int]:
    """Finish a frame: hand `missed` tracks on along flat `revived`, keep `wanted` rows, and give new ones ids.

    Tracks are state, words and locations. Returns the rows kept, their states, the tracks to look
    for in the next frame, how many of `matches` remain, and the next free id.
    """
    returned = np.zeros(len(missed[0]), np.bool_)
    for at in range(0, len(revived), 3):
        track, row = revived[at], revived[at + 1]
        state[row, 0], state[row, 1], returned[track] = missed[0][track, 0], missed[0][track, 1] + 1, True
    rows, scratch = np.empty(min(wanted, len(state)), np.int64), np.empty(len(state), np.int64)
    _keep_oldest(state, locations, scratch, np.zeros(2 * _PRIORITIES, np.int64), rows)
    kept = np.zeros((len(rows), 3), np.int64)
    for row in range(len(rows)):
        fresh = state[rows[row], 0] == NO_TRACK
        kept[row, 0], kept[row, 1] = next_id if fresh else state[rows[row], 0], state[rows[row], 1]
        next_id += fresh
    room, motion = len(continued) + len(returned), _forward(gain, shift)
    new = np.empty((room, 3), np.int64), np.empty((room, live[1].shape[1]), np.uint32), np.empty((room, 4), np.float32)
    count = _carry_over(
        missed, returned, motion, patience, new, _carry_over(live, continued, motion, patience, new, np.int64(0))
    )
    return (
        rows,
        kept,
        (new[0][:count], new[1][:count], new[2][:count]),
        _renumber(matches, inliers, rows, scratch),
        next_id,
    )
