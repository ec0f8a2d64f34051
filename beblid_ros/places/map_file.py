"""A map as a file of plain data. docs/places.md has the format.

The header states how many bytes count, and their checksum. A changing map is appended to before its header is
rewritten, so the file is a whole map at every moment, and saving costs only what is new.
"""

from __future__ import annotations

import contextlib
import errno
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.files import remove_partial_files, replacing, try_to_lock
from beblid_ros.places import map_records, map_version_1
from beblid_ros.places.contents import Extent, PlaceMap, Source
from beblid_ros.places.recogniser import Recogniser

VERSION = 2
_READERS = {1: map_version_1.read_records, VERSION: map_records.read_records}
_MAGIC = b"BEBLIDMP"
# The magic, the version, min_age_s, the records' length and their CRC-32. The CRC-32 of these follows.
_HEADER, _CHECKSUM = struct.Struct("<8sIdQI"), struct.Struct("<I")
_HEADER_BYTES = _HEADER.size + _CHECKSUM.size
# A record's kind, and the length of what follows.
_RECORD = struct.Struct("<4sI")
_CHUNK = 1 << 20
# Few places take fewer bytes, so this tells how many to make room for.
_PLACE_BYTES = 12_000
# A file is written anew when overridden records add this share to it, and this many bytes.
_WASTE_SHARE, _WASTE_BYTES = 0.15, 1 << 16


def _write(file: BinaryIO, content: PlaceMap, since: Extent) -> Extent:
    (records, extent), length, checksum = map_records.changes(content, since), since.length, since.checksum
    file.seek(_HEADER_BYTES + length)
    for kind, payload in records:
        record = _RECORD.pack(kind, len(payload)) + payload
        file.write(record)
        length, checksum = length + len(record), zlib.crc32(record, checksum)
    file.truncate()
    os.fsync(file.fileno())
    header = _HEADER.pack(_MAGIC, VERSION, content.min_age_s, length, checksum)
    file.seek(0)
    file.write(header + _CHECKSUM.pack(zlib.crc32(header)))
    file.flush()
    os.fsync(file.fileno())
    return extent._replace(length=length, checksum=checksum)


def save_map(path: str | Path, content: PlaceMap) -> None:
    with contextlib.closing(MapWriter(path, content)) as writer:
        writer.write_whole()


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def _naming(action: str, path: str | Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise FileError(f"cannot {action} {path}: {getattr(error, 'strerror', None) or error}") from error


def is_for_lack_of_room(error: FileError) -> bool:
    return getattr(error.__cause__, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class MapWriter:
    """Holds a file for a map, and writes nothing until it is asked. Only the writer that it comes `after` may hold it.

    After any failure the file has the map that it had, and the next call tries again.
    """

    def __init__(self, path: str | Path, content: PlaceMap, after: MapWriter | None = None) -> None:
        self.content = content
        self._file: BinaryIO | None = None
        # What the file holds of this map, and whether records can be added to that.
        self._extent, self._can_append = Extent(), False
        self._as_left: tuple[int, ...] | None = None
        # A rewrite that failed is not tried again before the file is this long.
        self._rewrite_at = 0
        with _naming("write", path):
            self.path = Path(os.path.realpath(path))
            if self.path.is_file():
                self._hold(after._file if after else None)
        remove_partial_files(self.path)

    def _hold(self, held: BinaryIO | None) -> None:
        may_write = os.access(self.path, os.W_OK)
        with open(self.path, "r+b" if may_write else "rb") as file:
            if not (held and os.path.sameopenfile(file.fileno(), held.fileno())):
                held = file
            if not try_to_lock(held):
                raise FileError(f"a running place_node saves its map to {self.path}. Stop it, or choose another file")
            self._keep(held)
        if (source := self.content.source) and source.identity == self._as_left:
            self._extent, self._can_append = source.extent, may_write and source.version == VERSION

    def _keep(self, file: BinaryIO) -> None:
        """A duplicate shares the lock."""
        self.close()
        self._file = os.fdopen(os.dup(file.fileno()), "rb")
        self._as_left = _identity(os.fstat(file.fileno()))

    @property
    def holds_the_map(self) -> bool:
        """Say whether the file has this map, though perhaps not its latest changes."""
        return self._extent.spots is not None

    def write_whole(self) -> None:
        with _naming("write", self.path), contextlib.ExitStack() as stack:
            with replacing(self.path) as file:
                extent = _write(file, self.content, Extent())
                written = stack.enter_context(os.fdopen(os.dup(file.fileno()), "rb"))
            self._keep(written)
        self._extent, self._can_append, self._rewrite_at = extent, True, 0

    def catch_up(self) -> None:
        """Write what has changed, which for a loaded map needs no room for a second copy."""
        if (self.content.places.taken, self.content.graph.revision) == (self._extent.taken, self._extent.revision):
            return
        with _naming("write", self.path):
            if (_identity(self.path.stat()) if os.path.exists(self.path) else None) != self._as_left:
                raise FileError(f"something else has changed or removed {self.path}. Call save_map or load_map")
            if not (self._file and self._can_append):
                return self.write_whole()
            try:
                # A file object of its own, so that a failed write leaves nothing in a buffer.
                with open(self._file.fileno(), "wb", closefd=False) as file:
                    self._extent = _write(file, self.content, self._extent)
            finally:
                self._as_left = _identity(os.fstat(self._file.fileno()))
        length = self._extent.length
        if length > max((1 + _WASTE_SHARE) * map_records.live_bytes(self.content) + _WASTE_BYTES, self._rewrite_at):
            self._rewrite_at = int((1 + _WASTE_SHARE) * length)
            with contextlib.suppress(FileError):
                self.write_whole()

    def close(self) -> None:
        if self._file:
            self._file.close()


def may_be_map(path: Path) -> bool:
    """Say whether a file is missing, or starts as a map does."""
    try:
        with open(path, "rb") as file:
            return _MAGIC.startswith(file.read(len(_MAGIC)))
    except OSError:
        return not os.path.exists(path)


def load_map(path: str | Path) -> PlaceMap:
    with _naming("read", path), open(path, "rb", _CHUNK) as file:
        identity = _identity(os.fstat(file.fileno()))
        version, min_age_s, length, checksum = _check(file, str(path))
        places = Recogniser(length // _PLACE_BYTES)
        try:
            if not 0 <= min_age_s <= 1e9:
                raise ValueError(f"its min_age_s is {min_age_s}")
            content = PlaceMap(places, _READERS[version](_records(file, length), places), min_age_s)
        except (ValueError, struct.error, BeblidError) as error:
            raise FileError(f"{path} is not a valid map: {error}") from error
    extent = map_records.extent_of(content)._replace(length=length, checksum=checksum)
    return content._replace(source=Source(identity, version, extent))


def _check(file: BinaryIO, path: str) -> tuple[int, float, int, int]:
    """Return the version, min_age_s and the records' length and checksum, and leave the file at the first record."""
    header = file.read(_HEADER_BYTES)
    if not _MAGIC.startswith(header[: len(_MAGIC)]):
        raise FileError(f"{path} is not a map of places: it does not start with {_MAGIC.decode()}")
    if len(header) < _HEADER_BYTES:
        raise FileError(f"{path} is cut short: it has {len(header)} bytes, and a map's header alone {_HEADER_BYTES}")
    _, version, min_age_s, length, expected = _HEADER.unpack_from(header)
    if _CHECKSUM.pack(zlib.crc32(header[: _HEADER.size])) != header[_HEADER.size :]:
        raise FileError(f"{path} is damaged: its header does not match its checksum")
    if version not in _READERS:
        raise FileError(
            f"{path} is a map of version {version}, and this release reads 1 to {VERSION}. Update beblid_ros"
        )
    if (size := os.fstat(file.fileno()).st_size) < _HEADER_BYTES + length:
        raise FileError(f"{path} is cut short: it has {size} of {_HEADER_BYTES + length} bytes")
    checksum = 0
    for start in range(0, length, _CHUNK):
        checksum = zlib.crc32(file.read(min(_CHUNK, length - start)), checksum)
    if checksum != expected:
        raise FileError(f"{path} is damaged: its content does not match its checksum")
    file.seek(_HEADER_BYTES)
    return version, min_age_s, length, checksum


def _records(file: BinaryIO, length: int) -> Iterator[map_records.Record]:
    while length > 0:
        kind, size = _RECORD.unpack(file.read(_RECORD.size))
        if (length := length - _RECORD.size - size) < 0:
            raise ValueError("a record reaches beyond its end")
        yield kind, file.read(size)
