"""Hamming search in a window around each query's expected location, and the windows for tracking.

Locations and windows are those of `layouts`, and keys those of `hamming`. A row with a NaN matches nothing.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import LOCATION, WINDOW
from beblid_ros.kernels.matching.hamming import INDEX_BITS, MAX_ROWS, NO_KEY, row_distance
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.vector import F32x16, load, lowest_bit, mask_bits, store

MAX_OCTAVES = 1.6
MAX_DEGREES = 40.0
# One corner is often found on two levels. So close to the best, a candidate is its twin and no rival.
TWIN_PIXELS = 3.0

# Cells are a square that holds about this many locations, cut into this many narrow columns.
_PER_SQUARE, _NARROW = 4, 4
_FLOW_CELLS = 8
_HYPOTHESES = 16
_MIN_SEEDS, _SEED_RATIO = 10, 0.85


@inline
def _cell(position: float, low: float, per_pixel: float, cells: int) -> int:
    return bucket((position - low) * per_pixel, cells)


@step
def _bounds(locations: ndarray, column: int) -> tuple[float, float]:
    low, high = 1e6, -1e6
    for row in range(len(locations)):
        if abs(locations[row, column]) < 1e6:
            low, high = min(low, locations[row, column]), max(high, locations[row, column])
    return low, max(high - low, 1.0)


@step
def _sort_by_cell(
    locations: ndarray, grid: tuple[float, float, float, int, int], starts: ndarray, order: ndarray, columns: ndarray
) -> None:
    """Lay the locations out by cell as four columns, so that a row of cells is one run of vectors."""
    left, top, per_pixel, across, down = grid
    for fill in range(2):
        for item in range(len(locations)):
            if np.isnan(locations[item, LOCATION.octave]):
                continue
            cell = _cell(locations[item, LOCATION.y], top, per_pixel, down) * across + _cell(
                locations[item, LOCATION.x], left, per_pixel * _NARROW, across
            )
            if fill:
                order[starts[cell + 1]] = item
                for column in range(4):
                    columns[column, starts[cell + 1]] = locations[item, column]
            starts[cell + 2 - fill] += 1
        for cell in range(2, len(starts) if not fill else 0):
            starts[cell] += starts[cell - 1]


@inline
def _fitting(columns: ndarray, slot: int, windows: ndarray, query: int) -> int:
    """Return a bit for each of 16 locations that lies in the window, at about its octave and angle."""
    length, angle = columns.shape[1], windows[query, WINDOW.angle]
    x, y = load(F32x16, columns, slot), load(F32x16, columns, length + slot)
    octaves, turn = (
        load(F32x16, columns, LOCATION.octave * length + slot) - windows[query, WINDOW.octave],
        load(F32x16, columns, LOCATION.angle * length + slot) - angle,
    )
    limit = MAX_DEGREES if angle >= 0 else 1e9
    inside = (
        (x >= windows[query, WINDOW.left])
        & (x <= windows[query, WINDOW.right])
        & (y >= windows[query, WINDOW.top])
        & (y <= windows[query, WINDOW.bottom])
    )
    aligned = (turn * turn <= limit**2) | (turn * turn >= (360 - limit) ** 2)
    return mask_bits(inside & aligned & (octaves * octaves <= MAX_OCTAVES**2))


@inline
def _are_twins(locations: ndarray, first_key: int, second_key: int) -> bool:
    a, b = np.uint32(first_key & (MAX_ROWS - 1)), np.uint32(second_key & (MAX_ROWS - 1))
    return (
        max(
            abs(locations[a, LOCATION.x] - locations[b, LOCATION.x]),
            abs(locations[a, LOCATION.y] - locations[b, LOCATION.y]),
        )
        <= TWIN_PIXELS
    )


@kernel
def search(queries: ndarray, windows: ndarray, train: ndarray, locations: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Return keys as `hamming.search` does, among the candidates that fit each window."""
    (left, width), (top, height) = _bounds(locations, LOCATION.x), _bounds(locations, LOCATION.y)
    per_pixel = math.sqrt(len(locations) / (_PER_SQUARE * width * height))
    across, down = np.int64(width * per_pixel * _NARROW) + 1, np.int64(height * per_pixel) + 1
    starts, order = zeros(across * down + 2, np.uint32), empty(len(locations), np.uint32)
    columns = empty((4, len(locations) + 16), np.float32)
    _sort_by_cell(locations, (left, top, per_pixel, across, down), starts, order, columns)

    nearest, second = empty(len(queries), np.uint32), empty(len(queries), np.uint32)
    reverse, keys = empty(len(train), np.uint32), empty(len(train), np.uint32)
    reverse[:] = NO_KEY
    for query in range(len(queries)):
        first = _cell(windows[query, WINDOW.left], left, per_pixel * _NARROW, across)
        last = _cell(windows[query, WINDOW.right], left, per_pixel * _NARROW, across)
        best, rival, count = NO_KEY, NO_KEY, 0
        for row in range(
            _cell(windows[query, WINDOW.top], top, per_pixel, down),
            _cell(windows[query, WINDOW.bottom], top, per_pixel, down) + 1,
        ):
            stop = np.int64(load(uint32, starts, row * across + last + 1))
            for slot in range(load(uint32, starts, row * across + first), stop, 16):
                bits = _fitting(columns, slot, windows, query) & ((1 << min(stop - slot, 16)) - 1)
                while bits:
                    item = load(uint32, order, slot + lowest_bit(bits))
                    distance = row_distance(queries, query, train, item) << INDEX_BITS
                    store(keys, count, distance | item)
                    best, rival = min(best, distance | item), min(rival, max(best, distance | item))
                    reverse[item] = min(reverse[item], distance | query)
                    bits, count = bits & (bits - 1), count + 1
        if count > 1 and _are_twins(locations, best, rival):
            rival = NO_KEY
            for slot in range(count):
                key = np.int64(load(uint32, keys, slot))
                rival = min(rival, NO_KEY if _are_twins(locations, best, key) else key)
        nearest[query], second[query] = best, rival
    return nearest, second, reverse


@step
def fit_similarity(start: ndarray, end: ndarray, reach: float) -> tuple[complex, complex]:
    """Return (gain, shift) such that end = gain * start + shift for the most seeds, in complex pixels."""
    count, best, gain, shift = len(start), 1e300, 1 + 0j, 0j
    for hypothesis in range(_HYPOTHESES):
        a = hypothesis * count // _HYPOTHESES
        b = (a + 1 + (hypothesis * 7) % (count - 1)) % count
        base = start[a] - start[b]
        trial = (end[a] - end[b]) * base.conjugate() * (1 / (base.real**2 + base.imag**2 + 1e-9))
        offset, cost = end[a] - trial * start[a], 0.0
        for seed in range(count):
            miss = end[seed] - trial * start[seed] - offset
            cost += min(abs(miss.real) + abs(miss.imag), reach / 2)
        if cost < best:
            best, gain, shift = cost, trial, offset
    return gain, shift


@step
def _has_company(start: ndarray, end: ndarray, seed: int, reach: float, margin: float) -> bool:
    """Say whether a seed nearby moved the same way: then this is another object, and no false match."""
    for other in range(len(start)):
        apart, unlike = start[other] - start[seed], end[other] - start[other] - end[seed] + start[seed]
        if (
            TWIN_PIXELS < max(abs(apart.real), abs(apart.imag)) < 2 * reach
            and abs(unlike.real) + abs(unlike.imag) < 2 * margin
        ):
            return True
    return False


@kernel
def predict(
    locations: ndarray, before: ndarray, nearest: ndarray, second: ndarray, every: int, reach: float, margin: float
) -> tuple[ndarray, int]:
    """Return the window in the last frame of each location in this one, from a full search of every n-th.

    These seeds give one similarity for the frame. Near things move otherwise, so each window
    also takes in how the seeds around it miss that similarity: up to `reach`, or further in company.
    Also returns the number of seeds that agree, which is 0 if they are too few to trust.
    """
    windows, ends, seeds = empty((len(locations), 6), np.float32), empty((2, len(nearest)), np.complex128), 0
    for seed in range(len(nearest)):
        if nearest[seed] >> INDEX_BITS < _SEED_RATIO * (second[seed] >> INDEX_BITS):
            here, there = seed * every, nearest[seed] & (MAX_ROWS - 1)
            ends[0, seeds], ends[1, seeds] = (
                complex(locations[here, LOCATION.x], locations[here, LOCATION.y]),
                complex(before[there, LOCATION.x], before[there, LOCATION.y]),
            )
            seeds += 1
    if seeds < _MIN_SEEDS:
        return windows, 0
    start, end = ends[0][:seeds], ends[1][:seeds]
    gain, shift = fit_similarity(start, end, reach)
    zoom = math.hypot(gain.real, gain.imag)
    turn = math.degrees(math.atan2(gain.imag, gain.real)) % 360
    (left, width), (top, height) = _bounds(locations, LOCATION.x), _bounds(locations, LOCATION.y)
    misses, agreeing = zeros((_FLOW_CELLS, _FLOW_CELLS, 5), np.float32), 0
    for seed in range(seeds):
        miss = end[seed] - gain * start[seed] - shift
        if max(abs(miss.real), abs(miss.imag)) <= reach or _has_company(start, end, seed, reach, margin):
            agreeing += 1
            column = _cell(start[seed].real, left, _FLOW_CELLS / width, _FLOW_CELLS)
            row = _cell(start[seed].imag, top, _FLOW_CELLS / height, _FLOW_CELLS)
            for y in range(max(row - 1, 0), min(row + 2, _FLOW_CELLS)):
                for x in range(max(column - 1, 0), min(column + 2, _FLOW_CELLS)):
                    box = misses[y, x]
                    box[0], box[1] = min(box[0], 1.5 * miss.real), max(box[1], 1.5 * miss.real)
                    box[2], box[3] = min(box[2], 1.5 * miss.imag), max(box[3], 1.5 * miss.imag)
                    box[4] += 1
    if agreeing < max(_MIN_SEEDS, 0.6 * seeds) or not 0.5 < zoom < 2:
        return windows, 0
    octaves = math.log(zoom) / math.log(LEVEL_RATIO)
    for item in range(len(locations)):
        x, y, angle = locations[item, LOCATION.x], locations[item, LOCATION.y], locations[item, LOCATION.angle]
        row = _cell(y, top, _FLOW_CELLS / height, _FLOW_CELLS)
        column = _cell(x, left, _FLOW_CELLS / width, _FLOW_CELLS)
        # Where few seeds speak for a cell, its flow is less certain.
        slack = margin if misses[row, column, 4] >= 3 else 3 * margin
        centre = gain * complex(x, y) + shift
        windows[item, WINDOW.left] = centre.real + misses[row, column, 0] - slack
        windows[item, WINDOW.right] = centre.real + misses[row, column, 1] + slack
        windows[item, WINDOW.top] = centre.imag + misses[row, column, 2] - slack
        windows[item, WINDOW.bottom] = centre.imag + misses[row, column, 3] + slack
        windows[item, WINDOW.octave] = locations[item, LOCATION.octave] + octaves
        windows[item, WINDOW.angle] = -1 if angle < 0 else angle + turn - (360 if angle + turn >= 360 else 0)
    return windows, agreeing
