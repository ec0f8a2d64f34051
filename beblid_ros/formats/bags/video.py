"""Decodes a bag's video stream with FFmpeg, through PyAV, and gives each frame its message's stamp."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np

from beblid_ros.errors import FileError, InputError, first_line, require
from beblid_ros.features.gray import check_size
from beblid_ros.formats.bags.nal_units import FrameNumbers, continues_picture, lacks_picture
from beblid_ros.formats.recording import Pending

_NAMES = {"h264": "H.264", "hevc": "H.265", "libdav1d": "AV1", "vp9": "VP9", "vp8": "VP8"}
# No codec holds a frame back for longer, to put frames in order.
_LONGEST_DELAY, _LONGEST_DELAY_NS = 32, 10**9


class Packet(NamedTuple):
    log_time_ns: int
    stamp_ns: int
    data: bytes


def require_decoder(codec: str, topic: str) -> Any:
    av = require("av", f"the {_NAMES[codec]} video on {topic}")
    try:
        decoder = av.CodecContext.create(codec, "r")
    except ValueError as error:
        raise FileError(f"{topic} is {_NAMES[codec]} video, and this build of PyAV has no decoder for it") from error
    # A damaged frame is an error. Otherwise FFmpeg paints over it, and features would follow the paint.
    decoder.options, decoder.thread_count = {"err_detect": "explode"}, 1
    return decoder


def _whole_frames(packets: Iterable[Packet], codec: str) -> Iterator[Packet]:
    """Join parameter sets to the picture after them, and further slices to the picture before."""
    held, ahead = None, b""
    for packet in packets:
        if lacks_picture(packet.data, codec):
            ahead = (ahead + packet.data)[-(1 << 20) :]
        elif held and held.stamp_ns == packet.stamp_ns and continues_picture(packet.data, codec):
            held = held._replace(data=held.data + packet.data)
        else:
            yield from [held] if held else []
            held, ahead = packet._replace(data=ahead + packet.data), b""
    yield from [held] if held else []


def _brightness(frame: Any) -> np.ndarray:
    check_size(frame.width, frame.height)
    return np.ascontiguousarray(frame.to_ndarray(format="gray"))


def _refuse(text: str) -> NoReturn:
    raise InputError(text)


class _Stream:
    """Packets are numbered. `_waiting` has those whose frames have yet to come, and `_damage` the bad ones."""

    def __init__(self, codec: str, topic: str, notes: list[str]) -> None:
        self._codec, self._topic, self._notes = codec, topic, notes
        self._decoder, self._av = require_decoder(codec, topic), require("av", "video")
        self._frame_numbers = FrameNumbers()
        self._waiting: dict[int, Packet] = {}
        self._damage: list[int] = []
        self._has_started, self._leading, self._cause = False, 0, "no key frame"
        if codec == "hevc" and int(self._av.__version__.partition(".")[0]) < 16:
            self._note("PyAV before 16 paints over lost packets of H.265, and says nothing. Run pip install -U av")

    def take(self, number: int, packet: Packet | None) -> Iterator[Pending]:
        """None ends the stream."""
        data = None
        if packet:
            # An empty packet would end it too.
            data, self._waiting[number] = self._av.Packet(packet.data or b"\0"), packet._replace(data=b"")
            data.pts = number
            if self._codec == "h264" and self._frame_numbers.follows_a_gap(packet.data):
                self._damage.append(number)
        try:
            frames = self._decoder.decode(data)
        except self._av.FFmpegError as error:
            frames, self._cause = [], first_line(error)
            self._damage.append(number)
            yield from self._give_up(number, number + 1)
        for frame in frames:
            if frame.pts in self._waiting:
                yield from self._place(frame)
        yield from self._give_up(0, number - _LONGEST_DELAY if packet else number)

    def _place(self, frame: Any) -> Iterator[Pending]:
        number = frame.pts
        if frame.key_frame or not self._has_started:
            self._damage = [bad for bad in self._damage if bad > number]
        if frame.key_frame or not self._decoder.has_b_frames:
            yield from self._give_up(0, number)
        self._damage += [number] * frame.is_corrupt
        if min(self._damage, default=number + 1) <= number:
            yield from self._give_up(number, number + 1)
            return
        if self._leading and not self._has_started:
            self._note(f"the {self._leading} frames before the video's first key frame cannot be decoded")
        self._has_started = True
        log_time = self._waiting[min(self._waiting)].log_time_ns
        yield Pending(log_time, self._take_stamp(number), partial(_brightness, frame), self._codec)

    def _take_stamp(self, number: int) -> int:
        """Frames come out in the order of time. Some encoders stamp packets by their frame, and some as they send."""
        own = self._waiting.pop(number).stamp_ns
        earlier = [n for n, packet in self._waiting.items() if 0 < own - packet.stamp_ns < _LONGEST_DELAY_NS]
        if not earlier or self._damage:
            return own
        first = min(earlier, key=lambda n: self._waiting[n].stamp_ns)
        stamp, self._waiting[first] = self._waiting[first].stamp_ns, self._waiting[first]._replace(stamp_ns=own)
        return stamp

    def _give_up(self, start: int, stop: int) -> Iterator[Pending]:
        text = f"the {_NAMES[self._codec]} video is damaged or lacks a packet, and goes on at its next key frame"
        for number in [number for number in self._waiting if start <= number < stop]:
            packet = self._waiting.pop(number)
            if self._has_started:
                yield Pending(packet.log_time_ns, packet.stamp_ns, partial(_refuse, text))
            else:
                self._leading += 1

    def _note(self, text: str) -> None:
        if f"{self._topic}: {text}" not in self._notes:
            self._notes.append(f"{self._topic}: {text}")

    def finish(self) -> None:
        if not self._has_started:
            self._note(
                f"none of the {self._leading} frames of {_NAMES[self._codec]} video can be decoded ({self._cause}). "
                "The bag must hold a key frame with the stream's parameter sets"
            )


def decode_video(packets: Iterable[Packet], codec: str, topic: str, notes: list[str]) -> Iterator[Pending]:
    """A recording may start between key frames, which costs only a note. Later damage costs frames."""
    stream = _Stream(codec, topic, notes)
    for number, packet in enumerate(itertools.chain(_whole_frames(packets, codec), [None])):
        yield from stream.take(number, packet)
    stream.finish()
