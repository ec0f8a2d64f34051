"""ROS 1 bags, format 2.0. rosbags' reader needs the index, so the framing is here."""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from typing import IO

from beblid_ros.formats.bags.raw import DamageError, RawMessage, read_up_to, unpack

MARK = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _CHUNK, _CHUNK_INFO, _CONNECTION = (bytes([op]) for op in (2, 3, 5, 6, 7))


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, at = {}, 0
    while at < len(header):
        end = at + 4 + struct.unpack_from("<I", header, at)[0]
        name, _, fields[name] = header[at + 4 : end].partition(b"=")
        at = end
    return fields


def _block(stream: IO[bytes], prefix: bytes) -> tuple[bytes, bool]:
    """Read a block after its length prefix, and say whether it is whole."""
    length = struct.unpack("<I", prefix)[0]
    block = read_up_to(stream, length)
    return block, len(block) == length


def _records(stream: IO[bytes], in_chunk: bool = False) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    while prefix := stream.read(4):
        fields = _fields(_block(stream, prefix)[0])
        data, whole = _block(stream, stream.read(4))
        if fields[b"op"] == _CHUNK and data and not in_chunk:
            yield from _records(
                io.BytesIO(unpack(data, fields[b"compression"].decode(errors="replace"))), in_chunk=True
            )
        if not whole:
            raise DamageError("it is cut short")
        yield fields, data


def scan(stream: IO[bytes]) -> Iterator[RawMessage]:
    connections: dict[bytes, tuple[str, str]] = {}
    closed = False
    stream.read(len(MARK))
    try:
        for fields, data in _records(stream):
            if fields[b"op"] == _CONNECTION:
                topic, kind = (text.decode(errors="replace") for text in (fields[b"topic"], _fields(data)[b"type"]))
                connections[fields[b"conn"]] = topic, kind
            elif fields[b"op"] == _MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", fields[b"time"])
                yield RawMessage(*connections[fields[b"conn"]], True, seconds * 10**9 + nanoseconds, data)
            elif fields[b"op"] == _BAG_HEADER and fields.get(b"encryptor"):
                raise DamageError("it is encrypted")
            closed = closed or fields[b"op"] == _CHUNK_INFO
    except (struct.error, KeyError) as error:
        raise DamageError("it is cut short or damaged") from error
    if connections and not closed:
        raise DamageError("it is cut short: the recorder never closed it")
