"""MCAP. The mcap package parses the records; the framing is here because it drops a cut chunk whole."""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

from beblid_ros.errors import require
from beblid_ros.formats.bags.raw import DamageError, RawMessage, read_up_to, short_kind, unpack

MARK = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15


def _records(stream: IO[bytes], in_chunk: bool = False) -> Iterator[tuple[int, bytes]]:
    while len(head := stream.read(9)) == 9:
        opcode, length = struct.unpack("<BQ", head)
        if opcode == _DATA_END:
            return
        body = read_up_to(stream, length)
        if opcode == _CHUNK and not in_chunk and len(body) >= 40:
            checksum, name_length = struct.unpack_from("<II", body, 24)
            content = unpack(body[40 + name_length :], body[32 : 32 + name_length].decode(errors="replace"))
            if checksum and len(body) == length and zlib.crc32(content) != checksum:
                raise DamageError("a chunk fails its checksum")
            yield from _records(io.BytesIO(content), in_chunk=True)
        if len(body) < length or opcode == 0:
            raise DamageError("it is cut short")
        yield opcode, body
    if head or not in_chunk:
        raise DamageError("it is cut short")


def scan(stream: IO[bytes]) -> Iterator[RawMessage]:
    records, data_stream = require("mcap.records", "reading MCAP"), require("mcap.data_stream", "reading MCAP")
    errors = require("mcap.exceptions", "reading MCAP").McapError, struct.error, ValueError, OverflowError, MemoryError
    kinds: dict[int, str] = {}
    channels: dict[int, Any] = {}
    stream.read(len(MARK))
    for opcode, body in _records(stream):
        if opcode not in (_SCHEMA, _CHANNEL, _MESSAGE):
            continue
        reader = data_stream.ReadDataStream(io.BytesIO(body))
        try:
            if opcode == _SCHEMA:
                schema = records.Schema.read(reader)
                kinds[schema.id] = short_kind(schema.name)
            elif opcode == _CHANNEL:
                channel = records.Channel.read(reader)
                channels[channel.id] = channel
            else:
                message = records.Message.read(reader, len(body))
                channel = channels[message.channel_id]
                kind = kinds.get(channel.schema_id, "unknown")
                yield RawMessage(
                    channel.topic, kind, channel.message_encoding == "ros1", message.log_time, message.data
                )
        except (*errors, KeyError) as error:
            raise DamageError(f"a record is damaged ({error!r})") from error
