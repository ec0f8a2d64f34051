"""A map as a file of plain data. docs/places.md has the format.

The header states how many bytes count, and their checksum. A growing map is appended to before its header is
rewritten, so the file is a whole map at every moment, and saving costs only what is new.
"""

from __future__ import annotations

import fcntl
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.files import replacing
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.places.graph import Edge, PoseGraph
from beblid_ros.places.recogniser import Recogniser
from beblid_ros.places.view import DESCRIPTOR_BYTES, FEATURE_DTYPE, MOST_FEATURES, Model, View

VERSION = 1
_MAGIC = b"BEBLIDMP"
# The magic, the version, min_age_s, the records' length and their CRC-32. The CRC-32 of these follows.
_HEADER, _CHECKSUM = struct.Struct("<8sIdQI"), struct.Struct("<I")
_HEADER_BYTES = _HEADER.size + _CHECKSUM.size
# A record's kind, and the length of what follows.
_RECORD = struct.Struct("<4sI")
_PLACE, _EDGE, _POSES = b"PLAC", b"EDGE", b"POSE"
# The stamp, the fingerprint, the model's descriptor bytes and the focal length. Features and descriptors follow.
_PLACE_HEAD = struct.Struct("<qIId")
# The source, the target and whether it was seen. The pose and the covariance follow.
_EDGE_HEAD = struct.Struct("<II?")
# The graph's home, and the first place. Poses follow.
_POSES_HEAD = struct.Struct("<II")
_CHUNK = 1 << 22


class PlaceMap(NamedTuple):
    """The graph has a pose for each place."""

    places: Recogniser
    graph: PoseGraph
    min_age_s: float


class _Extent(NamedTuple):
    """How much of a map a file holds."""

    places: int = 0
    edges: int = 0
    joins: int = 0
    length: int = 0
    checksum: int = 0


def _pose_bytes(poses: Iterable[np.ndarray]) -> bytes:
    return np.array([pose[:3] for pose in poses], "<f8").tobytes()


def _records(content: PlaceMap, since: _Extent) -> Iterator[tuple[bytes, bytes]]:
    graph = content.graph
    for number in range(since.places, len(content.places)):
        place = content.places.place(number)
        head = _PLACE_HEAD.pack(place.stamp_ns, *place.model, place.focal)
        yield _PLACE, head + place.features.tobytes() + place.descriptors.tobytes()
    for source, target, (pose, covariance), seen in graph.edges[since.edges :]:
        yield _EDGE, _EDGE_HEAD.pack(source, target, seen) + _pose_bytes([pose]) + covariance.astype("<f8").tobytes()
    # What the optimiser has done to older poses since, it does again after loading.
    first = since.places if graph.joins == since.joins else 0
    yield _POSES, _POSES_HEAD.pack(graph.home, first) + _pose_bytes(graph.poses[first:])


def _write(file: BinaryIO, content: PlaceMap, since: _Extent) -> _Extent:
    length, checksum = since.length, since.checksum
    file.seek(_HEADER_BYTES + length)
    for kind, payload in _records(content, since):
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
    return _Extent(len(content.places), len(content.graph.edges), content.graph.joins, length, checksum)


def save_map(path: str | Path, content: PlaceMap) -> None:
    MapWriter(path, content).close()


def _lock(file: BinaryIO, path: Path) -> None:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError as error:
        raise FileError(f"a running place_node saves its map to {path}. Stop it, or choose another file") from error
    except OSError:  # A file system without locks.
        pass


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


class MapWriter:
    """Writes a whole map, and from then on what it gains. Only the writer that it comes `after` may hold the file."""

    def __init__(self, path: str | Path, content: PlaceMap, after: MapWriter | None = None) -> None:
        self._content = content
        try:
            self.path = Path(os.path.realpath(path))
            if self.path.is_file():
                with open(self.path, "rb") as earlier:
                    if not (after and os.path.sameopenfile(earlier.fileno(), after._file.fileno())):
                        _lock(earlier, self.path)
            with replacing(self.path) as file:
                self._extent = _write(file, content, _Extent())
                _lock(file, self.path)
                self._file: BinaryIO = os.fdopen(os.dup(file.fileno()), "wb")
        except (OSError, ValueError) as error:
            raise FileError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from error
        self._as_left = _identity(os.fstat(self._file.fileno()))

    def catch_up(self) -> None:
        """After a failure the file holds the map that it held, and the next call tries again."""
        places, graph, _ = self._content
        if (len(places), len(graph.edges)) == (self._extent.places, self._extent.edges):
            return
        if not os.path.exists(self.path) or _identity(self.path.stat()) != self._as_left:
            raise FileError(f"something else has changed or removed {self.path}. Call save_map or load_map")
        try:
            # A file object of its own, so that a failed write leaves nothing in a buffer.
            with open(self._file.fileno(), "wb", closefd=False) as file:
                self._extent = _write(file, self._content, self._extent)
        except OSError as error:
            raise FileError(f"cannot write {self.path}: {error.strerror}") from error
        finally:
            self._as_left = _identity(os.fstat(self._file.fileno()))

    def close(self) -> None:
        self._file.close()


def may_be_map(path: Path) -> bool:
    """Say whether a file is missing, or starts as a map does."""
    try:
        with open(path, "rb") as file:
            return _MAGIC.startswith(file.read(len(_MAGIC)))
    except OSError:
        return not os.path.exists(path)


def load_map(path: str | Path) -> PlaceMap:
    try:
        with open(path, "rb") as file:
            min_age_s, length = _check(file, str(path))
            try:
                return _read(file, length, min_age_s)
            except (ValueError, struct.error, BeblidError) as error:
                raise FileError(f"{path} is not a valid map: {error}") from error
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error


def _check(file: BinaryIO, path: str) -> tuple[float, int]:
    """Return min_age_s and the records' length, and leave the file at the first record."""
    header = file.read(_HEADER_BYTES)
    if not _MAGIC.startswith(header[: len(_MAGIC)]):
        raise FileError(f"{path} is not a map of places: it does not start with {_MAGIC.decode()}")
    if len(header) < _HEADER_BYTES:
        raise FileError(f"{path} is cut short: it has {len(header)} bytes, and a map's header alone {_HEADER_BYTES}")
    _, version, min_age_s, length, expected = _HEADER.unpack_from(header)
    if _CHECKSUM.pack(zlib.crc32(header[: _HEADER.size])) != header[_HEADER.size :]:
        raise FileError(f"{path} is damaged: its header does not match its checksum")
    if version != VERSION:
        raise FileError(f"{path} is a map of version {version}, and this release reads {VERSION}. Update beblid_ros")
    if (size := os.fstat(file.fileno()).st_size) < _HEADER_BYTES + length:
        raise FileError(f"{path} is cut short: it has {size} of {_HEADER_BYTES + length} bytes")
    checksum = 0
    for start in range(0, length, _CHUNK):
        checksum = zlib.crc32(file.read(min(_CHUNK, length - start)), checksum)
    if checksum != expected:
        raise FileError(f"{path} is damaged: its content does not match its checksum")
    file.seek(_HEADER_BYTES)
    return min_age_s, length


def _read(file: BinaryIO, length: int, min_age_s: float) -> PlaceMap:
    if not min_age_s >= 0:
        raise ValueError(f"its min_age_s is {min_age_s}")
    places, graph = Recogniser(), PoseGraph()
    # Adding an edge may move poses, so the stored ones are put in last.
    poses: list[np.ndarray] = []
    while length > 0:
        kind, size = _RECORD.unpack(file.read(_RECORD.size))
        if (length := length - _RECORD.size - size) < 0:
            raise ValueError("a record reaches beyond its end")
        payload = file.read(size)
        if kind == _PLACE:
            places.usable(place := _place_of(payload))
            places.keep(place)
            graph.add_place(np.eye(4))
        elif kind == _EDGE:
            graph.connect(_edge_of(payload, len(places)))
        elif kind == _POSES:
            graph.home, first = _POSES_HEAD.unpack_from(payload)
            poses[first:] = _poses_of(payload[_POSES_HEAD.size :])
            if len(poses) != len(places) or graph.home >= max(len(places), 1):
                raise ValueError(f"it has {len(poses)} poses for {len(places)} places")
        else:
            raise ValueError(f"it has a record of the unknown kind {kind!r}")
    if len(poses) != len(places):
        raise ValueError("its last places have no poses")
    graph.poses[:] = poses
    return PlaceMap(places, graph, min_age_s)


def _place_of(payload: bytes) -> View:
    stamp_ns, fingerprint, descriptor_bytes, focal = _PLACE_HEAD.unpack_from(payload)
    count, spare = divmod(len(payload) - _PLACE_HEAD.size, FEATURE_DTYPE.itemsize + DESCRIPTOR_BYTES)
    if spare or not 0 < count <= MOST_FEATURES:
        raise ValueError(f"a place has the impossible length {len(payload)}")
    features = np.frombuffer(payload, FEATURE_DTYPE, count, _PLACE_HEAD.size).copy()
    descriptors = np.frombuffer(payload, np.uint32, offset=_PLACE_HEAD.size + features.nbytes).reshape(count, -1)
    finite = all(np.isfinite(features[name]).all() for name in ("x", "y", "u", "v", "inverse_depth"))
    if not (finite and 0 <= focal < np.inf and (features["inverse_depth"] >= 0).all()):
        raise ValueError("a place has impossible numbers")
    return View(stamp_ns, Model(fingerprint, descriptor_bytes), focal, features, descriptors)


def _poses_of(data: bytes) -> list[np.ndarray]:
    rows = np.frombuffer(data, "<f8").reshape(-1, 3, 4)
    turns = rows[:, :, :3]
    if not (np.abs(rows) < 1e12).all() or not np.allclose(turns @ turns.transpose(0, 2, 1), np.eye(3), atol=1e-6):
        raise ValueError("a pose is no rigid motion")
    return [np.vstack([upper, (0, 0, 0, 1)]) for upper in rows]


def _edge_of(payload: bytes, places: int) -> Edge:
    source, target, seen = _EDGE_HEAD.unpack_from(payload)
    covariance_at = _EDGE_HEAD.size + 12 * 8
    covariance = np.frombuffer(payload, "<f8", offset=covariance_at).reshape(6, 6).copy()
    if source == target or max(source, target) >= places:
        raise ValueError(f"an edge leads from place {source} to {target}, of {places}")
    if not np.isfinite(covariance).all() or np.linalg.eigvalsh(covariance)[0] <= 0:
        raise ValueError("an edge's covariance is not positive")
    return Edge(source, target, RelativePose(_poses_of(payload[_EDGE_HEAD.size : covariance_at])[0], covariance), seen)
