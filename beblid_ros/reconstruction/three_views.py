"""Drops the matches that a third view puts elsewhere.

A match with the next window of a facade may lie on its epipolar line, so two views accept it. A third view gives the
keypoint x a projective depth d, and then it has one place only in the second: P (x, 1, d), for one 3x4 matrix P.
"""

from __future__ import annotations

from collections.abc import Sequence

import cv2
import numpy as np

from beblid_ros.features.matcher import Matcher
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.reconstruction.two_views import PairMatches, link_ends, precise_fundamental

# Each photograph takes depths from this many of its strongest pairs.
_WITNESSES = 4
# A pair tells depths if this share of its matches is this many pixels off a homography. A mere turn does not.
_PARALLAX_SHARE, _PARALLAX_PIXELS = 0.1, 2.0
# As shares of the image's longer side: how near the epipole depths are unsure, and a miss that no lens explains.
_NEAR_EPIPOLE, _MOST_MISS = 0.15, 0.02
_SAMPLE, _SAMPLES, _FEWEST_POINTS, _MOST_SCORED = 6, 60, 20, 200


def _rays(pixels: np.ndarray, photo: Photo) -> np.ndarray:
    return np.c_[(pixels - np.divide(photo.working_size, 2)) / max(photo.working_size), np.ones(len(pixels))]


def _side(pair: PairMatches, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return a photograph's rows in a pair, their pixels, their pixels in its partner, and that partner."""
    assert pair.links is not None
    starts, ends = link_ends(pair.links)
    if number == pair.first:
        return pair.matches["query"], starts, ends, pair.second
    return pair.matches["train"], ends, starts, pair.first


def _depths(photos: Sequence[Photo], pair: PairMatches, number: int) -> np.ndarray | None:
    """Return a projective depth or NaN for each keypoint of one photograph of a pair, or nothing without parallax."""
    rows, ours, theirs, partner = _side(pair, number)
    _, on_plane = cv2.findHomography(ours, theirs, cv2.RANSAC, _PARALLAX_PIXELS, None, _SAMPLES)
    if on_plane is None or np.mean(on_plane == 0) < _PARALLAX_SHARE:
        return None
    if (fundamental := precise_fundamental(ours, theirs)) is None:
        return None
    # From rays back to pixels.
    back = [
        np.array([[max(size), 0, size[0] / 2], [0, max(size), size[1] / 2], [0, 0, 1]])
        for size in (photos[number].working_size, photos[partner].working_size)
    ]
    fundamental, x, y = back[1].T @ fundamental @ back[0], _rays(ours, photos[number]), _rays(theirs, photos[partner])
    epipole = np.linalg.svd(fundamental)[0][:, 2]
    # y ~ e x F x + d e (Hartley and Zisserman, 2003, result 9.14).
    lines, off_plane = np.cross(y, epipole), np.cross(y, np.cross(epipole, x @ fundamental.T))
    sure = np.linalg.norm(lines, axis=1) > _NEAR_EPIPOLE
    if np.count_nonzero(sure) < _FEWEST_POINTS:
        return None
    found = -(off_plane * lines)[sure].sum(1) / (lines[sure] ** 2).sum(1)
    found -= x[sure] @ np.linalg.lstsq(x[sure], found, rcond=None)[0]
    depths = np.full(len(photos[number].keypoints), np.nan, np.float32)
    depths[rows[sure]] = found / (5 * np.median(np.abs(found)) + 1e-30)
    return depths


def _resected(points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return the 3x4 matrices that take sets of points (..., N, 4) nearest to their rays."""
    zero = np.zeros_like(points)
    across = np.concatenate([points, zero, -rays[..., :1] * points], -1)
    down = np.concatenate([zero, points, -rays[..., 1:2] * points], -1)
    system = np.concatenate([across, down], -2)
    return np.linalg.eigh(system.swapaxes(-1, -2) @ system)[1][..., 0].reshape(*points.shape[:-2], 3, 4)


def _misses(matrices: np.ndarray, points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    seen = points @ matrices.swapaxes(-1, -2)
    return np.linalg.norm(seen[..., :2] - seen[..., 2:] * rays[:, :2], axis=-1) / (np.abs(seen[..., 2]) + 1e-30)


def _agreeing(points: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Say which points the matrix of least median miss explains."""
    samples = np.random.default_rng(0).integers(len(points), size=(_SAMPLES, _SAMPLE))
    matrices, some = _resected(points[samples], rays[samples]), slice(None, None, -(-len(points) // _MOST_SCORED))
    flags = (
        _misses(matrices[np.median(_misses(matrices, points[some], rays[some]), 1).argmin()], points, rays) < _MOST_MISS
    )
    if 2 * np.count_nonzero(flags) < len(flags):
        return np.ones(len(flags), bool)
    return flags | (_misses(_resected(points[flags], rays[flags]), points, rays) < _MOST_MISS)


def _spread(pair: PairMatches, judged: np.ndarray, agreed: np.ndarray) -> np.ndarray:
    """Look-alikes come in patches, so a match without a verdict takes that of the nearest in both images."""
    if agreed[judged].all():
        return np.ones(len(judged), bool)
    places, flags = np.hstack(_side(pair, pair.first)[1:3]), agreed.copy()
    if not judged.all():
        nearest = Matcher(ratio=1, cross_check=False).match(places[~judged], places[judged])
        flags[~judged] = agreed[judged][nearest["train"]]
    return flags


def drop_misplaced(photos: Sequence[Photo], pairs: Sequence[PairMatches]) -> None:
    """Take pairs with aligned links. Stronger pairs judge weaker ones, and a match stays if one of them agrees."""
    witnesses: list[list[np.ndarray]] = [[] for _ in photos]
    for pair in sorted((pair for pair in pairs if len(pair.matches)), key=lambda pair: -len(pair.matches)):
        judged, agreed = np.zeros((2, len(pair.matches)), bool)
        for number in (pair.first, pair.second):
            rows, ours, theirs, partner = _side(pair, number)
            for depths in witnesses[number]:
                if len(known := np.flatnonzero(np.isfinite(depths[rows]))) >= _FEWEST_POINTS:
                    points = np.c_[_rays(ours[known], photos[number]), depths[rows[known]]]
                    judged[known] = True
                    agreed[known] |= _agreeing(points, _rays(theirs[known], photos[partner]))
        pair.keep(_spread(pair, judged, agreed))
        for number in (pair.first, pair.second) if len(pair.matches) else ():
            if len(witnesses[number]) < _WITNESSES and (found := _depths(photos, pair, number)) is not None:
                witnesses[number].append(found)
