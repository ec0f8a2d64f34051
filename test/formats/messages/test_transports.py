import gzip
import struct
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beblid_ros import BeblidError
from beblid_ros.formats.messages.images import decode_compressed
from support import need, texture
from support.transports import rvl_packed, zstd_packed

DEPTH = np.where(texture(40, 30) > 90, texture(40, 30).astype(np.uint16) * 257, 0).astype(np.uint16)


def decoded(name, data):
    return decode_compressed(SimpleNamespace(format=name, data=data))


def test_zstd_holds_any_encoding_in_either_packing():
    need("zstandard")
    import zstandard

    for pack in (gzip.compress, zstandard.compress):
        assert np.array_equal(decoded("zstd", zstd_packed(DEPTH, "16UC1", pack)), DEPTH)
        assert np.array_equal(decoded("zstd", zstd_packed(np.dstack([texture()] * 3), "rgb8", pack)), texture())
        with pytest.raises(BeblidError, match="data has|damaged"):
            decoded("zstd", zstd_packed(DEPTH, "16UC1", pack)[:-300])


def test_rvl_gives_depth_back_exactly():
    # One hole, then two values, which differ by 5 and -2.
    by_hand = bytes(12) + struct.pack("<III", 3, 1, 0x12A13000)
    assert decoded("16UC1; compressedDepth rvl", by_hand).tolist() == [[0, 5, 3]]
    assert np.array_equal(decoded("16UC1; compressedDepth rvl", bytes(12) + rvl_packed(DEPTH)), DEPTH)
    metres = decoded(
        "32FC1; compressedDepth rvl", struct.pack("<iff", 0, 4000, -500) + rvl_packed(np.uint16([[0, 1500]]))
    )
    assert np.isnan(metres[0, 0]) and metres[0, 1] == 2
    with pytest.raises(BeblidError, match="cut short"):
        decoded("16UC1; compressedDepth rvl", bytes(12) + rvl_packed(DEPTH)[:-9])


@given(st.binary(max_size=60), st.integers(0, 9))
def test_any_bytes_decode_or_raise_our_error(data, side):
    for name, head in (("compressedDepth rvl", bytes(12) + struct.pack("<II", side, side)), ("zstd", b"")):
        try:
            assert decoded(name, head + data).shape == (side, side)
        except BeblidError as error:
            assert str(error)


def test_a_video_codec_is_named():
    with pytest.raises(BeblidError, match="h264 transport cannot be decoded"):
        decoded("H.264", b"\0\0\0\1gB")


def test_a_mosaic_is_demosaiced_only_if_the_publisher_has_not():
    data = cv2.imencode(".png", texture())[1].tobytes()
    assert np.array_equal(decoded("bayer_rggb8; jpeg compressed mono8", data), texture())
    assert np.array_equal(
        decoded("bayer_rggb8; png compressed ", data), cv2.cvtColor(texture(), cv2.COLOR_BayerBG2GRAY)
    )
