"""From a few matches to many: a pose from three of them, and a search where each feature is then expected."""

from __future__ import annotations

import math
from collections import namedtuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.matching.hamming import row_distance
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.vector import F32x16, load, lowest_bit, mask_bits

# float32, a row each: where a feature is or should be, as a unit ray or as a pixel with a z of 0. Then its size in
# octaves, its angle in turns, and how far from there it is searched for.
_Spot = namedtuple("_Spot", "x y z octave angle radius")
SPOT = _Spot(*range(6))
LANES = 16
# float32, a row each: a match's landmark, the unit ray on which it is seen and a guess of how far, and the squared
# angle by which it may miss that ray.
_Sight = namedtuple("_Sight", "x y z ray_x ray_y ray_z distance limit")
SIGHT = _Sight(*range(8))
# A match may differ from what is expected by this many octaves and turns, and must be this share of its rival.
MOST_OCTAVES, MOST_TURN, RATIO = 0.8, 0.14, 0.9
# Sampling ends when this many samples should have been free of outliers. It starts among this many of the best.
_CLEAN_SAMPLES, _MOST_SAMPLES, _FIRST_AMONG = 12, 400, 6
_Vector = tuple[float, float, float]


@kernel
def match_expected(
    expected: ndarray, descriptors: ndarray, found: ndarray, found_descriptors: ndarray, far: int
) -> ndarray:
    """Return for each expected feature its match or -1, and their distance. No feature is matched twice.

    `found` is padded to whole `LANES` with NaN.
    """
    count, width = expected.shape[1], found.shape[1]
    matches, owners = empty((2, count), np.int64), zeros(width, np.int64)
    for own in range(count):
        best, distance, rival, radius = -1, far + 1, 1 << 20, expected[SPOT.radius, own]
        x, y, z = expected[SPOT.x, own], expected[SPOT.y, own], expected[SPOT.z, own]
        for block in range(0, width, LANES):
            dx, dy = load(F32x16, found, SPOT.x * width + block) - x, load(F32x16, found, SPOT.y * width + block) - y
            dz = load(F32x16, found, SPOT.z * width + block) - z
            near = np.int64(mask_bits(dx * dx + dy * dy + dz * dz < radius * radius))
            while near:
                other = block + np.int64(lowest_bit(near))
                near &= near - 1
                turn = found[SPOT.angle, other] - expected[SPOT.angle, own]
                zoom = found[SPOT.octave, other] - expected[SPOT.octave, own]
                if abs(turn - np.rint(turn)) < MOST_TURN and abs(zoom) < MOST_OCTAVES:
                    apart = row_distance(descriptors, own, found_descriptors, other)
                    if apart < distance:
                        best, distance, rival = other, apart, distance if best >= 0 else rival
                    else:
                        rival = min(rival, apart)
        matches[0, own], matches[1, own] = -1, distance
        if best >= 0 and distance <= RATIO * rival:
            owner = owners[best] - 1
            if owner < 0 or distance < matches[1, owner]:
                matches[0, own if owner < 0 else owner] = -1
                matches[0, own], owners[best] = best, own + 1
    return matches


@inline
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _less(a: _Vector, b: _Vector) -> _Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _times(a: _Vector, factor: float) -> _Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def _unit_cross(a: _Vector, b: _Vector) -> _Vector:
    cross = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return _times(cross, 1 / math.sqrt(_dot(cross, cross)))


@inline
def _vector(sights: ndarray, row: int, column: int) -> _Vector:
    return np.float64(sights[row, column]), np.float64(sights[row + 1, column]), np.float64(sights[row + 2, column])


@step
def _axes(a: _Vector, b: _Vector, c: _Vector) -> tuple[_Vector, _Vector, _Vector]:
    side = _less(b, a)
    normal = _unit_cross(side, _less(c, a))
    return _times(side, 1 / math.sqrt(_dot(side, side))), _unit_cross(normal, side), normal


@step
def _pose_of_three(sights: ndarray, i: int, j: int, k: int, pose: ndarray) -> None:
    """Solve P3P by Newton's method on the three distances. Their guesses pick among its four solutions."""
    a, b, c = _vector(sights, SIGHT.x, i), _vector(sights, SIGHT.x, j), _vector(sights, SIGHT.x, k)
    p, q, r = _vector(sights, SIGHT.ray_x, i), _vector(sights, SIGHT.ray_x, j), _vector(sights, SIGHT.ray_x, k)
    ab, bc, ca = _dot(_less(a, b), _less(a, b)), _dot(_less(b, c), _less(b, c)), _dot(_less(c, a), _less(c, a))
    pq, qr, rp = _dot(p, q), _dot(q, r), _dot(r, p)
    s, t, u = 0.0 + sights[SIGHT.distance, i], 0.0 + sights[SIGHT.distance, j], 0.0 + sights[SIGHT.distance, k]
    for _ in range(5):
        # Half of each side's miss by the law of cosines, and its derivatives by the two distances in it.
        e, f = (s * s + t * t - ab) / 2 - s * t * pq, (t * t + u * u - bc) / 2 - t * u * qr
        g = (u * u + s * s - ca) / 2 - u * s * rp
        e_s, e_t, f_t, f_u, g_u, g_s = s - t * pq, t - s * pq, t - u * qr, u - t * qr, u - s * rp, s - u * rp
        inverse = 1 / (e_s * f_t * g_u + e_t * f_u * g_s)
        s -= (e * f_t * g_u - f * e_t * g_u + g * e_t * f_u) * inverse
        t -= (f * g_u * e_s - g * f_u * e_s + e * f_u * g_s) * inverse
        u -= (g * e_s * f_t - e * g_s * f_t + f * g_s * e_t) * inverse
    then, now = _axes(a, b, c), _axes(_times(p, s), _times(q, t), _times(r, u))
    for row in range(3):
        pose[row, 3] = p[row] * s
        for column in range(3):
            pose[row, column] = (
                now[0][row] * then[0][column] + now[1][row] * then[1][column] + now[2][row] * then[2][column]
            )
            pose[row, 3] -= pose[row, column] * a[column]


@step
def _support(sights: ndarray, pose: ndarray, agree: ndarray) -> float:
    """Flag the matches that a pose explains, and return their count less their shares of the limit."""
    score = np.int32(0)
    for at in range(len(agree)):
        a, b, c = sights[SIGHT.x, at], sights[SIGHT.y, at], sights[SIGHT.z, at]
        x = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c + pose[0, 3]
        y = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c + pose[1, 3]
        z = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c + pose[2, 3]
        along = x * sights[SIGHT.ray_x, at] + y * sights[SIGHT.ray_y, at] + z * sights[SIGHT.ray_z, at]
        x, y = x - along * sights[SIGHT.ray_x, at], y - along * sights[SIGHT.ray_y, at]
        z -= along * sights[SIGHT.ray_z, at]
        share = (x * x + y * y + z * z) / (along * along * sights[SIGHT.limit, at])
        agree[at] = fits = (along > 0) & (share < 1)
        score = np.int32(score + (np.int32(np.float32(256) - np.float32(128) * share) if fits else np.int32(0)))
    return score / 256


@kernel
def sample_pose(sights: ndarray, best: ndarray) -> ndarray:
    """Set `best` to the float32 3x4 from the landmarks' frame to the camera's, and flag the matches that agree.

    It is RANSAC that starts with the first matches, so they should be the likeliest.
    """
    count, seed, most, wanted = sights.shape[1], 1, 0.0, _MOST_SAMPLES
    trial, agree, three = empty((3, 4), np.float32), zeros(count, np.bool_), empty(3, np.int64)
    for sample in range(_MOST_SAMPLES if count >= 3 else 0):
        if sample >= wanted:
            break
        for member in range(3):
            seed = (seed * 1103515245 + 12345) & 0x7FFFFFFF
            three[member] = (seed >> 8) % min(_FIRST_AMONG + sample * count // _MOST_SAMPLES + sample // 8, count)
        _pose_of_three(sights, three[0], three[1], three[2], trial)
        score = _support(sights, trial, agree)
        if score > most:
            most, wanted = score, np.int64(min(_CLEAN_SAMPLES * (count / score) ** 3, _MOST_SAMPLES))
            for at in range(12):
                best[at // 4, at % 4] = trial[at // 4, at % 4]
    _support(sights, best, agree)
    return agree
