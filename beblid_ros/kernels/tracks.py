"""The tracker's bookkeeping, which as NumPy calls would cost more than the matching.

A track's state is a row of id, age and frames missed. `gain` and `shift` take a pixel of this
frame to the last one, as complex numbers. Places and windows are those of `windows`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.pyramid import LEVEL_RATIO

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
    places: ndarray, row: int, motion: tuple[complex, complex, float, float]
) -> tuple[float, float, float, float]:
    point, angle = motion[0] * complex(places[row, 0], places[row, 1]) + motion[1], places[row, 3] + motion[3]
    angle += 360 if angle < 0 else -360 if angle >= 360 else 0
    return point.real, point.imag, places[row, 2] + motion[2], -1.0 if places[row, 3] < 0 else angle


@kernel
def inherit(
    places: ndarray, matches: ndarray, inliers: ndarray, before: ndarray, missed: ndarray, gain: complex, shift: complex
) -> tuple[ndarray, ndarray, ndarray, ndarray]:
    """Hand tracks on along the inliers among flat `matches`. A track never forks.

    Returns the new states, which of `before` went on, the windows in which `missed` places
    should now be, and `places` with NaN for those that have a track.
    """
    state, continued, unclaimed = np.zeros((len(places), 3), np.int64), np.zeros(len(before), np.bool_), places.copy()
    for row in range(len(places)):
        state[row, 0] = NO_TRACK
    for match in range(len(inliers)):
        query, train = matches[3 * match], matches[3 * match + 1]
        if inliers[match] and not continued[train]:
            state[query, 0], state[query, 1], continued[train] = before[train, 0], before[train, 1] + 1, True
            unclaimed[query, 2] = np.nan
    windows, motion = np.empty((len(missed), 6), np.float32), _forward(gain, shift)
    for row in range(len(missed)):
        x, y, windows[row, 4], windows[row, 5] = _moved(missed, row, motion)
        windows[row, 0], windows[row, 1] = x - _REVIVAL_RADIUS, x + _REVIVAL_RADIUS
        windows[row, 2], windows[row, 3] = y - _REVIVAL_RADIUS, y + _REVIVAL_RADIUS
    return state, continued, windows, unclaimed


@kernel
def revive(state: ndarray, matches: ndarray, missed: ndarray) -> ndarray:
    """Hand missed tracks on along flat `matches`, and return which came back."""
    returned = np.zeros(len(missed), np.bool_)
    for at in range(0, len(matches), 3):
        track, row = matches[at], matches[at + 1]
        state[row, 0], state[row, 1], returned[track] = missed[track, 0], missed[track, 1] + 1, True
    return returned


@kernel
def renumber(matches: ndarray, inliers: ndarray, rows: ndarray) -> int:
    """Point flat `matches` at the sorted `rows` that were kept, move those that remain to the front, and count them."""
    count, row = 0, 0
    for match in range(len(inliers)):
        while row < len(rows) and rows[row] < matches[3 * match]:
            row += 1
        if row < len(rows) and rows[row] == matches[3 * match]:
            matches[3 * count], matches[3 * count + 1], matches[3 * count + 2] = (
                row,
                matches[3 * match + 1],
                matches[3 * match + 2],
            )
            inliers[count], count = inliers[match], count + 1
    return count


@kernel
def keep_oldest(state: ndarray, places: ndarray, wanted: int, next_id: int) -> tuple[ndarray, int]:
    """Choose rows by age, and new ones by the detector's order within their level. New ones get ids."""
    priority, counts, start = np.empty(len(state), np.int64), np.zeros(2 * _PRIORITIES, np.int64), 0
    while start < len(state):
        stop = start + 1
        while stop < len(state) and places[stop, 2] == places[start, 2]:
            stop += 1
        for row in range(start, stop):
            fresh = (stop - 1 - row) * _PRIORITIES // (stop - start)
            priority[row] = fresh if state[row, 0] == NO_TRACK else _PRIORITIES + min(state[row, 1], _PRIORITIES - 1)
            counts[priority[row]] += 1
        start = stop
    cut, room = len(counts) - 1, wanted
    while cut > 0 and counts[cut] < room:
        room -= counts[cut]
        cut -= 1
    rows, kept = np.empty(min(wanted, len(state)), np.int64), 0
    for row in range(len(state)):
        if priority[row] > cut or (priority[row] == cut and room > 0):
            room -= priority[row] == cut
            if state[row, 0] == NO_TRACK:
                state[row, 0], next_id = next_id, next_id + 1
            rows[kept], kept = row, kept + 1
    return rows, next_id


@step
def _carry_over(
    tracks: tuple[ndarray, ...],
    motion: tuple[complex, complex, float, float],
    patience: int,
    state: ndarray,
    words: ndarray,
    places: ndarray,
    count: int,
) -> int:
    old_state, old_words, old_places, seen = tracks
    for row in range(len(old_state)):
        if not seen[row] and old_state[row, 2] < patience:
            state[count, 0], state[count, 1], state[count, 2] = (
                old_state[row, 0],
                old_state[row, 1],
                old_state[row, 2] + 1,
            )
            places[count, 0], places[count, 1], places[count, 2], places[count, 3] = _moved(old_places, row, motion)
            for word in range(words.shape[1]):
                words[count, word] = old_words[row, word]
            count += 1
    return count


@kernel
def still_missing(
    live: tuple[ndarray, ...], missed: tuple[ndarray, ...], gain: complex, shift: complex, patience: int
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the tracks to look for in the next frame. Inputs are state, words, places and a seen flag."""
    room, motion = len(live[0]) + len(missed[0]), _forward(gain, shift)
    state, places = np.empty((room, 3), np.int64), np.empty((room, 4), np.float32)
    words = np.empty((room, live[1].shape[1]), np.uint32)
    count = _carry_over(live, motion, patience, state, words, places, np.int64(0))
    count = _carry_over(missed, motion, patience, state, words, places, count)
    return state[:count], words[:count], places[:count]
