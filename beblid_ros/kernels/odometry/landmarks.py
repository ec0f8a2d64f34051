"""Landmarks' book-keeping: linking them to a frame, and judging them by it."""

from __future__ import annotations

import math

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import FEATURE, KEYPOINT_SIZE, LOCATION, NO_TRACK, WINDOW
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import transformed
from beblid_ros.kernels.odometry.layouts import (
    DEPTH_MEDIAN,
    ERRORS,
    GRID,
    IMAGE_MEDIAN,
    NO_LINK,
    OBSERVATION_DTYPE,
    OCTAVES,
    Bounds,
)
from beblid_ros.kernels.pyramid import LEVEL_RATIO

# The size at which each octave starts.
_OCTAVE_SIZES = KEYPOINT_SIZE * LEVEL_RATIO ** (np.arange(OCTAVES) - 0.5)


@kernel
def observe(
    columns: ndarray, tracks: ndarray, sigmas: ndarray, focal: float
) -> tuple[ndarray, ndarray, int, tuple[float, float, float, float]]:
    """Return the usable features of `FEATURE` columns as observations, and their rows. `sigmas` are each octave's.

    Also returns how many have a depth, and the terms of their `Bounds`.
    """
    rows, depths = empty(len(tracks), np.int64), 0
    u, v, x, y = columns[FEATURE.u], columns[FEATURE.v], columns[FEATURE.xn], columns[FEATURE.yn]
    z, size = columns[FEATURE.z], columns[FEATURE.size]
    left, right, top, bottom, count = 20.0, -20.0, 20.0, -20.0, 0
    least_u, most_u, least_v, most_v = 1e5, -1e5, 1e5, -1e5
    for row in range(len(u)):
        if abs(x[row]) < 20 and abs(y[row]) < 20 and abs(u[row]) < 1e5 and abs(v[row]) < 1e5 and size[row] > 0:
            rows[count], count = row, count + 1
            left, right, top, bottom = min(left, x[row]), max(right, x[row]), min(top, y[row]), max(bottom, y[row])
            least_u, most_u = min(least_u, u[row]), max(most_u, u[row])
            least_v, most_v = min(least_v, v[row]), max(most_v, v[row])
    observations = empty(count, OBSERVATION_DTYPE)
    for index in range(count):
        seen, row = observations[index], rows[index]
        seen.x, seen.y, seen.inverse_depth = x[row], y[row], 1 / z[row] if 1e-3 < z[row] < np.inf else np.nan
        seen.octave, depths = 0, depths + (seen.inverse_depth > 0)
        for octave in range(1, OCTAVES):
            seen.octave += size[row] > _OCTAVE_SIZES[octave]
        seen.sigma, seen.track, seen.skew_x, seen.skew_y = sigmas[seen.octave] / focal, tracks[row], 0.0, 0.0
        along, across = columns[FEATURE.radial, row], columns[FEATURE.tangential, row]
        along, across = (along, across) if 0 < along < 100 and 0 < across < 100 else (np.float32(1), np.float32(1))
        excess = (along - across) / (seen.x * seen.x + seen.y * seen.y + 1e-12)
        seen.xx, seen.xy, seen.yy = across + excess * seen.x**2, excess * seen.x * seen.y, across + excess * seen.y**2
        column = bucket((u[row] - least_u) / (most_u - least_u) * GRID, GRID)
        seen.cell = bucket((v[row] - least_v) / (most_v - least_v) * GRID, GRID) * GRID + column
    return observations, rows[:count], depths, (left, right, top, bottom)


@step
def _slot(table: ndarray, observations: ndarray, track: int) -> int:
    """Return where a track is in a hash table of rows plus 1, or would be."""
    slot = (track * 2654435761 >> 13) & (len(table) - 1)
    while table[slot] and observations[table[slot] - 1].track != track:
        slot = (slot + 1) & (len(table) - 1)
    return slot


@allocating
def _table(observations: ndarray) -> ndarray:
    size = 8
    while size < 4 * len(observations):
        size *= 2
    table = zeros(size, np.int32)
    for row in range(len(observations)):
        table[_slot(table, observations, observations[row].track)] = row + 1
    return table


@kernel
def link_tracks(landmarks: ndarray, observations: ndarray) -> tuple[ndarray, int, float]:
    """Return the landmark that has each observation's track, how many have one, and the sum of their trust."""
    table, links, linked, trust = _table(observations), empty(len(observations), np.int64), 0, 0.0
    for row in range(len(links)):
        links[row] = NO_LINK
    for index in range(len(landmarks)):
        row = table[_slot(table, observations, landmarks[index].track)] - 1
        if row >= 0 and landmarks[index].track != NO_TRACK:
            links[row], linked, trust = index, linked + (links[row] < 0), trust + max(landmarks[index].trust, 0.0)
    return links, linked, trust


@kernel
def set_skews(before: ndarray, observations: ndarray, seconds: float) -> None:
    """Set each skew from its track's move since the frame `before`. A new track moves as those around it."""
    table, flows = _table(before), zeros((GRID * GRID + 1, 3), np.float64)
    for row in range(len(observations)):
        seen = observations[row]
        last, seen.skew_x = table[_slot(table, before, seen.track)] - 1, np.nan
        if last >= 0:
            x, y = (seen.x - before[last].x) / seconds, (seen.y - before[last].y) / seconds
            seen.skew_x, seen.skew_y = x * seen.y, y * seen.y
            for cell in (np.int64(seen.cell), GRID * GRID):
                flows[cell, 0] += x
                flows[cell, 1] += y
                flows[cell, 2] += 1
    for row in range(len(observations)):
        seen = observations[row]
        if np.isnan(seen.skew_x):
            cell = seen.cell if flows[seen.cell, 2] else GRID * GRID
            scale = seen.y / max(flows[cell, 2], 1.0)
            seen.skew_x, seen.skew_y = flows[cell, 0] * scale, flows[cell, 1] * scale


@kernel
def project(landmarks: ndarray, pose: ndarray, bounds: Bounds, focal: float) -> tuple[ndarray, ndarray]:
    """Return the landmarks that a camera could recognise, and a `LOCATION` for each."""
    indices, locations, count = empty(len(landmarks), np.int64), empty((len(landmarks), len(LOCATION)), np.float32), 0
    for index in range(len(landmarks)):
        landmark = landmarks[index]
        x, y, z = transformed(pose, landmark.point)
        if z > 0 and bounds.left * z <= x <= bounds.right * z and bounds.top * z <= y <= bounds.bottom * z:
            zoom = 1 / z if landmark.inverse_depth == 0 else landmark.point[3] / (z * landmark.inverse_depth)
            if landmark.ranged and 1 / tuning.MOST_ZOOM < zoom < tuning.MOST_ZOOM:
                locations[count, LOCATION.x], locations[count, LOCATION.y] = x / z * focal, y / z * focal
                locations[count, LOCATION.octave] = landmark.octave + math.log(zoom) / math.log(LEVEL_RATIO)
                locations[count, LOCATION.angle], indices[count], count = -1, index, count + 1
    return indices[:count], locations[:count]


@kernel
def search_windows(
    observations: ndarray, links: ndarray, locations: ndarray, focal: float, pixels: float
) -> tuple[ndarray, ndarray]:
    """Return the rows without a link, and a `WINDOW` around each. Spoil the locations of the linked landmarks."""
    rows, windows, count = empty(len(links), np.int64), empty((len(links), len(WINDOW)), np.float32), 0
    for row in range(len(links)):
        if links[row] >= 0:
            locations[links[row], LOCATION.octave] = np.nan
            continue
        seen, window = observations[row], windows[count]
        x, y, radius = seen.x * focal, seen.y * focal, pixels / min(seen.xx, seen.yy)
        window[WINDOW.left], window[WINDOW.right], window[WINDOW.octave] = x - radius, x + radius, seen.octave
        window[WINDOW.top], window[WINDOW.bottom], window[WINDOW.angle] = y - radius, y + radius, -1
        rows[count], count = row, count + 1
    return rows[:count], windows[:count]


@step
def _nudge(tally: ndarray, row: int) -> float:
    return math.exp(tuning.LEARNING_RATE * (tally[row, 1] - tally[row, 0]) / (tally[row, 1] + tally[row, 0] + 5))


@kernel
def review(
    landmarks: ndarray,
    observations: ndarray,
    links: ndarray,
    inliers: ndarray,
    errors: ndarray,
    seconds: float,
    sigmas: ndarray,
) -> tuple[float, float]:
    """Raise the inliers' trust, and suspect the outliers. Return the sum of the trust, and the depth sigma's factor.

    Each octave's sigma is nudged until half of the errors exceed a Gaussian's median. `tally` counts those under it
    and over, in a row for each octave and a last for depths.
    """
    trust, tally = 0.0, zeros((OCTAVES + 1, 2), np.float64)
    for row in range(len(links)):
        if links[row] < 0:
            continue
        landmark = landmarks[links[row]]
        if not inliers[row]:
            landmark.trust = tuning.SUSPECT
            continue
        if landmark.trust >= 0 and landmark.ranged and not landmark.refound:
            tally[observations[row].octave, np.int64(errors[row, ERRORS.image] > IMAGE_MEDIAN)] += 1
            tally[OCTAVES, np.int64(errors[row, ERRORS.depth] > DEPTH_MEDIAN)] += errors[row, ERRORS.depth] < np.inf
        landmark.trust = min(landmark.trust + tuning.TRUST_PER_SECOND * seconds, 1.0)
        landmark.track, trust = observations[row].track, trust + max(landmark.trust, 0.0)
    for octave in range(OCTAVES):
        sigmas[octave] = min(
            max(sigmas[octave] * _nudge(tally, octave), tuning.PIXEL_SIGMAS[0]), tuning.PIXEL_SIGMAS[1]
        )
    return trust, _nudge(tally, np.int64(OCTAVES))
