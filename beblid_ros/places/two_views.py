"""A view's metric pose among places that have depths: a guess from a few matches, more matches by it, and their fit.

The fit is the odometry's. The places' points are its landmarks, each free to slide by its depth's noise. So an
uncertain or missing depth costs only the direction in which it matters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths, orthonormal, rigid
from beblid_ros.geometry.relative_pose import RelativePose, drift
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.layouts import ERRORS, GRID, LANDMARK_DTYPE, OBSERVATION_DTYPE, Sensor
from beblid_ros.kernels.places.growth import SIGHT, SPOT, match_expected, sample_pose
from beblid_ros.kernels.places.projection import IMAGED
from beblid_ros.odometry.pose_fit import fit_guided
from beblid_ros.places.corners import Corners
from beblid_ros.places.overlap import Overlap, among, overlap
from beblid_ros.places.seeds import Pairs

# Of a keypoint of the finest level between distant views, and of an inverse depth as a share of the view's median.
_PIXEL_SIGMA, _DEPTH_SIGMA = 0.7, 0.02
# A missing inverse depth is its neighbour's, give or take this many times the median.
_UNKNOWN_SIGMA = 3.0
# A chi-square of three degrees: where a match is no inlier, and its median.
_GATE, _MEDIAN_ERROR = 14.0, 2.37
# Noisy views widen the gate up to this many times. Depths have heavy tails, so their errors count this much.
_WIDEST, _DEPTH_WEIGHT = 2.0, 0.25
# A seed may miss a guess by this many pixels. Parallax adds this share of itself, there and in a search.
_SEED_PIXELS, _PARALLAX_SHARE = 5.0, 0.02
# Searches go this many pixels around a guess, and around a fit unless the first matched this share.
_WIDE_PIXELS, _NARROW_PIXELS, _PLENTY = 12.0, 5.0, 0.4
_PIXEL = slice(IMAGED.u, IMAGED.zoom)
# The largest distance of a match that is where it was expected, as a share of the bits.
_FAR_SHARE = 0.3


class Member(NamedTuple):
    """A place, and its pose in the first place of a group."""

    place: Corners
    pose: np.ndarray


class Guess(NamedTuple):
    """The view in the first place, and how many seeds agree."""

    pose: np.ndarray
    support: int


class Located(NamedTuple):
    """The view in the first place, its matches with each place, and how many of its features they take in all."""

    relative: RelativePose
    pairs: list[Pairs]
    matched: int
    overlap: Overlap


def guess_pose(view: Corners, group: Sequence[Member], seeds: Sequence[Pairs]) -> Guess:
    """Each place has its seeds, the likeliest first."""
    parts, ranks = [], []
    for (place, pose), pairs in zip(group, seeds):
        place_rows, rows, _ = pairs.take(place.ranged[pairs.place_rows])
        points, seen = place.points.take(place_rows, 1), view.imaged.take(rows, 1)
        sights = np.empty((len(SIGHT), len(rows)), np.float32)
        sights[: SIGHT.ray_x], sights[SIGHT.ray_x : SIGHT.distance] = pose[:3] @ points / points[3], seen[: IMAGED.u]
        # Without a depth of its own, a keypoint's size tells how far it is.
        by_size = place.imaged[IMAGED.nearness][place_rows] * np.exp2(view.octaves[rows] - place.octaves[place_rows])
        sights[SIGHT.distance] = 1 / np.where(view.ranged[rows], seen[IMAGED.nearness], by_size)
        sights[SIGHT.limit] = (view.coarseness[rows] * (_SEED_PIXELS * view.pixel / view.view.focal)) ** 2
        parts.append(sights)
        ranks.append(np.arange(len(rows)))
    sights = np.concatenate(parts, 1).take(np.argsort(np.concatenate(ranks), kind="stable"), 1)
    agree = sample_pose(sights, found := np.eye(3, 4, dtype=np.float32))
    # Neighbouring places have the same corners.
    support = len(set(sights[SIGHT.ray_x, agree].tolist()))
    return Guess(orthonormal(inverse(rigid(found[:, :3], found[:, 3]))), support)


def _search(view: Corners, place: Corners, pose: np.ndarray, pixels: float) -> tuple[Pairs, np.ndarray]:
    """Match a place's features where its pose in the view puts them. Also return all that should show, as pixels."""
    seen, visible = place.seen_by(view, pose)
    rows, spots = visible.nonzero()[0], np.empty((len(SPOT), len(place)), np.float32)
    roll = math.atan2(pose[1, 0] - pose[0, 1], pose[0, 0] + pose[1, 1]) / math.tau
    spots[: SPOT.octave], spots[SPOT.angle] = seen[: IMAGED.u], place.angles + roll
    spots[SPOT.octave] = place.octaves + np.log2(seen[IMAGED.zoom])
    parallax = np.minimum(place.points[3] * math.hypot(*pose[:3, 3]), 1)
    spots[SPOT.radius] = place.coarseness * (pixels * view.pixel / view.view.focal) + _PARALLAX_SHARE * parallax
    far = round(_FAR_SHARE * view.view.model.bits)
    descriptors = place.view.descriptors.take(rows, 0)
    found, distances = match_expected(spots.take(rows, 1), descriptors, view.ray_spots, view.view.descriptors, far)
    return Pairs(rows, found, distances).take(found >= 0), seen[_PIXEL].take(rows, 1)


def _fit(
    view: Corners, group: Sequence[Member], pairs: Sequence[Pairs], guess: np.ndarray
) -> tuple[RelativePose, list[Pairs]] | None:
    """Return the view in the first place, and the matches that agree."""
    rows, usual, focal = np.concatenate([p.rows for p in pairs]), group[0].place.usual_inverse_depth, view.view.focal
    if len(rows) < tuning.MIN_INLIERS:
        return None
    landmarks, seen = np.zeros(len(rows), LANDMARK_DTYPE), np.zeros(len(rows), OBSERVATION_DTYPE)
    ends = np.cumsum([0, *(p.size for p in pairs)]).tolist()
    for (place, pose), (place_rows, _, _), start, stop in zip(group, pairs, ends, ends[1:]):
        part, ranged = landmarks[start:stop], place.ranged[place_rows]
        part["point"], part["ranged"] = (pose @ place.points.take(place_rows, 1)).T, ranged
        sigmas = np.where(ranged, _DEPTH_SIGMA, _UNKNOWN_SIGMA) * place.usual_inverse_depth
        part["depth_axis"] = sigmas[:, None] * pose[:, 3]
        seen["sigma"][start:stop] = place.coarseness[place_rows] / place.view.focal
    landmarks["trust"] = 1 - tuning.LEAST_WEIGHT
    seen["x"], seen["y"], seen["xx"], seen["yy"] = *view.points[:2].take(rows, 1), 1, 1
    seen["inverse_depth"] = np.where(view.ranged[rows], view.inverse_depths[rows], np.nan)
    # Each cell of the grid gets the same share of the matches, so all vote alike.
    links = np.arange(len(rows))
    seen["cell"] = links % GRID**2
    seen["sigma"] = (_PIXEL_SIGMA * view.pixel * np.hypot(seen["sigma"], view.coarseness[rows] / focal)).clip(1e-9, 1e3)
    sensor = Sensor(focal, _DEPTH_SIGMA * usual, 0.0, usual, 0.0)
    if not (fit := fit_guided(landmarks, seen, links, [inverse(guess)], sensor)):
        return None
    depth_errors = fit.errors[:, ERRORS.depth]
    errors = fit.errors[:, ERRORS.image] + np.where(np.isfinite(depth_errors), depth_errors, 0) * _DEPTH_WEIGHT
    noise_ratio = float(np.sort(errors)[len(errors) // 2]) / _MEDIAN_ERROR
    agree = errors < _GATE * min(max(noise_ratio, 1), _WIDEST)
    # The fit widens its sigmas for noisy views, and does not narrow them for sharp ones. Places that share a corner
    # do not make it surer.
    scale = tuning.SHAPED * min(max(noise_ratio, 0.02), 1.0) * len(rows) / len(set(rows.tolist()))
    covariance = scale * fit.covariance + drift(*lengths(fit.pose), tuning.CALIBRATION_ERROR)
    agreeing = [p.take(agree[start:stop]) for p, start, stop in zip(pairs, ends, ends[1:])]
    return RelativePose(inverse(fit.pose), (covariance + covariance.T) / 2), agreeing


def locate(view: Corners, group: Sequence[Member], pose: np.ndarray) -> Located | None:
    """Grow a guess of the view in the first place into matches and a pose, or find that it was wrong."""
    for pixels in (_WIDE_PIXELS, _NARROW_PIXELS):
        found, parts = zip(*(_search(view, place, inverse(pose) @ own, pixels) for place, own in group))
        if not (fit := _fit(view, group, found, pose)):
            return None
        metres, radians = lengths(inverse(pose) @ fit[0].pose)
        (relative, pairs), pose, expected = fit, fit[0].pose, np.concatenate(parts, 1)
        # A second search finds little more if the first was centred well, or found much of what there is.
        shift = (radians + metres * group[0].place.usual_inverse_depth) * view.view.focal / view.pixel
        if shift < _WIDE_PIXELS / 2 or sum(p.size for p in pairs) > _PLENTY * expected.shape[1]:
            break
    rows = np.bincount(np.concatenate([p.rows for p in pairs])).nonzero()[0]
    if len(rows) < tuning.MIN_INLIERS or not np.isfinite(relative.covariance).all():
        return None
    if view.has_depths:
        shared = np.logical_or.reduce([view.seen_by(place, inverse(own) @ pose)[1] for place, own in group])
    else:
        shared = among(view.imaged[_PIXEL], expected)
    return Located(relative, pairs, len(rows), overlap(view, view.imaged[_PIXEL], shared, expected, rows))
