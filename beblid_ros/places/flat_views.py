"""Two views without depths: their seeds grow by how the image moves around them, and must fit one camera motion."""

from __future__ import annotations

import math

import numpy as np

from beblid_ros.geometry.verification import verify
from beblid_ros.kernels.places.growth import SPOT, match_expected
from beblid_ros.kernels.places.neighbours import nearest_of
from beblid_ros.places.overlap import Overlap, affine, among, mapped, overlap
from beblid_ros.places.seeds import Pairs, Seeds

_LEAST_SEEDS = 8
# A feature is searched for this many pixels around where the nearest seed puts it, and this share of their distance.
_NEAR_PIXELS, _PARALLAX_SHARE = 10.0, 0.3
_INLIER_PIXELS = 2.0
# The largest distance of a match as a share of the bits. It is less than with a pose, as the search is wider.
_FAR_SHARE = 0.27


def grow_in_image(seeds: Seeds) -> tuple[Pairs, Overlap] | None:
    """Return the verified matches, if there are any."""
    view, place, pairs = seeds.view, seeds.place, seeds.pairs.take(np.arange(seeds.agreeing))
    if pairs.size < _LEAST_SEEDS:
        return None
    then, now = seeds.pixels(pairs)
    misses = np.hypot(*(mapped(then, affine(then, now)) - now))
    then, now = seeds.pixels(pairs := pairs.take(misses <= 3 * np.sort(misses)[len(misses) // 2]))
    beside, change = nearest_of(place.pixels, then), complex(seeds.changes(pairs).mean())
    away, spots = place.pixels - then.take(beside, 1), np.zeros((len(SPOT), len(place)), np.float32)
    spots[: SPOT.z] = now.take(beside, 1) + affine(then, now)[:, :2] @ away
    spots[SPOT.octave] = place.octaves + math.log2(abs(change) + 1e-9)
    spots[SPOT.angle] = place.angles + math.atan2(change.imag, change.real) / math.tau
    spots[SPOT.radius] = _NEAR_PIXELS * view.pixel * place.coarseness + _PARALLAX_SHARE * np.hypot(*away)
    far = round(_FAR_SHARE * view.view.model.bits)
    found, distances = match_expected(spots, place.view.descriptors, view.pixel_spots, view.view.descriptors, far)
    pairs = Pairs(np.arange(len(place)), found, distances).take(found >= 0)
    limit = _INLIER_PIXELS * place.pixel
    pairs = pairs.take(verify(place.view.undistorted(pairs.place_rows), view.view.undistorted(pairs.rows), limit))
    if not pairs.size:
        return None
    then, now = seeds.pixels(pairs)
    expected, shared = (
        mapped(place.pixels, affine(then, now)),
        among(mapped(view.pixels, affine(now, then)), place.pixels),
    )
    return pairs, overlap(view, view.pixels, shared, expected.compress(among(expected, view.pixels), 1), pairs.rows)
