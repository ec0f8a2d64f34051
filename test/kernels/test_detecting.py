import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import Detector
from beblid_ros.features.detector import ALONE, NO_KEYPOINTS, NO_MASK
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.kernels.detection import corners, selection
from beblid_ros.kernels.detection.scan import room_for_bands, scan_levels
from beblid_ros.kernels.posting import WHOLE, Share
from support import texture, twins

seeds = st.integers(0, 2**32 - 1)


def ranked(image, quota, spread=0.0, threshold=7):
    """Return level 0's corners, best first, as columns of x, y, score and the two offsets."""
    pyramid, out, counts = Pyramid().load(image), np.empty((1, 2 * quota + 1), np.int64), np.zeros(1, np.int64)
    claims, quotas = selection.claims_of(NO_KEYPOINTS, *image.shape[::-1], 0.0), np.array([quota])
    layout = pyramid.flat, pyramid.pixels, pyramid.levels
    found = np.empty((2, room_for_bands(*image.shape, 2)), np.int64)
    for band in range(2):
        scan_levels(Share(0, band, 2), *layout, quotas, NO_MASK, claims, ALONE, threshold, found)
    corners.rank_levels(WHOLE, *layout, found, ALONE, spread, 1.5, quotas, out, counts)
    packed = out[0, : counts[0]]
    return (
        packed & 0xFFFF,
        packed >> 16 & 0xFFFF,
        packed >> 32 & 255,
        (packed >> 40 & 255) / 128 - 1,
        (packed >> 48 & 255) / 128 - 1,
    )


@given(seeds, st.integers(31, 170), st.integers(31, 100), st.integers(1, 60), st.sampled_from([2, 4, 256]))
def test_fast_corners_equal_their_twin(seed, width, height, threshold, shades):
    rng = np.random.default_rng(seed)
    image = (rng.integers(0, shades, (height, width)) * (255 // (shades - 1)) * np.linspace(0.1, 1, width)).astype(
        np.uint8
    )
    x, y, *_ = ranked(image, 10_000, threshold=threshold)
    assert sorted(zip(x.tolist(), y.tolist())) == sorted(twins.fast_corners(image, threshold))


def test_scores_and_offsets_follow_fast_and_harris():
    image = texture(120, 90)
    found, fast = ranked(image, 10_000), twins.fast_corners(image, 7)
    assert len(fast) > 50 and (np.diff(found[2]) <= 0).all()
    for x, y, score, across, down in zip(*found):
        measures = np.array([[twins.harris(image, x + u, y + v) for u in (-1, 0, 1)] for v in (-1, 0, 1)])
        contrast = max(int(max(measures[1].max(), measures[:, 1].max(), 0) ** 0.25), 1)
        assert abs(score - 16 * np.log2(min(contrast, 255) * fast[x, y])) <= 1.5
        for offset, (a, b, c) in ((across, (1, 2, 1) @ measures), (down, measures @ (1, 2, 1))):
            assert abs(offset - np.clip((c - a) / (2 * max(2 * b - a - c, 1e-3)), -0.75, 0.75)) < 0.01


def test_keypoints_are_the_best_corners_with_their_centroid_angles():
    image = texture(120, 90)
    keypoints, (x, y, _, across, down) = (
        Detector(30, levels=1, spread=0, separation=0, threshold=7).detect(image),
        (c[:30] for c in ranked(image, 30)),
    )
    assert np.allclose(keypoints["x"], x + across) and np.allclose(keypoints["y"], y + down)
    turn = keypoints["angle"] - [twins.orientation(image, *point) for point in zip(x, y)]
    assert (np.abs((turn + 180) % 360 - 180) < 0.03).all()


def test_spread_moves_corners_into_the_faint_half():
    image = (texture() * np.where(np.arange(320) < 160, 1, 0.5)).astype(np.uint8)
    faint = [(ranked(image, 60, spread)[0][:60] > 165).sum() for spread in (0.0, 0.3, 1.0)]
    assert faint[0] < 3 and faint[0] <= faint[1] < faint[2] and faint[2] > 10


def test_keypoints_of_neighbouring_levels_keep_apart():
    def twins_among(keypoints):
        apart = np.hypot(*(keypoints[axis][:, None] - keypoints[axis] for axis in "xy"))
        return np.triu((apart < 2.5) & (np.abs(keypoints["octave"][:, None] - keypoints["octave"]) <= 1), 1).sum()

    with_twins, without = (Detector(200, **options).detect(texture()) for options in ({"separation": 0}, {}))
    assert len(with_twins) == len(without) == 200 and twins_among(with_twins) > 50 and twins_among(without) == 0
