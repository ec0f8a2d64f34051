import numpy as np
import pytest

from beblid_ros.features.gray import GrayConverter
from support import texture


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_deep_frames_are_scaled_by_their_range_and_steadily(bits):
    convert, deep = GrayConverter(), texture().astype(np.uint16) << (bits - 8)
    assert np.abs(convert(deep).astype(int) - texture()).max() <= 1
    assert np.abs(convert(deep // 4).astype(int) - texture() // 4).max() <= 1


def test_a_thermal_frame_is_stretched_despite_a_hot_pixel():
    convert, thermal = GrayConverter(), texture().astype(np.uint16) + 7000
    first = convert(thermal)
    thermal[0, 0] = 16_000
    assert first.std() > 40 and np.abs(convert(thermal)[1:].astype(int) - first[1:]).max() <= 2
