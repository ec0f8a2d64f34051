"""Which tracks and new keypoints become a frame's rows. `slots` gives each row's track, or `NO_TRACK`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.detection.orientation import RADIUS, orientation
from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.keypoints import bucket
from beblid_ros.kernels.layouts import FREE, KEYPOINT_DTYPE, LEVEL, NO_TRACK, PyramidBuffers
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.pyramid import LEVEL_SCALES, to_image
from beblid_ros.kernels.tracking.motion import Grid, cell_of

# A track's angle follows the view. Now and then it is drawn towards the one that the detector would give, so that
# other views match it, but never so fast that its descriptor jumps.
_FRAMES_BETWEEN_ANGLES, _MOST_DEGREES = 8, 12.0
# Two tracks that have run into each other are looked for within cells of this many pixels.
_DOUBLE_CELL = 8
# A track ends when its doubt is above this many times the frame's mean, and above this many pixels.
_MOST_DOUBT, _HARMLESS_DOUBT = 2.5, 0.15
# A detector's position is off by up to this share of the keypoint's size.
_NEAR_SIZES = 0.15
_RANKS = 64
# While tracks last, a frame searches one of these groups of levels, which have about as many pixels each.
_GROUPS, _GROUP_OF_LEVEL, ALL_LEVELS = 3, np.array((0, 1, 2, 2, 1) + (2,) * 11), -1
# A cell's count of failures keeps this share from frame to frame, and a new track that lives makes up for this many.
_FAILURE_MEMORY, _SUCCESS = 0.85, 2.0
# Where the count is above this, a new track that is not found gets no second chance.
_HOPELESS_FAILURES = 1.0


@inline
def _wrapped(angle: float) -> float:
    angle += 360 if angle < 0 else -360 if angle >= 360 else 0
    return angle if angle < 359.999 else 0.0


@step
def _reoriented(pixels: ndarray, levels: ndarray, keypoint: Any) -> float:
    level = np.int64(keypoint.octave)
    x = np.int64(to_image(np.float64(keypoint.x), 1 / LEVEL_SCALES[level]) + 0.5)
    y = np.int64(to_image(np.float64(keypoint.y), 1 / LEVEL_SCALES[level]) + 0.5)
    if not (RADIUS <= x < levels[level, LEVEL.width] - RADIUS and RADIUS <= y < levels[level, LEVEL.height] - RADIUS):
        return max(keypoint.angle, 0.0)
    stride = levels[level, LEVEL.stride]
    turn = _wrapped(orientation(pixels, levels[level, LEVEL.offset] + y * stride + x, stride) - keypoint.angle + 180)
    return _wrapped(keypoint.angle + min(max(turn - 180, -_MOST_DEGREES), _MOST_DEGREES))


@inline
def _allowed(mask: ndarray, x: float, y: float) -> bool:
    return not mask.size or mask[bucket(y + 0.5, mask.shape[0]), bucket(x + 0.5, mask.shape[1])] != 0


@step
def _end_doubtful(tracks: ndarray, live: ndarray) -> None:
    """End the tracks that are far less sure than the frame's others. They are corners of two surfaces, or of none."""
    summed, count = 0.0, 1e-9
    for slot in live:
        summed, count = summed + tracks[slot].doubt * tracks[slot].found, count + tracks[slot].found
    limit = max(_MOST_DOUBT * summed / count, _HARMLESS_DOUBT)
    for slot in range(len(tracks)):
        track = tracks[slot]
        if track.found and track.age > 0 and track.doubt > limit:
            track.found, track.missed = False, FREE


@step
def _note_failures(tracks: ndarray, live: ndarray, failures: ndarray, width: int, height: int) -> None:
    """Count the new tracks that were not found against those that were, in cells of the image."""
    rows, columns = failures.shape
    for row in range(rows):
        for column in range(columns):
            failures[row, column] *= _FAILURE_MEMORY * (abs(failures[row, column]) > 0.01)
    for counting in range(2):
        for slot in live:
            track = tracks[slot]
            if track.age == 0:
                row, column = bucket(track.y * rows / height, rows), bucket(track.x * columns / width, columns)
                # A track that needs a patch and has no image left to cut it from is not looked for again.
                track.stale |= (not counting) & (not track.found) & (failures[row, column] > _HOPELESS_FAILURES)
                failures[row, column] += counting * (-_SUCCESS if track.found else 1)


@kernel
def followed(
    tracks: ndarray,
    live: ndarray,
    image: PyramidBuffers,
    mask: ndarray,
    finest: int,
    gain: complex,
    reorient: bool,
    failures: ndarray,
) -> tuple[ndarray, ndarray]:
    """Return the slots and keypoints of the tracks that were `found`: the `live` ones in order, then those that return.

    A track is not found after all if it is masked, is below the level `finest`, or has run into an earlier one.
    """
    _end_doubtful(tracks, live)
    slots, keypoints, count = empty(len(tracks), np.int64), empty(len(tracks), KEYPOINT_DTYPE), 0
    width, height = image.levels[0, LEVEL.width], image.levels[0, LEVEL.height]
    _note_failures(tracks, live, failures, width, height)
    last_in = zeros((height // _DOUBLE_CELL + 1, width // _DOUBLE_CELL + 1), np.int32)
    turn = math.degrees(math.atan2(gain.imag, gain.real))
    for at in range(len(live) + len(tracks)):
        slot = live[at] if at < len(live) else at - len(live)
        track = tracks[slot]
        if not track.found or (at >= len(live) and track.missed == 0):
            continue
        x, y = track.x + track.flow_x, track.y + track.flow_y
        row, column = bucket(y / _DOUBLE_CELL, last_in.shape[0]), bucket(x / _DOUBLE_CELL, last_in.shape[1])
        keypoint, other = keypoints[count], keypoints[max(last_in[row, column] - 1, 0)]
        doubled = (
            last_in[row, column] > 0 and other.octave == track.octave and abs(other.x - x) + abs(other.y - y) < 1.5
        )
        if (
            doubled
            or track.octave < finest
            or not (0 <= x < width - 1 and 0 <= y < height - 1 and _allowed(mask, x, y))
        ):
            track.found = False
            continue
        keypoint.x, keypoint.y, keypoint["size"] = x, y, track["size"]
        keypoint.response, keypoint.octave = track.response, track.octave
        keypoint.angle = -1.0 if track.angle < 0 else _wrapped(track.angle + turn)
        if reorient and track.angle >= 0 and (track.id + track.age) % _FRAMES_BETWEEN_ANGLES == 0:
            keypoint.angle = _reoriented(image.pixels, image.levels, keypoint)
        slots[count], count = slot, count + 1
        last_in[row, column] = count
    return slots[:count], keypoints[:count]


@kernel
def move_to_tracks(tracks: ndarray, slots: ndarray, keypoints: ndarray, rows: ndarray, mask: ndarray) -> ndarray:
    """Move each of `rows` to where the track in its one of `slots` was aligned, if that is near. Returns those rows."""
    moved, count = empty(len(rows), np.int64), 0
    for at in range(len(rows)):
        track, keypoint = tracks[slots[at]], keypoints[rows[at]]
        x, y = track.x + track.flow_x, track.y + track.flow_y
        near = max(abs(x - keypoint.x), abs(y - keypoint.y)) < _NEAR_SIZES * keypoint["size"]
        if track.found and near and _allowed(mask, x, y):
            keypoint.x, keypoint.y, moved[count], count = x, y, rows[at], count + 1
        track.flow_x, track.flow_y, track.found, track.stale = keypoint.x - track.x, keypoint.y - track.y, True, True
    return moved[:count]


@kernel
def joined(
    tracks: ndarray, slots: ndarray, tracked: ndarray, fresh: ndarray, grid: Grid, wanted: int
) -> tuple[ndarray, ndarray]:
    """Return the slots and keypoints of `tracked`, then `fresh`. Beyond `wanted`, the last in the fullest cells go."""
    count = len(tracked) + len(fresh)
    ranks, filled, sizes = (
        empty(count, np.int64),
        zeros(grid.columns * grid.rows, np.int64),
        zeros(_RANKS, np.int64),
    )
    for row in range(count):
        cell = cell_of(grid, tracked[row] if row < len(tracked) else fresh[row - len(tracked)])
        ranks[row] = min(filled[cell], _RANKS - 1)
        filled[cell] += 1
        sizes[ranks[row]] += 1
    cut, room = 0, wanted
    while cut < _RANKS and sizes[cut] < room:
        room -= sizes[cut]
        cut += 1
    kept_slots, keypoints, kept = (
        empty(min(count, wanted), np.int64),
        empty(min(count, wanted), KEYPOINT_DTYPE),
        0,
    )
    for row in range(count):
        if ranks[row] < cut or (ranks[row] == cut and room > 0):
            room -= ranks[row] == cut
            keypoints[kept] = tracked[row] if row < len(tracked) else fresh[row - len(tracked)]
            kept_slots[kept], kept = slots[row] if row < len(tracked) else NO_TRACK, kept + 1
        elif row < len(tracked):
            # Nothing is wrong with it, so it would only come back and push out another.
            tracks[slots[row]].missed = FREE
    return kept_slots, keypoints


@inline
def _in_group(level: int, group: int) -> bool:
    return (group == ALL_LEVELS) | (group == _GROUP_OF_LEVEL[level])


@kernel
def refill(tracked: ndarray, quotas: ndarray, missing: int, group: int, out: ndarray) -> int:
    """Share the `missing` keypoints among the levels in `out`, by how far the `tracked` ones fall short of `quotas`.

    Only the next group of levels after `group` gets any, and is returned. With `ALL_LEVELS`, they all do.
    """
    needs, summed = zeros(len(quotas), np.float64), 0.0
    for row in range(len(tracked) if len(quotas) else 0):
        needs[min(max(tracked[row].octave, 0), len(quotas) - 1)] += 1
    for level in range(len(quotas)):
        # A level that is at its quota still gets a little, in case the others have no corners.
        needs[level] = max(quotas[level] - needs[level], quotas[level] / 16)
    for _ in range(_GROUPS):
        if not summed:
            group = group if group == ALL_LEVELS else (group + 1) % _GROUPS
            for level in range(len(quotas)):
                summed += needs[level] * _in_group(level, group)
    share, summed, given = missing / (summed + 1e-6), 0.0, 0
    for level in range(len(quotas)):
        summed += needs[level] * _in_group(level, group)
        out[level] = math.ceil(summed * share) - given
        given += out[level]
    return group
