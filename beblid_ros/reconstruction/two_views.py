"""One pair of photographs: its matches, those that one geometry explains, and where their patches align."""

from __future__ import annotations

import dataclasses

import cv2
import numpy as np

from beblid_ros.features.keypoints import positions
from beblid_ros.features.matcher import Matcher
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.kernels.pyramid import LEVEL_RATIO
from beblid_ros.kernels.tracking.distant import LINK_DTYPE, align_links
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.threads import run_ranges

# COLMAP's own least for a pair.
FEWEST_MATCHES = 15
# Wide enough for a lens's distortion and a coarse level's keypoints, as a share of the image's longer side.
_INLIER_SHARE, _LEAST_INLIER_PIXELS = 0.002, 2.0
_CONFIDENCE, _MOST_SAMPLES = 0.999, 3000
# Matches within about this share of the image's side tell a match's affine map.
_REACH, _MOST_NEIGHBOURS = 0.03, 300
# A patch is aligned this many levels below its keypoint's, and then as many again.
_FINER = 2
_ROUNDS, _MOST_MISFIT = 3, 0.25
# How far a keypoint may be from its aligned place, in pixels of its level.
_MOST_SHIFT = 3.0
_LINKS_PER_TASK = 128
# The second test of the geometry allows this many pixels, or this many times the median residual.
_TIGHT_PIXELS, _MEDIANS = 0.3, 6.0


@dataclasses.dataclass
class PairMatches:
    """`matches` has records of `query` in the first photograph and `train` in the second. `links` has one for each."""

    first: int
    second: int
    matches: np.ndarray
    links: np.ndarray | None = None

    def keep(self, flags: np.ndarray) -> None:
        """Keep these matches, or none if they are too few to tell."""
        flags = flags & (np.count_nonzero(flags) >= FEWEST_MATCHES)
        self.matches, self.links = self.matches[flags], None if self.links is None else self.links[flags]


def verified_matches(first: Photo, second: Photo, matcher: Matcher) -> np.ndarray:
    """Return the matches that a fundamental matrix explains, or none if they are too few to tell."""
    matches = matcher.match(first.descriptors, second.descriptors)
    if len(matches) < FEWEST_MATCHES:
        return matches[:0]
    starts, ends = positions(first.keypoints)[matches["query"]], positions(second.keypoints)[matches["train"]]
    limit = max(_INLIER_SHARE * max(*first.working_size, *second.working_size), _LEAST_INLIER_PIXELS)
    inliers = np.zeros(len(matches), bool)
    # A plane, or a camera that only turns, may leave the fundamental matrix without a solution.
    for fit in (
        lambda: cv2.findFundamentalMat(starts, ends, cv2.USAC_DEFAULT, limit, _CONFIDENCE, _MOST_SAMPLES),
        lambda: cv2.findHomography(starts, ends, cv2.RANSAC, limit, None, _MOST_SAMPLES // 10, _CONFIDENCE),
    ):
        try:
            model, flags = fit()
        except cv2.error:
            continue
        if model is not None and np.count_nonzero(flags) > np.count_nonzero(inliers):
            inliers = flags.ravel() != 0
        if 2 * np.count_nonzero(inliers) > len(matches):
            break
    return matches[inliers] if np.count_nonzero(inliers) >= FEWEST_MATCHES else matches[:0]


def link_ends(links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.c_[links["first_x"], links["first_y"]], np.c_[links["x"], links["y"]]


def precise_fundamental(starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    """Fit the fundamental matrix of aligned links, if they have one."""
    try:
        model, _ = cv2.findFundamentalMat(starts, ends, cv2.USAC_ACCURATE, _TIGHT_PIXELS, _CONFIDENCE, _MOST_SAMPLES)
    except cv2.error:
        return None
    return None if model is None else model[:3]


def on_epipolar_lines(links: np.ndarray) -> np.ndarray:
    """Aligned links are several times as precise as keypoints, so a second, tighter test tells look-alikes apart.

    The limit widens with the residuals, as a lens's distortion adds to them.
    """
    flags = are_aligned(links)
    starts, ends = link_ends(links[flags])
    if len(starts) >= FEWEST_MATCHES and (model := precise_fundamental(starts, ends)) is not None:
        starts, ends = (np.c_[points, np.ones(len(points))] for points in (starts, ends))
        lines, back = starts @ model.T, ends @ model
        sampson = np.abs((lines * ends).sum(1)) / (np.linalg.norm(np.c_[lines[:, :2], back[:, :2]], axis=1) + 1e-30)
        flags[flags] = sampson < max(_TIGHT_PIXELS, _MEDIANS * np.median(sampson))
    return flags


def _similarities(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the (N, 2, 2) maps from the second view to the first that the keypoints' sizes and angles give."""
    turn, zoom = np.radians(starts["angle"] - ends["angle"]), starts["size"] / ends["size"]
    cosine, sine = zoom * np.cos(turn), zoom * np.sin(turn)
    return np.stack([cosine, -sine, sine, cosine], 1).reshape(-1, 2, 2)


def _local_affines(starts: np.ndarray, ends: np.ndarray, reach: float) -> np.ndarray:
    """Fit those maps to the matches around each one. Where they are few or in a line, the keypoints' own decide."""
    some = slice(None, None, -(-len(starts) // _MOST_NEIGHBOURS))
    (u, v), (x, y) = ((points[name][some] - points[name][:, None] for name in "xy") for points in (starts, ends))
    weights = reach**2 / (reach**2 + np.maximum(x * x + y * y, u * u + v * v)) ** 2
    weights /= reach**2 + x * x + y * y

    def moments(*pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.stack([np.einsum("ij,ij,ij->i", weights, a, b) for a, b in pairs], 1).reshape(-1, 2, 2)

    spread, shared = moments((x, x), (x, y), (x, y), (y, y)), moments((u, x), (u, y), (v, x), (v, y))
    prior = 0.02 * np.trace(spread, axis1=1, axis2=2)[:, None, None] + 1e-12
    return (shared + prior * _similarities(starts, ends)) @ np.linalg.inv(spread + prior * np.eye(2))


def _align(first: Pyramid, second: Pyramid, links: np.ndarray, finest: np.ndarray) -> np.ndarray:
    """The nearer view's patch comes from a coarser level, so that both show the same detail."""
    links, (a, b, c, d) = links.copy(), links["affine"].T
    steps = np.rint(np.log(np.clip(a * d - b * c, 1e-3, 1e3)) / (2 * np.log(LEVEL_RATIO)))
    links["first_level"], links["level"] = finest + np.maximum(steps, 0), finest + np.maximum(-steps, 0)
    run_ranges(
        lambda start, stop: align_links(first.buffers, second.buffers, links[start:stop], _ROUNDS, _MOST_MISFIT),
        len(links),
        _LINKS_PER_TASK,
    )
    return links


def are_aligned(links: np.ndarray) -> np.ndarray:
    return (links["misfit"] < _MOST_MISFIT) & np.isfinite(links["variance"])


def aligned_links(first: Pyramid, second: Pyramid, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return where each keypoint of the first view lies in the second. Take the matches' keypoints."""
    links = np.zeros(len(starts), LINK_DTYPE)
    links["first_x"], links["first_y"], links["x"], links["y"] = starts["x"], starts["y"], ends["x"], ends["y"]
    links["misfit"], finest = 1, np.maximum(np.minimum(starts["octave"], ends["octave"]) - _FINER, 0)
    guesses = _local_affines(starts, ends, _REACH * max(second.image.shape)), _similarities(starts, ends)
    # At an edge in depth, the neighbours mislead.
    for affines in guesses:
        rows = np.flatnonzero(~are_aligned(links) & (np.linalg.det(affines) > 1e-3))
        tried = links[rows]
        tried["x"], tried["y"], tried["affine"] = ends["x"][rows], ends["y"][rows], affines[rows].reshape(-1, 4)
        links[rows] = _align(first, second, tried, finest[rows])
    rows = np.flatnonzero(are_aligned(links) & (finest > 0))
    sharper = _align(first, second, links[rows], np.maximum(finest[rows] - _FINER, 0))
    is_better = are_aligned(sharper) & (sharper["variance"] < links["variance"][rows])
    links[rows[is_better]] = sharper[is_better]
    shifts = np.hypot(links["x"] - ends["x"], links["y"] - ends["y"])
    links["misfit"][~(shifts < _MOST_SHIFT * LEVEL_RATIO ** ends["octave"])] = 1
    return links
