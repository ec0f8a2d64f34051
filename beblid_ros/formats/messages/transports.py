"""image_transport's plugins: the names of their topics, and the packings that are not picture files."""

from __future__ import annotations

import io
import struct
import zlib
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError, first_line
from beblid_ros.features.gray import check_size
from beblid_ros.formats.bags.raw import MAX_RECORD_BYTES, ZSTD_MARK, zstd_stream
from beblid_ros.kernels import rvl

# Lossless ones first.
READABLE = ("zstd", "compressedDepth", "compressed")
# Video needs every packet, so it is read from bags, and not by a node that skips frames.
VIDEO = ("ffmpeg", "foxglove", "h264", "h265", "hevc")
UNREADABLE = (*VIDEO, "theora", "svtav1", "avif")
_ZSTD_HEADER = struct.Struct("<IIBII")
_RVL_HEADER = struct.Struct("<II")


class PlainImage(NamedTuple):
    """The fields of a sensor_msgs/Image."""

    height: int
    width: int
    is_bigendian: int
    step: int
    encoding: str
    data: bytes


def transport_of(topic: str) -> str:
    """Return the transport that a topic's name ends in, or nothing for a raw one."""
    last = topic.rpartition("/")[2]
    return last if last in READABLE + UNREADABLE else ""


def base_topic(topic: str) -> str:
    """Return the raw topic of which this may be a copy."""
    return topic.rpartition("/")[0] if transport_of(topic) else topic


def cannot_decode(transport: str) -> str:
    where = " frame by frame, only from a bag's CompressedImage, CompressedVideo or FFMPEGPacket" * (transport in VIDEO)
    return (
        f"the {transport} transport cannot be decoded{where}. Use the raw, compressed or zstd topic, "
        "or convert it with image_transport's `republish`"
    )


def unpack_zstd(data: bytes) -> PlainImage:
    """Despite their name, older plugins pack with gzip."""
    if len(data) < _ZSTD_HEADER.size:
        raise InputError(f"the zstd transport's header is cut short after {len(data)} bytes")
    height, width, is_bigendian, step, name_length = _ZSTD_HEADER.unpack_from(data)
    check_size(width, height)
    encoding, packed = data[_ZSTD_HEADER.size :][:name_length], data[_ZSTD_HEADER.size + name_length :]
    # Planar encodings have up to three planes of this size.
    most = min(3 * max(step, 1) * height, MAX_RECORD_BYTES)
    try:
        if packed.startswith(ZSTD_MARK):
            pixels = zstd_stream(io.BytesIO(packed)).read(most)
        else:
            pixels = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(packed, most)
    except ImportError:
        raise
    except Exception as error:  # Each codec has exceptions of its own.
        raise InputError(f"the zstd transport's data is damaged: {first_line(error)}") from error
    return PlainImage(height, width, is_bigendian, step, encoding[:40].decode(errors="replace"), pixels)


def unpack_rvl(data: bytes) -> np.ndarray:
    if len(data) < _RVL_HEADER.size:
        raise InputError(f"the RVL depth is cut short after {len(data)} bytes")
    width, height = _RVL_HEADER.unpack_from(data)
    check_size(width, height)
    words = np.frombuffer(data, "<u4", (len(data) - _RVL_HEADER.size) // 4, _RVL_HEADER.size).astype(np.uint32)
    pixels = np.zeros(height * width, np.uint16)
    if not rvl.decode(words, pixels):
        raise InputError(f"the RVL depth of {width}x{height} is damaged or cut short")
    return pixels.reshape(height, width)


def warm_up_transports() -> None:
    unpack_rvl(_RVL_HEADER.pack(1, 1) + struct.pack("<I", 1 << 28))
