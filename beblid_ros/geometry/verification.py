"""Which matches one camera motion explains. The samples are seeded, so the answer repeats on every CPU.

The test is epipolar geometry. A still or rotating camera or a flat scene leaves the epipole free, and a fit would put
it where it explains the most wrong matches. So a homography is fitted too, and it alone decides unless the pairs off
its plane agree on an epipole better than chance would. Two views cannot tell such parallax from a moving object.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.geometry import sampling, two_views
from beblid_ros.kernels.geometry.two_views import EPIPOLAR, PLANE

MIN_MATCHES = 12
# A homography's error has two axes, and the noise of both views. These are its limits, in thresholds.
_FLAT_LIMIT, _PARALLAX_LIMIT = 1.5, 2.0
# A model with this share of the pairs needs no sampling.
_GOOD_ENOUGH = 0.85
# Sampling ends when this many samples should have been free of outliers, which misses once in 1000.
_CLEAN_SAMPLES = 7
_FIRST_SAMPLES, _MOST_SAMPLES, _MOST_EPIPOLES = 12, 4000, 500
_REFIT_PAIRS = 256
# Rounds of a refit: from nothing, from the last frame's motion, which may be tens of pixels off, and from a sample.
_BLIND_ROUNDS, _FAR_ROUNDS, _NEAR_ROUNDS = 5, 4, 3
# A plane can mislead the epipolar fit only if it has this share of that fit's inliers.
_DOMINANT = 0.6
# Noise alone makes a homography's squared errors 4 times the epipolar ones. This many times is parallax.
_PARALLAX_RATIO = 10
# Sines of the angles between parallax and epipolar line at which agreement is counted.
_SINES = np.array([[0.005], [0.015], [0.05], [0.15], [0.35]], np.float32)
# An even spread of angles agrees with a chance of 2 / pi for each unit of sine. Wrong matches are not that even.
_CHANCE_PER_SINE = 0.95
_IDENTITY = np.eye(3, dtype=np.float32).ravel() / np.float32(math.sqrt(3))
# The tracks wander over the image, so the units are chosen anew after this many frames.
_FRAMES_PER_UNITS = 100


class _Hypothesis(NamedTuple):
    model: np.ndarray
    support: float


class _Units(NamedTuple):
    """The origin and the length, in pixels, that bring coordinates to about 1."""

    x: float
    y: float
    length: float

    @classmethod
    def around(cls, pixels: np.ndarray) -> _Units:
        pixels = pixels[np.isfinite(pixels[:, 0]) & np.isfinite(pixels[:, 1])]
        if not len(pixels):
            return cls(0.0, 0.0, 1.0)
        middle = np.sort(pixels, 0)[len(pixels) // 2]
        spread = np.sort(np.maximum(*np.abs(pixels - middle).T))[len(pixels) // 2]
        return cls(float(middle[0]), float(middle[1]), max(2 * float(spread), 1.0))


def _checked(now: np.ndarray, then: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return both in the one array type that the kernels are compiled for."""
    _compile_kernels()
    now, then = np.array(now, np.float64, order="C"), np.array(then, np.float64, order="C")
    if now.shape != then.shape or now.shape[1:] != (2,):
        raise InputError(f"matched points must be two arrays of one shape (N, 2), not {now.shape} and {then.shape}")
    return now, then


@functools.cache
def _compile_kernels() -> None:
    """Compile them all at the first call, so that none waits for a rare frame."""
    pairs, model = two_views.pack(np.ones((8, 2)), np.ones((8, 2)), 0.0, 0.0, 1.0)[0], np.empty(9, np.float32)
    errors = two_views.errors(PLANE, two_views.refit(PLANE, _IDENTITY, pairs, 8, 1.0, 0)[0], pairs)
    two_views.error_ratio(errors, errors, 1.0, 1.0)
    sampling.sample(PLANE, pairs, 1.0, 0, 0, model)
    sampling.sample_epipole(_IDENTITY, pairs, 1.0, 0, model)


def _search(kind: int, pairs: np.ndarray, limit: float, start: np.ndarray | None = None) -> _Hypothesis:
    """Refit `start`, then sample until no better model is likely."""
    count, best = pairs.shape[1], _Hypothesis(_IDENTITY, 0.0)
    if start is not None:
        best = _Hypothesis(*two_views.refit(kind, start, pairs, _REFIT_PAIRS, limit, _FAR_ROUNDS))
    drawn = 0
    while best.support < _GOOD_ENOUGH * count:
        clean = math.prod([max(best.support, 1) / count] * sampling.SAMPLE_SIZE[kind])
        needed = min(math.ceil(_CLEAN_SAMPLES / clean), _MOST_SAMPLES) - drawn
        if needed <= 0:
            break
        # Short runs, each with a refit, because a refit's support tells how many samples are really needed.
        samples, model = min(needed, max(_FIRST_SAMPLES, drawn)), np.empty(9, np.float32)
        if sampling.sample(kind, pairs, limit, samples, drawn, model) > best.support / 2:
            fit = _Hypothesis(*two_views.refit(kind, model, pairs, 2 * _REFIT_PAIRS, limit, _NEAR_ROUNDS))
            best = fit if fit.support > best.support else best
        drawn += samples
    return best


def _agree_on_epipole(epipolar_errors: np.ndarray, plane_errors: np.ndarray, limit: float) -> bool:
    """Say whether pairs off a plane lie along their epipolar lines more often than wrong matches would."""
    inliers, others = epipolar_errors < limit, len(plane_errors) - 2
    if np.count_nonzero(inliers) <= 3:
        return False
    # Sampson's error is half the squared distance from the line.
    sines, widest = np.sqrt(2 * epipolar_errors / plane_errors)[inliers], np.sqrt(np.float32(2 * limit) / plane_errors)
    chances = np.minimum(widest, _SINES).sum(1, np.float64) * (_CHANCE_PER_SINE / len(widest))
    for agreeing, chance in zip((sines < _SINES).sum(1).tolist(), chances.tolist()):
        share = (agreeing - 2) / others  # Any two pairs agree on some epipole.
        if share > chance:
            # Chernoff's bound on the chance of so many, against the number of distinct epipoles.
            divergence = share * math.log(share / chance) + (1 - share) * math.log((1 - share) / (1 - chance) + 1e-12)
            if others * divergence > math.log(30 * min(others, 1 / chance) ** 2):
                return True
    return False


class MotionCheck:
    """Verifies a camera's tracks frame after frame. It starts from the last motion, so it seldom has to sample.

    The fit is a fundamental matrix with or without a calibration, so a rough calibration costs no tracks.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forget the last motion."""
        self._last: np.ndarray | None = None
        self._units, self._frames_left, self._focal_length = _Units(0.0, 0.0, 1.0), 0, 0.0

    def inliers(self, now: np.ndarray, then: np.ndarray, threshold: float, calibrated: float) -> np.ndarray:
        """Return a flag for each pair of rows. Pairs with NaN are False, and so are all if too few remain.

        `calibrated` is the focal length for undistorted pixels about the principal point, or 0 for raw pixels.
        """
        now, then = _checked(now, then)
        if not self._frames_left or calibrated != self._focal_length:
            self._last, self._units = None, _Units.around(now)
            self._frames_left, self._focal_length = _FRAMES_PER_UNITS, calibrated
        self._frames_left -= 1
        pairs, rows = two_views.pack(now, then, *self._units)
        flags, limit = np.zeros(len(now), bool), threshold / self._units.length
        if len(rows) >= MIN_MATCHES:
            flags[rows] = self._explained(pairs, limit * limit)
        if np.count_nonzero(flags) < MIN_MATCHES:
            self.reset()
            flags[:] = False
        return flags

    def _explained(self, pairs: np.ndarray, limit: float) -> np.ndarray:
        motion = _search(EPIPOLAR, pairs, limit, self._last)
        self._last, errors = motion.model, two_views.errors(EPIPOLAR, motion.model, pairs)
        inliers, plane_limit = errors < limit, limit * _PARALLAX_LIMIT**2
        # If one homography explains the scene, nearly all inliers lie on it, so it is found without sampling.
        some = pairs.take(inliers.nonzero()[0][: _REFIT_PAIRS // 2], 1)
        plane = _Hypothesis(*two_views.refit(PLANE, _IDENTITY, some, _REFIT_PAIRS, plane_limit, _BLIND_ROUNDS))
        if plane.support <= _DOMINANT * some.shape[1]:
            return inliers
        plane_errors = two_views.errors(PLANE, plane.model, pairs)
        if two_views.error_ratio(errors, plane_errors, limit, plane_limit) > _PARALLAX_RATIO:
            return inliers
        on_plane = plane_errors < plane_limit
        off = (~on_plane).nonzero()[0]
        if len(off) <= 2:
            return on_plane

        errors, plane_errors = errors.take(off), plane_errors.take(off)
        agreed = _agree_on_epipole(errors, plane_errors, limit)
        if agreed and np.count_nonzero(errors < limit) >= _GOOD_ENOUGH * len(off):
            return inliers
        # Pairs on the plane say nothing of the epipole, and fill most samples. Look for it among the others alone.
        model, others = np.empty(9, np.float32), pairs.take(off, 1)
        found = sampling.sample_epipole(plane.model, others, limit, min(2 * len(off), _MOST_EPIPOLES), model)
        if found and _agree_on_epipole(two_views.errors(EPIPOLAR, model, others), plane_errors, limit):
            fit = _Hypothesis(*two_views.refit(EPIPOLAR, model, pairs, len(inliers), limit, _NEAR_ROUNDS))
            if not agreed or fit.support > motion.support:
                self._last = fit.model
                return two_views.errors(EPIPOLAR, fit.model, pairs) < limit
        return inliers if agreed else on_plane


def verify(first: np.ndarray, second: np.ndarray, threshold: float, flat: bool = False) -> np.ndarray:
    """Return a flag for each pair of undistorted pixels of any two views. Too few to check are all False.

    A homography is the only test for a scene that is known to be `flat`.
    """
    if not flat:
        return MotionCheck().inliers(second, first, threshold, 0.0)
    second, first = _checked(second, first)
    units = _Units.around(second)
    pairs, rows = two_views.pack(second, first, *units)
    flags, limit = np.zeros(len(first), bool), _FLAT_LIMIT * threshold / units.length
    if len(rows) >= MIN_MATCHES:
        plane = _search(PLANE, pairs, limit * limit)
        flags[rows] = two_views.errors(PLANE, plane.model, pairs) < limit * limit
    return flags & (np.count_nonzero(flags) >= MIN_MATCHES)
