"""Foresees where tracks go, from a few that are known already.

Every track expects to repeat its last flow. The few voters show how wrong that is, and since a camera's change of
motion moves neighbours alike, the others are corrected by the voters around them.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import FREE
from beblid_ros.kernels.matching.windows import fit_similarity
from beblid_ros.kernels.memory import empty, zeros

_MIN_VOTERS = 4
_FEWEST_CELLS, _TRACKS_PER_CELL = 48, 12


class Grid(NamedTuple):
    """Square cells over an image."""

    per_pixel: float
    columns: int
    rows: int


class Motion(NamedTuple):
    """The similarity now = gain * then + shift, in complex pixels."""

    gain: complex
    shift: complex


@lru_cache(maxsize=16)
def grid_for(width: int, height: int, tracks: int) -> Grid:
    per_pixel = math.sqrt(max(tracks / _TRACKS_PER_CELL, _FEWEST_CELLS) / (width * height))
    return Grid(per_pixel, max(round(width * per_pixel), 1), max(round(height * per_pixel), 1))


@inline
def cell_of(grid: Grid, point: Any) -> int:
    return bucket(point.y * grid.per_pixel, grid.rows) * grid.columns + bucket(point.x * grid.per_pixel, grid.columns)


@kernel
def begin_frame(tracks: ndarray, live: ndarray, grid: Grid, pace: float) -> tuple[ndarray, float]:
    """Expect each track's last flow, times `pace`.

    Returns the pilots, which are the first of the `live` slots in each cell, and their mean misfit.
    """
    for slot in range(len(tracks)):
        track = tracks[slot]
        track.flow_x, track.flow_y, track.tried, track.found = track.flow_x * pace, track.flow_y * pace, False, False
        track.expected_x, track.expected_y = track.flow_x, track.flow_y
    pilots = np.full(grid.columns * grid.rows, -1, np.int64)
    for at in range(len(live) - 1, -1, -1):
        pilots[cell_of(grid, tracks[live[at]])] = live[at]
    count, misfits = 0, 0.0
    for slot in pilots:
        if slot >= 0:
            pilots[count], count, misfits = slot, count + 1, misfits + tracks[slot].misfit
    return pilots[:count], misfits / max(count, 1)


@step
def _similarity(start: ndarray, end: ndarray, reach: float) -> Motion:
    """The best of a few samples, then least squares on the pairs within `reach` of it."""
    gain, shift = fit_similarity(start, end, reach)
    count, starts, ends, squares, products = 1e-9, 0j, 0j, 0.0, 0j
    for pair in range(len(start)):
        miss = end[pair] - gain * start[pair] - shift
        if abs(miss.real) + abs(miss.imag) < reach:
            count, starts, ends = count + 1, starts + start[pair], ends + end[pair]
            squares += start[pair].real ** 2 + start[pair].imag ** 2
            products += end[pair] * start[pair].conjugate()
    spread = squares - (starts.real**2 + starts.imag**2) / count
    # A cluster says little about turn and zoom, so lean towards none.
    gain = (products - ends * starts.conjugate() * (1 / count) + reach**2) * (1 / (spread + reach**2))
    gain = gain if 0.1 < gain.real**2 + gain.imag**2 < 10 else 1 + 0j
    return Motion(gain, (ends - gain * starts) * (1 / count))


@step
def _consensus(votes: ndarray, grid: Grid, row: int, column: int, near: ndarray) -> complex:
    """Return the vote around a cell that is nearest to the others there, or 0 if there are too few."""
    for ring in range(1, 3):
        count = 0
        for y in range(max(row - ring, 0), min(row + ring + 1, grid.rows)):
            for x in range(max(column - ring, 0), min(column + ring + 1, grid.columns)):
                near[count] = votes[y * grid.columns + x]
                count += near[count].real == near[count].real
        if count >= 3:
            best, least = 0j, np.inf
            for one in range(count):
                distance = 0.0
                for other in range(count):
                    distance += abs(near[one].real - near[other].real) + abs(near[one].imag - near[other].imag)
                if distance < least:
                    best, least = near[one], distance
            return best
    return 0j


@kernel
def _steer(tracks: ndarray, voters: ndarray, grid: Grid) -> tuple[complex, complex, int]:
    points, count = empty((3, len(voters)), np.complex128), 0
    start, expected, end = points[0], points[1], points[2]
    cells = empty(len(voters), np.int64)
    for slot in voters:
        track = tracks[slot]
        start[count], cells[count] = complex(track.x, track.y), cell_of(grid, track)
        expected[count] = start[count] + complex(track.expected_x, track.expected_y)
        end[count] = start[count] + complex(track.flow_x, track.flow_y)
        count += track.found
    if count < _MIN_VOTERS:
        return 1 + 0j, 0j, 0
    reach = 0.25 / grid.per_pixel
    innovation = _similarity(expected[:count], end[:count], reach)
    votes, near = np.full(grid.columns * grid.rows, complex(np.nan, 0)), empty(26, np.complex128)
    for voter in range(count):
        votes[cells[voter]] = end[voter] - innovation.gain * expected[voter] - innovation.shift
    field = empty(len(votes), np.complex128)
    for cell in range(len(field)):
        field[cell] = _consensus(votes, grid, cell // grid.columns, cell % grid.columns, near)
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.missed != FREE:
            goal = innovation.gain * complex(track.x + track.expected_x, track.y + track.expected_y) + innovation.shift
            track.expected_x, track.expected_y = goal.real - track.x, goal.imag - track.y
            if not track.found:
                # The voters around a missed track may well be on what hides it.
                local = 0j if track.missed else field[cell_of(grid, track)]
                track.flow_x, track.flow_y = track.expected_x + local.real, track.expected_y + local.imag
    gain, shift = _similarity(start[:count], end[:count], reach)
    return gain, shift, count


def steer(tracks: ndarray, voters: ndarray, grid: Grid) -> tuple[Motion, int]:
    """Correct the flow of every track that is not `found`, by the `voters` that are.

    Returns the view's motion, and the number of voters behind it: 0 if they are too few.
    """
    gain, shift, count = _steer(tracks, voters, grid)
    return Motion(gain, shift), count


@kernel
def unfound(tracks: ndarray, grid: Grid, untried: bool) -> ndarray:
    """Return the slots of the tracks that are not `found`, or not even `tried`.

    They are in the order of their cells, so that each leaves the next one's pixels in the cache.
    """
    cells, starts = empty(len(tracks), np.int64), zeros(grid.columns * grid.rows + 2, np.int64)
    for slot in range(len(tracks)):
        track = tracks[slot]
        done = track.found | (track.missed == FREE) | (untried & track.tried)
        cells[slot] = len(starts) - 2 if done else cell_of(grid, track)
        starts[cells[slot] + 1] += 1
    for cell in range(1, len(starts)):
        starts[cell] += starts[cell - 1]
    slots, count = empty(len(tracks), np.int64), starts[len(starts) - 2]
    for slot in range(len(tracks)):
        slots[starts[cells[slot]]] = slot
        starts[cells[slot]] += 1
    return slots[:count]
