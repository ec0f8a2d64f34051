import numpy as np
import pytest

from beblid_ros.kernels.geometry.spacing import pick_apart
from beblid_ros.kernels.layouts import KEYPOINT


@pytest.mark.parametrize(("count", "held", "most"), [(0, 0, 5), (200, 0, 1000), (200, 20, 1000), (200, 20, 30)])
def test_picks_equal_a_plain_greedy_search(count, held, most):
    pixels, keypoints = np.random.default_rng(0).integers(0, 300, (count, 2)), np.ones((count, len(KEYPOINT)), "f4")
    keypoints[:, [KEYPOINT.x, KEYPOINT.y]], expected = pixels, []
    for row in range(count):
        if all(np.hypot(*(pixels[row] - pixels[other])) >= (15 if row < held else 30) for other in expected):
            expected.append(row)
    assert pick_apart(keypoints, held, most, 30.0).tolist() == expected[:most]
