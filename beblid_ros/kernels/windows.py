"""Hamming search in a window around each query's expected place, and the windows for tracking.

A place is a float32 row of x, y, octave, angle. A window is a row of left, right, top,
bottom, octave, angle. Keys are those of `hamming`. A row with a NaN matches nothing.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.hamming import INDEX_BITS, MAX_ROWS, NO_KEY, row_distance
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.pyramid import LEVEL_RATIO

MAX_OCTAVES = 1.6
MAX_DEGREES = 40.0
# One corner is often found on two levels. So close to the best, a candidate is its twin and no rival.
TWIN_PIXELS = 3.0

_FLOW_CELLS = 8
_HYPOTHESES = 16
_MIN_SCOUTS = 10


@inline
def _cell(position: float, low: float, per_pixel: float, cells: int) -> int:
    scaled = (position - low) * per_pixel
    return (np.int64(scaled) if scaled < cells else cells - 1) if scaled > 0 else 0


@inline
def _turn(a: float, b: float) -> float:
    """Return the angle between two directions that are less than 540 degrees apart."""
    difference = abs(a - b)
    return min(difference, abs(difference - 360))


@step
def _bounds(places: ndarray, column: int) -> tuple[float, float]:
    low, high = 1e6, -1e6
    for row in range(len(places)):
        if abs(places[row, column]) < 1e6:
            low, high = min(low, places[row, column]), max(high, places[row, column])
    return low, max(high - low, 1.0)


@kernel
def search(queries: ndarray, windows: ndarray, train: ndarray, places: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Return keys as `hamming.search` does, among the candidates that fit each window."""
    (left, width), (top, height) = _bounds(places, 0), _bounds(places, 1)
    per_pixel = math.sqrt(len(places) / (2 * width * height))
    columns, rows = np.int64(width * per_pixel) + 1, np.int64(height * per_pixel) + 1
    # Sort the places by cell, so that a row of cells is one run.
    starts, cells = np.zeros(columns * rows + 2, np.uint32), np.empty(len(places), np.uint32)
    for item in range(len(places)):
        cell = _cell(places[item, 1], top, per_pixel, rows) * columns + _cell(places[item, 0], left, per_pixel, columns)
        cells[item] = cell
        starts[cell + 2] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order = np.empty(len(places), np.uint32)
    for item in range(len(places)):
        order[starts[cells[item] + 1]] = item
        starts[cells[item] + 1] += 1

    nearest, second = np.empty(len(queries), np.uint32), np.empty(len(queries), np.uint32)
    reverse, keys = np.empty(len(train), np.uint32), np.empty(len(train) + 1, np.uint32)
    reverse[:] = NO_KEY
    for query in range(len(queries)):
        x0, x1, y0, y1 = windows[query, 0], windows[query, 1], windows[query, 2], windows[query, 3]
        octave, angle = windows[query, 4], windows[query, 5]
        first, last, count = _cell(x0, left, per_pixel, columns), _cell(x1, left, per_pixel, columns), np.uint64(0)
        for row in range(_cell(y0, top, per_pixel, rows), _cell(y1, top, per_pixel, rows) + 1):
            for slot in range(starts[row * columns + first], starts[row * columns + last + 1]):
                item = order[slot]
                x, y = places[item, 0], places[item, 1]
                fits = (x >= x0) & (x <= x1) & (y >= y0) & (y <= y1) & (abs(places[item, 2] - octave) <= MAX_OCTAVES)
                # Without a branch, which would be mispredicted half the time.
                keys[count] = item
                count += np.uint64(fits & ((angle < 0) | (_turn(places[item, 3], angle) <= MAX_DEGREES)))
        best, rival = NO_KEY, NO_KEY
        for slot in range(count):
            item = keys[slot]
            distance = row_distance(queries, query, train, item) << INDEX_BITS
            keys[slot] = distance | item
            best, reverse[item] = min(best, distance | item), min(reverse[item], distance | query)
        for slot in range(count):
            a, b = np.uint32(best & (MAX_ROWS - 1)), np.uint32(keys[slot] & (MAX_ROWS - 1))
            apart = max(abs(places[a, 0] - places[b, 0]), abs(places[a, 1] - places[b, 1])) > TWIN_PIXELS
            rival = min(rival, np.int64(keys[slot]) if apart else NO_KEY)
        nearest[query], second[query] = best, rival
    return nearest, second, reverse


@step
def _fit_similarity(start: ndarray, end: ndarray, reach: float) -> tuple[complex, complex]:
    """Return (gain, shift) such that end = gain * start + shift for the most scouts, in complex pixels."""
    count, best, gain, shift = len(start), 1e300, 1 + 0j, 0j
    for hypothesis in range(_HYPOTHESES):
        a = hypothesis * count // _HYPOTHESES
        b = (a + 1 + (hypothesis * 7) % (count - 1)) % count
        base = start[a] - start[b]
        trial = (end[a] - end[b]) * base.conjugate() * (1 / (base.real**2 + base.imag**2 + 1e-9))
        offset, cost = end[a] - trial * start[a], 0.0
        for scout in range(count):
            miss = end[scout] - trial * start[scout] - offset
            cost += min(abs(miss.real) + abs(miss.imag), reach / 2)
        if cost < best:
            best, gain, shift = cost, trial, offset
    return gain, shift


@kernel
def predict(places: ndarray, before: ndarray, scouts: ndarray, reach: float, margin: float, windows: ndarray) -> tuple[complex, complex, int]:
    """Fill the window in the last frame of each place in this one, from a few matches found by full search.

    `scouts` rows start with a row of `places` and a row of `before`. They give one
    similarity for the frame. Near things move otherwise, so each window also takes in how the
    scouts around it miss that similarity, up to `reach`. Returns gain, shift and the number
    of scouts that agree, which is 0 if they are too few to trust.
    """
    if len(scouts) < _MIN_SCOUTS:
        return 1 + 0j, 0j, 0
    start, end = np.empty(len(scouts), np.complex128), np.empty(len(scouts), np.complex128)
    for scout in range(len(scouts)):
        start[scout] = complex(places[scouts[scout, 0], 0], places[scouts[scout, 0], 1])
        end[scout] = complex(before[scouts[scout, 1], 0], before[scouts[scout, 1], 1])
    gain, shift = _fit_similarity(start, end, reach)
    zoom = math.hypot(gain.real, gain.imag)
    turn = math.degrees(math.atan2(gain.imag, gain.real)) % 360
    (left, width), (top, height) = _bounds(places, 0), _bounds(places, 1)
    misses, agreeing = np.zeros((_FLOW_CELLS, _FLOW_CELLS, 5), np.float32), 0
    for scout in range(len(scouts)):
        miss = end[scout] - gain * start[scout] - shift
        if max(abs(miss.real), abs(miss.imag)) <= reach:
            agreeing += 1
            column = _cell(start[scout].real, left, _FLOW_CELLS / width, _FLOW_CELLS)
            row = _cell(start[scout].imag, top, _FLOW_CELLS / height, _FLOW_CELLS)
            for y in range(max(row - 1, 0), min(row + 2, _FLOW_CELLS)):
                for x in range(max(column - 1, 0), min(column + 2, _FLOW_CELLS)):
                    box = misses[y, x]
                    box[0], box[1] = min(box[0], 1.5 * miss.real), max(box[1], 1.5 * miss.real)
                    box[2], box[3] = min(box[2], 1.5 * miss.imag), max(box[3], 1.5 * miss.imag)
                    box[4] += 1
    if agreeing < max(_MIN_SCOUTS, 0.6 * len(scouts)) or not 0.5 < zoom < 2:
        return 1 + 0j, 0j, 0
    octaves = math.log(zoom) / math.log(LEVEL_RATIO)
    for item in range(len(places)):
        x, y, angle = places[item, 0], places[item, 1], places[item, 3]
        row = _cell(y, top, _FLOW_CELLS / height, _FLOW_CELLS)
        column = _cell(x, left, _FLOW_CELLS / width, _FLOW_CELLS)
        # Where few scouts speak for a cell, its flow is less certain.
        slack = margin if misses[row, column, 4] >= 3 else 3 * margin
        centre = gain * complex(x, y) + shift
        windows[item, 0] = centre.real + misses[row, column, 0] - slack
        windows[item, 1] = centre.real + misses[row, column, 1] + slack
        windows[item, 2] = centre.imag + misses[row, column, 2] - slack
        windows[item, 3] = centre.imag + misses[row, column, 3] + slack
        windows[item, 4] = places[item, 2] + octaves
        windows[item, 5] = -1 if angle < 0 else angle + turn - (360 if angle + turn >= 360 else 0)
    return gain, shift, agreeing
