import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import Describer, Detector
from beblid_ros.features.keypoints import positions
from beblid_ros.features.matcher import as_words
from beblid_ros.features.weights import PatchShape, load_weights
from beblid_ros.kernels.description import learners
from beblid_ros.kernels.matching import hamming
from beblid_ros.training import views
from beblid_ros.training.pairs import correspond, cut_patches
from beblid_ros.training.search import WeightedPairs, describe, integrals, pair_layout
from support import texture, twins


@given(st.integers(0, 2**32 - 1), st.integers(1, 500), st.sampled_from([3, 256]))
def test_algorithm_1_equals_exhaustive_search(seed, count, shades):
    rng = np.random.default_rng(seed)
    patches = (rng.integers(0, shades, (2 * count, 144)) * (255 // (shades - 1))).astype(np.uint8)
    labels, weights = rng.choice([-1, 1], count), rng.uniform(0.01, 1, count)
    side = rng.integers(1, 12, (9, 1))
    boxes = np.c_[rng.integers(0, 13 - side, (9, 4)), side]
    pairs = WeightedPairs(
        *(integrals(patches, rows, 12) for rows in np.arange(2 * count).reshape(2, -1)), labels * weights, 12
    )
    errors, thresholds = pairs.errors(boxes)

    first, second = np.split(twins.responses(patches.reshape(-1, 12, 12), boxes)[:, :, None] <= np.arange(-256, 256), 2)
    exhaustive = np.tensordot(weights / weights.sum(), (first == second) != (labels > 0)[:, None, None], 1)
    assert np.allclose(errors, exhaustive.min(1), atol=1e-7) and np.allclose(
        exhaustive[np.arange(9), thresholds + 256], errors, atol=1e-7
    )
    assert np.allclose(pairs.errors(boxes, np.full(9, 7))[0], exhaustive[:, 263], atol=1e-7)


def test_pairs_that_share_patches_score_as_separate_ones_do():
    rng, (first, second) = np.random.default_rng(0), pair_layout(500, 5)
    patches, rows = rng.integers(0, 256, (2000, 64), np.uint8), np.arange(first.max() + 1)
    weights, boxes = rng.normal(size=len(first)), np.c_[rng.integers(0, 6, (20, 4)), rng.integers(1, 4, 20)]
    shared = WeightedPairs(integrals(patches, rows, 8), integrals(patches, rows + 1000, 8), weights, 8).errors(boxes)
    separate = WeightedPairs(integrals(patches, first, 8), integrals(patches, second + 1000, 8), weights, 8).errors(
        boxes
    )
    assert np.allclose(shared, separate) and (first == second).mean() == 0.2


def test_mining_finds_the_nearest_row_of_another_point():
    rng = np.random.default_rng(0)
    anchors, others = rng.integers(0, 256, (2, 96, 64), np.uint8)
    x, y = rng.integers(0, 14, (2, 96), np.int32)
    keys = learners.nearest_strangers(as_words(anchors), as_words(others), x, y, 3)
    same = (np.abs(x - x[:, None]) <= 3) & (np.abs(y - y[:, None]) <= 3)
    assert np.array_equal(
        keys & (hamming.MAX_ROWS - 1), np.where(same, np.inf, twins.hamming(anchors, others)).argmin(1)
    )
    assert np.array_equal(
        hamming.row_distances(as_words(anchors), as_words(others)), twins.hamming(anchors, others).diagonal()
    )


def test_training_sees_exactly_what_inference_sees():
    weights, keypoints = load_weights("triplet-256"), Detector(96).detect(texture())
    tables = integrals(cut_patches(texture(), keypoints, weights.shape), np.arange(96), weights.grid)
    assert np.array_equal(
        describe(tables, weights.boxes, weights.thresholds, weights.grid),
        Describer(weights).compute(texture(), keypoints),
    )


def test_warped_pairs_show_the_same_points():
    pair = views.warped(views.photograph(texture()), np.random.default_rng(1), 1.5)
    first, second = Detector().detect(pair.first), Detector().detect(pair.second)
    a, b = correspond(first, second, pair.transfer)
    assert (
        len(a) > 50
        and np.median(np.linalg.norm(pair.transfer(positions(first)[a]) - positions(second)[b], axis=1)) < 1.5
    )
    patches = [
        cut_patches(image, points, PatchShape(1.5, 16, 1.0)).astype(float) - 128
        for image, points in ((pair.first, first[a]), (pair.second, second[b]))
    ]
    assert np.corrcoef(patches[0].ravel(), patches[1].ravel())[0, 1] > 0.6


def test_real_views_map_onto_each_other(data):
    site = data / "strecha" / "fountain-P11"
    for pair in (
        views.strecha(site / "0003.jpg", site / "0004.jpg"),
        views.middlebury(data / "middlebury2006" / "Rocks2"),
    ):
        points = np.random.default_rng(0).uniform(60, 300, (500, 2)).round()
        mapped = pair.transfer(points)
        known = (mapped > 0).all(1)
        shades = [
            image[tuple(np.rint(p[known][:, ::-1]).astype(int).T)]
            for image, p in ((pair.first, points), (pair.second, mapped))
        ]
        assert known.mean() > 0.4 and np.corrcoef(*shades)[0, 1] > 0.85
