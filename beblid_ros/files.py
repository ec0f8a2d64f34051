"""Where the project's files are, and how files are read and written safely."""

from __future__ import annotations

import codecs
import contextlib
import fcntl
import os
import re
import stat
import tempfile
import threading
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


def remove_partial_files(path: Path) -> None:
    """Remove what writers of a path left when they were killed. A living one holds a lock on its file."""
    pattern = re.compile(rf"\.{re.escape(path.name)}\.\d+\.partial")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(path.parent)):
            with contextlib.suppress(OSError), open(path.with_name(name), "rb") as file:
                if try_to_lock(file):
                    path.with_name(name).unlink()


def try_to_lock(file: BinaryIO) -> bool:
    """Lock a file until it is closed, or return False if another holds it."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Any other error is that of a file system without locks.
        return not isinstance(error, BlockingIOError)
    return True


def _copy_permissions(path: Path, file: BinaryIO) -> None:
    """Give a file the owner, group and mode of the one at a path, each as far as we may."""
    with contextlib.suppress(OSError):
        status = path.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.fchown(file.fileno(), owner, group)
        os.fchmod(file.fileno(), stat.S_IMODE(status.st_mode))


def _sync_folder(folder: Path) -> None:
    """Without this, a power cut can undo a rename. Not every file system can do it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def replacing(path: str | Path) -> Iterator[BinaryIO]:
    """Open a locked file that takes the path's place and mode once it is whole. A crash leaves the old or the new."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{threading.get_native_id()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        remove_partial_files(path)
        try:
            with open(partial, "wb") as file:
                try_to_lock(file)
                _copy_permissions(path, file)
                yield file
                file.flush()
                os.fsync(file.fileno())
                os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
        _sync_folder(path.parent)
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
