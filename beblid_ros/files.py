"""Where the project's files are, and how files are read and written safely."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from beblid_ros.errors import FileError

MAX_TEXT_BYTES = 256 << 20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def shipped(folder: str) -> Path:
    """Return the shipped `weights` or `config` folder, in a checkout or under any install prefix."""
    package = Path(__file__).parent
    for parent in (package.resolve().parent, *package.parents):
        for root in (parent, parent / "share" / "beblid_ros"):
            if (root / "weights" / "beblid-512.weights").is_file():
                return root / folder
    raise FileError(f"the installation at {package} lacks its share/beblid_ros folder. Install it again")


def user_weights_folder() -> Path:
    """Return where a user's own and imported weights are found by name."""
    return Path(os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share"), "beblid_ros", "weights")


def read_bytes(path: str | Path, limit: int) -> bytes:
    try:
        if Path(path).stat().st_size <= limit:
            with open(path, "rb") as file:
                data = file.read(min(limit, max(os.fstat(file.fileno()).st_size, 1 << 20)) + 1)
            if len(data) <= limit:
                return data
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
    raise FileError(f"{path} is larger than the limit of {limit >> 20} MB for its kind")


def read_text(path: str | Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Read text however an editor saved it: any Unicode form, any line ending, or a code page."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[1:2] == b"\0" else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8-sig":
            raise FileError(f"{path} is damaged {encoding} text: {error.reason}") from error
        # Names and numbers are ASCII in every code page, so only comments can come out wrong.
        text = re.sub("[\x80-\x9f]", "?", data.decode("latin-1"))
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """Open a file that takes the path's place once it is whole. A crash leaves the old content or the new."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error


def write_atomically(path: str | Path, data: bytes | str) -> None:
    with replacing(path) as file:
        file.write(data.encode(errors="backslashreplace") if isinstance(data, str) else data)


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse an output before the long work, not after it."""
    if os.path.exists(path) and not overwrite:
        raise FileError(f"{path} exists. Choose another name, or pass --overwrite")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from error
    if path.is_dir():
        raise FileError(f"cannot write {path}: it is a folder")
