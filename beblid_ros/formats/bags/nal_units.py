"""The little of H.264's and H.265's syntax that tells where pictures start, and whether one is missing.

Section numbers are those of ITU-T H.264.
"""

from __future__ import annotations

from beblid_ros.formats.messages.video import START_CODE

_IDR_SLICE, _SEQUENCE_PARAMETERS = 5, 7
_PROFILES_WITH_CHROMA_FORMAT = (44, 83, 86, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244)
_HEADER_BYTES = {"h264": 1, "hevc": 2}


def _units(data: bytes) -> list[bytes]:
    return [unit for unit in data.split(START_CODE)[1:] if len(unit) > 2]


def _slices(data: bytes, codec: str) -> list[bytes]:
    return [
        unit for unit in _units(data) if (1 <= unit[0] & 31 <= _IDR_SLICE if codec == "h264" else unit[0] >> 1 < 32)
    ]


def lacks_picture(data: bytes, codec: str) -> bool:
    """Parameter sets may come in messages of their own."""
    return codec in _HEADER_BYTES and START_CODE in data and not _slices(data, codec)


def continues_picture(data: bytes, codec: str) -> bool:
    """A slice's header starts with a set bit if it is its picture's first."""
    slices = _slices(data, codec) if codec in _HEADER_BYTES else []
    return bool(slices) and not slices[0][_HEADER_BYTES[codec]] & 0x80


class _Bits:
    """Raises ValueError at the end of a unit."""

    def __init__(self, unit: bytes, most_bytes: int) -> None:
        self._bits = "".join(f"{byte:08b}" for byte in unit[1:most_bytes].replace(b"\0\0\3", b"\0\0"))

    def take(self, count: int) -> int:
        taken, self._bits = self._bits[:count], self._bits[count:]
        return int(taken, 2)

    def golomb(self) -> int:
        return self.take(2 * self._bits.index("1") + 1) - 1

    def skip_scaling_list(self, length: int) -> None:
        scale = 8
        for _ in range(length):
            code = self.golomb()
            if not (scale := (scale + ((code + 1) // 2 if code % 2 else -code // 2)) % 256):
                return


class FrameNumbers:
    """Follows H.264's `frame_num`. FFmpeg makes up a missing reference picture, and says nothing."""

    def __init__(self) -> None:
        self._width, self._plane_bits = 0, 0
        self._last_reference: int | None = None

    def _read_parameters(self, bits: _Bits) -> None:
        """7.3.2.1.1"""
        profile, _, _, self._plane_bits = bits.take(8), bits.take(16), bits.golomb(), 0
        if profile in _PROFILES_WITH_CHROMA_FORMAT:
            is_444 = bits.golomb() == 3
            self._plane_bits = 2 * bits.take(1) if is_444 else 0
            bits.golomb(), bits.golomb(), bits.take(1)
            for number in range((12 if is_444 else 8) * bits.take(1)):
                if bits.take(1):
                    bits.skip_scaling_list(16 if number < 6 else 64)
        self._width = min(bits.golomb(), 12) + 4

    def follows_a_gap(self, data: bytes) -> bool:
        """Take the next picture. Its number is the last reference picture's, or one more (7.4.3)."""
        try:
            for unit in _units(data):
                if unit[0] & 31 == _SEQUENCE_PARAMETERS:
                    self._read_parameters(_Bits(unit, 1024))
            first = _slices(data, "h264")[0]
            bits = _Bits(first, 32)
            bits.golomb(), bits.golomb(), bits.golomb()
            number = bits.take(self._plane_bits + self._width) % (1 << self._width)
        except (ValueError, IndexError):
            return False  # The decoder will object.
        last = None if first[0] & 31 == _IDR_SLICE else self._last_reference
        is_gap = last is not None and (number - last) % (1 << self._width) > 1
        if first[0] & 0x60:
            self._last_reference = number
        return is_gap
