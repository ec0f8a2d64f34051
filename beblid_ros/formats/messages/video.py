"""The messages that carry a video stream, and which codec one holds."""

from __future__ import annotations

import re
from types import SimpleNamespace
from typing import Any

_FOXGLOVE, _FFMPEG = VIDEO_KINDS = ("foxglove_msgs/CompressedVideo", "ffmpeg_image_transport_msgs/FFMPEGPacket")
# FFmpeg's name for a decoder, and the pattern of the formats and encoders that call for it.
_DECODERS = {
    "h264": r"[hx]\.?264|avc",
    "hevc": r"[hx]\.?265|hevc",
    "libdav1d": r"av1\b|av1_",
    "vp9": "vp9",
    "vp8": "vp8",
}
_PICTURE_MARKS = (b"\xff\xd8", b"\x89PNG")
START_CODE = b"\0\0\1"


def video_definitions(ros1: bool) -> dict[str, str]:
    """Return the fields of each of `VIDEO_KINDS`."""
    time, endianness = ("time", "") if ros1 else ("builtin_interfaces/Time", "bool is_bigendian\n")
    return {
        _FOXGLOVE: f"{time} timestamp\nstring frame_id\nuint8[] data\nstring format",
        _FFMPEG: "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\nuint8 flags\n"
        f"{endianness}uint8[] data",
    }


def as_compressed_image(message: Any) -> Any:
    """Give a message of `VIDEO_KINDS` the fields of a sensor_msgs/CompressedImage."""
    if hasattr(message, "header"):
        return SimpleNamespace(header=message.header, format=message.encoding, data=message.data)
    header = SimpleNamespace(stamp=message.timestamp, frame_id=message.frame_id)
    return SimpleNamespace(header=header, format=message.format, data=message.data)


def _codec_by_bytes(data: bytes) -> str:
    """H.265 follows each start code with two bytes, of which the second is nearly always 1 (ITU-T H.265, 7.3.1.2)."""
    heads = [unit[:2] for unit in data.split(START_CODE)[1:] if len(unit) > 2]
    if not heads or not data.startswith((START_CODE, b"\0" + START_CODE)) or any(head[0] & 0x80 for head in heads):
        return ""
    return "hevc" if all(not head[0] & 1 and 0 < head[1] < 8 for head in heads) else "h264"


def codec_of(message: Any) -> str:
    """Return the decoder that an image message needs, or nothing if it is no video."""
    is_raw = hasattr(message, "encoding")
    name, data = str(message.encoding if is_raw else message.format).lower(), bytes(message.data[:4096])
    if data.startswith(_PICTURE_MARKS):
        return ""
    named = next((decoder for decoder, pattern in _DECODERS.items() if re.search(pattern, name)), "")
    # Pixels and the headers of packed depth may start as a video does.
    return named or ("" if is_raw or re.search("depth|zstd", name) else _codec_by_bytes(data))
