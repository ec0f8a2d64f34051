import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import Describer
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.features.weights import Weights
from beblid_ros.kernels.posting import Share
from beblid_ros.kernels.pyramid import HALVES, SEAM, shrink
from support import twins

seeds, sides = st.integers(0, 2**32 - 1), st.integers(1, 140)


def random_boxes(rng, grid, count, sizes):
    side = rng.choice(sizes, (count, 1))
    return np.c_[rng.integers(0, grid - side + 1, (count, 4)), side].astype(np.int32)


@given(seeds, sides, sides)
def test_pyramid_equals_its_twin(seed, width, height):
    image = np.random.default_rng(seed).integers(0, 256, (height, width), np.uint8)
    pyramid = Pyramid().load(image)
    pyramid.fill(1)
    pyramid.fill(0)
    expected = twins.pyramid(image)
    assert len(pyramid.levels) == len(expected)
    for (offset, w, h, stride), level in zip(pyramid.levels, expected):
        assert np.array_equal(pyramid.pixels[offset : offset + h * stride].reshape(h, -1)[:, :w], level)


@given(seeds, sides, sides, st.integers(4, 32), st.integers(1, 70), st.integers(1, 9), st.booleans())
def test_patch_geometry_equals_its_twin_inside_on_and_beyond_the_border(
    seed, width, height, grid, count, length, stark
):
    rng = np.random.default_rng(seed)
    image = rng.integers(0, 256, (height, width), np.uint8)
    image = (image > 127) * np.uint8(255) if stark else image
    keypoints = rng.uniform((-30, -30, 12, -20), (width + 30, height + 30, 150, 400), (count, 4)).astype(np.float32)
    keypoints[::7] *= rng.choice([0, -1, 1, 1e4, 1e30], keypoints[::7].shape).astype(np.float32)
    keypoints = np.r_[keypoints, np.tile(np.float32([5, 5, 31, 0]), (count, 1))]
    boxes = random_boxes(rng, grid, 8 * length, np.arange(1, min(grid, 11) + 1))
    thresholds = rng.choice([-256, -20, -0.5, 0, 3, 256], len(boxes)).astype(np.float32)
    levels, fovea = twins.pyramid(image), rng.choice([0.1, 0.5, 1.0])
    patches = np.array([twins.patch(levels, keypoint, 1.5, grid, fovea) for keypoint in keypoints])
    found = Describer(Weights("test", "patch", grid, 1.5, boxes, thresholds, fovea=fovea)).compute(image, keypoints)
    assert np.array_equal(found, np.packbits(twins.responses(patches, boxes) <= thresholds, axis=1))


@given(seeds, sides, sides, st.booleans())
def test_image_geometry_equals_its_twin(seed, width, height, whole):
    rng = np.random.default_rng(seed)
    image = rng.integers(0, 256, (height, width), np.uint8)
    keypoints = rng.uniform((-20, -20, 20, -30), (width + 20, height + 20, 60, 360), (4, 4)).astype(np.float32)
    keypoints[0] = width / 2, height / 2, 24, 100
    boxes, thresholds = (
        random_boxes(rng, 32, 40, [1, 3, 7, 15]),
        np.round(rng.normal(0, 9, 40), 0 if whole else 2).astype(np.float32),
    )
    found = np.unpackbits(
        Describer(Weights("test", "image", 32, 1.0, boxes, thresholds)).compute(image, keypoints), axis=1
    )
    excess = np.array([twins.image_bits(image, keypoint, boxes, thresholds) for keypoint in keypoints])
    clear = np.abs(excess) > 1e-4
    assert np.array_equal(found[clear], (excess < 0)[clear])


@given(seeds, st.integers(65, 90), st.integers(65, 90))
def test_many_keypoints_at_once_equal_few_at_a_time(seed, width, height):
    """Many take the sums of small boxes from a table."""
    rng = np.random.default_rng(seed)
    image, boxes = rng.integers(0, 256, (height, width), np.uint8), random_boxes(rng, 32, 64, [1, 3, 5, 15])
    describer = Describer(Weights("test", "image", 32, 1.0, boxes, np.zeros(64, np.float32)))
    keypoints = rng.uniform((15, 15, 17, 0), (width - 15, height - 15, 40, 360), (160, 4))
    assert np.array_equal(
        describer.compute(image, keypoints),
        np.concatenate([describer.compute(image, k) for k in np.split(keypoints, 4)]),
    )


def test_wild_keypoints_stay_inside_the_integral():
    rng = np.random.default_rng(0)
    describer = Describer(
        Weights("test", "image", 32, 1.0, random_boxes(rng, 32, 32, [1, 15, 31]), np.ones(32, np.float32))
    )
    keypoints = rng.choice([-3e38, -1e7, -1, 0, 20, 40, 1e7, 3e38], (400, 4), p=[0.05] * 4 + [0.2] * 4)
    assert (describer.compute(np.full((50, 60), 9, np.uint8), keypoints) == 255).all()


@given(st.integers(0, 2**32 - 1), st.integers(1, 90), st.integers(1, 400))
def test_a_pyramid_in_parts_equals_the_whole(seed, width, height):
    image = np.random.default_rng(seed).integers(0, 256, (height, width), np.uint8)
    whole, parted = Pyramid().load(image), Pyramid().load(image)
    whole.fill(0)
    for part in (Share(0, seed % 2, HALVES), Share(0, 1 - seed % 2, HALVES), SEAM):
        shrink(part, parted.flat, parted.pixels, parted.levels, 0, len(parted.levels))
    for offset, columns, rows, stride in whole.levels:
        a, b = (p.pixels[offset : offset + rows * stride].reshape(rows, stride)[:, :columns] for p in (whole, parted))
        assert np.array_equal(a, b)
