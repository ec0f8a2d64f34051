"""What every storage format yields, and the unpacking that they share."""

from __future__ import annotations

import bz2
import io
from collections.abc import Callable
from typing import IO, NamedTuple

from beblid_ros.errors import require

MAX_RECORD_BYTES = 512 << 20
ZSTD_MARK = b"\x28\xb5\x2f\xfd"


class RawMessage(NamedTuple):
    """`data` is empty where the reader said that it does not need it."""

    topic: str
    kind: str
    ros1: bool
    log_time_ns: int
    data: bytes


# Takes a topic, and says whether its messages' data is needed.
Wanted = Callable[[str], bool]


class DamageError(Exception):
    """The file cannot be read past this point. What came before is good."""


def short_kind(name: str) -> str:
    """Spell a type one way: sensor_msgs/Image."""
    return name.replace("/msg/", "/")


def read_up_to(stream: IO[bytes], length: int) -> bytes:
    """Read a record whose length the file claims."""
    if length > MAX_RECORD_BYTES:
        raise DamageError(f"a record claims {length} bytes, and the limit is {MAX_RECORD_BYTES >> 20} MB")
    return stream.read(length)


def zstd_stream(source: IO[bytes]) -> IO[bytes]:
    reader = require("zstandard", "reading zstd").ZstdDecompressor().stream_reader(source, read_across_frames=True)
    return io.BufferedReader(reader)


def unpack(data: bytes, compression: str) -> bytes:
    """Decompress as much as there is, so that a cut chunk still gives its first messages."""
    if compression in ("", "none"):
        return data
    try:
        if compression == "zstd":
            parts, size, stream = [], 0, zstd_stream(io.BytesIO(data))
            while size <= MAX_RECORD_BYTES and (part := stream.read(1 << 20)):
                parts.append(part)
                size += len(part)
            return b"".join(parts)
        if compression == "bz2":
            return bz2.BZ2Decompressor().decompress(data, MAX_RECORD_BYTES)
        if compression == "lz4":
            frame = require("lz4.frame", "reading lz4")
            return frame.LZ4FrameDecompressor().decompress(data, MAX_RECORD_BYTES)
    except ImportError:
        raise
    except Exception as error:  # Each codec has exceptions of its own.
        raise DamageError(f"{compression} data is damaged ({error})") from error
    raise DamageError(f"compression '{compression[:20]}' is unknown")
