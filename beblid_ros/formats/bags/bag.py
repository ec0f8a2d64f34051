"""A bag as one stream of messages, whatever its storage, splitting and compression."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from beblid_ros.errors import FileError, InputError, first_line, require
from beblid_ros.formats.bags import mcap_file, ros1_file, sqlite_file
from beblid_ros.formats.bags.raw import ZSTD_MARK, DamageError, RawMessage, Wanted, unpack, zstd_stream
from beblid_ros.formats.documents import read_yaml
from beblid_ros.formats.messages.video import VIDEO_KINDS, as_compressed_image, video_definitions
from beblid_ros.formats.pictures import natural_order

_MARKS = (mcap_file.MARK, ros1_file.MARK, sqlite_file.MARK, ZSTD_MARK)
_SUFFIXES = (".mcap", ".db3", ".bag", ".zstd", ".active")


def _mark(path: Path) -> bytes | None:
    try:
        with open(path, "rb") as file:
            head = file.read(16)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    return next((mark for mark in _MARKS if head.startswith(mark)), None)


def bag_files(path: Path) -> list[Path]:
    """Return the storage files at a path, in order. The files decide, since metadata may be missing or stale."""
    if path.is_file():
        return [path] if path.suffix in _SUFFIXES or _mark(path) else []
    files = {file for file in path.iterdir() if file.is_file() and file.suffix in _SUFFIXES}
    # Playing a compressed bag leaves an unpacked copy beside it.
    return sorted((file for file in files if Path(f"{file}.zstd") not in files), key=natural_order)


@cache
def typestore(ros1: bool) -> Any:
    """The standard messages. Those that we read are the same in every distribution."""
    typesys = require("rosbags.typesys", "reading and writing bags")
    store = typesys.get_typestore(typesys.Stores.ROS1_NOETIC if ros1 else typesys.Stores.ROS2_HUMBLE)
    if "tf2_msgs/msg/TFMessage" not in store.types:
        store.register(
            typesys.get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
        )
    for kind, fields in video_definitions(ros1).items():
        store.register(typesys.get_types_from_msg(fields, kind.replace("/", "/msg/")))
    return store


def deserialize(raw: RawMessage) -> Any:
    store, kind = typestore(raw.ros1), raw.kind.replace("tf/tfMessage", "tf2_msgs/TFMessage").replace("/", "/msg/")
    try:
        if raw.ros1:
            message = store.deserialize_ros1(raw.data, kind)
        else:
            data = unpack(raw.data, "zstd") if raw.data.startswith(ZSTD_MARK) else raw.data
            message = store.deserialize_cdr(data, kind)
        return as_compressed_image(message) if raw.kind in VIDEO_KINDS else message
    except Exception as error:  # Generated code, which fails in any way on wrong bytes.
        raise InputError(f"a message on {raw.topic} is not a valid {raw.kind}: {first_line(error)}") from error


class Bag:
    """`notes` says what could not be read."""

    def __init__(self, path: Path) -> None:
        self.files, self.notes = bag_files(path), list[str]()
        if path.is_dir():
            self._check_metadata(path)

    def _check_metadata(self, folder: Path) -> None:
        try:
            listed = read_yaml(folder / "metadata.yaml")["rosbag2_bagfile_information"]["relative_file_paths"]
            missing = [Path(name).name for name in listed if not (folder / Path(name).name).exists()]
        except (FileError, KeyError, TypeError):
            if any(file.suffix not in (".bag", ".active") for file in self.files):
                self.notes.append(
                    "metadata.yaml is missing or unreadable, so the folder's files were read in name order"
                )
        else:
            if missing:
                self.notes.append(
                    f"metadata.yaml names files that are not there ({', '.join(missing)}); the others were read"
                )

    def messages(self, wanted: Wanted) -> Iterator[RawMessage]:
        for path in self.files:
            count = 0
            try:
                for count, message in enumerate(self._scan(path, wanted), 1):  # noqa: B007
                    yield message
            except (DamageError, OSError, require("zstandard", "reading bags").ZstdError) as error:
                note = f"{path.name}: {first_line(error)}. The {count} messages before that were read"
                if not any(known.startswith(f"{path.name}: ") for known in self.notes):
                    self.notes.append(note)

    def _scan(self, path: Path, wanted: Wanted) -> Iterator[RawMessage]:
        mark = _mark(path)
        if mark == sqlite_file.MARK:
            yield from sqlite_file.scan(path, wanted)
            return
        with open(path, "rb") as file:
            stream: Any = zstd_stream(file) if mark == ZSTD_MARK else file
            head = stream.peek(16)
            if head.startswith(mcap_file.MARK):
                yield from mcap_file.scan(stream)
            elif head.startswith(ros1_file.MARK):
                yield from ros1_file.scan(stream)
            elif head.startswith(sqlite_file.MARK):
                with tempfile.NamedTemporaryFile(suffix=".db3") as unpacked:
                    shutil.copyfileobj(stream, unpacked)
                    unpacked.flush()
                    yield from sqlite_file.scan(Path(unpacked.name), wanted)
            else:
                raise DamageError("it is not MCAP, SQLite or a ROS 1 bag of format 2.0" if head else "it is empty")
