"""Image files and compressed frames."""

from __future__ import annotations

import contextlib
import io
import re
import struct
import tokenize
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.errors import FileError, InputError, first_line
from beblid_ros.features.gray import check_size, to_gray
from beblid_ros.files import read_bytes, write_atomically

SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".tif", ".tiff", ".webp")
PNG_MARK = b"\x89PNG\r\n\x1a\n"
_MAX_FILE_BYTES = 512 << 20
_ONE_CHANNEL = cv2.IMREAD_ANYDEPTH | cv2.IMREAD_IGNORE_ORIENTATION


def natural_order(path: Path) -> list[tuple[int, float | str]]:
    """Sort key under which 2.png comes before 10.png."""
    parts = re.split(r"([0-9]+)", str(path).lower())
    return [(1, int(part)) if index % 2 else (0, part) for index, part in enumerate(parts)]


def list_pictures(folder: Path, recursive: bool = False) -> list[Path]:
    paths = folder.rglob("*") if recursive else folder.glob("*")
    return sorted((p for p in paths if p.suffix.lower() in SUFFIXES and not p.name.startswith(".")), key=natural_order)


def list_depths(folder: Path) -> list[Path]:
    """List depth images, or else arrays. Beside arrays, 8-bit pictures are only there to be looked at."""
    arrays = sorted(folder.glob("[!.]*.npy"), key=natural_order)
    pictures = list_pictures(folder)
    with contextlib.suppress(FileError):
        if arrays and pictures and read_picture(pictures[0]).itemsize > 1:
            return pictures
    return arrays or pictures


def _check_jpeg(data: bytes) -> None:
    """Walk the header to the scan. Decoders paint the rest of a cut JPEG grey, and say nothing."""
    at = 2
    while at + 9 <= len(data) and data[at] == 0xFF:
        marker = data[at + 1]
        if marker == 0xDA:
            if data.rfind(b"\xff\xd9", at) >= 0:
                return
            break
        if 0xC0 <= marker <= 0xCF and marker not in (0xC4, 0xC8, 0xCC):
            height, width = struct.unpack_from(">HH", data, at + 5)
            check_size(width, height)
        at += 1 if marker == 0xFF else 2 + struct.unpack_from(">H", data, at + 2)[0]
    else:
        if at + 9 <= len(data):  # Stray bytes between segments, which decoders skip.
            return
    raise InputError(f"the JPEG is cut short after {len(data)} bytes")


def decode_picture(data: bytes, flags: int = _ONE_CHANNEL) -> np.ndarray:
    """Decode to one channel, keeping 16 bits and floats. A camera's pixels are never rotated."""
    if data.startswith(b"\xff\xd8"):
        _check_jpeg(data)
    elif data.startswith(PNG_MARK):
        if len(data) < 24 or b"IEND" not in data:
            raise InputError(f"the PNG is cut short after {len(data)} bytes")
        check_size(*struct.unpack_from(">II", data, 16))
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags) if data else None
    except cv2.error as error:
        raise InputError(f"the image cannot be decoded: {first_line(error)}") from error
    if image is None:
        raise InputError(f"{len(data)} bytes that start with {data[:8]!r} are no image that OpenCV can decode")
    check_size(image.shape[1], image.shape[0])
    return image


def read_picture(path: str | Path, flags: int = _ONE_CHANNEL) -> np.ndarray:
    try:
        return decode_picture(read_bytes(path, _MAX_FILE_BYTES), flags)
    except InputError as error:
        raise FileError(f"{path}: {error}") from error


def read_array(path: Path) -> np.ndarray:
    """Read numbers from a .npy file."""
    try:
        array = np.lib.format.read_array(io.BytesIO(read_bytes(path, _MAX_FILE_BYTES)), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise FileError(f"{path} is no NumPy array of numbers: {first_line(error)}") from error
    if array.dtype.kind not in "uif":
        raise FileError(f"{path} holds {array.dtype}, not numbers")
    return array


def read_depth(path: Path, packed_floats: bool = False) -> np.ndarray:
    """Read a depth image or array. With `packed_floats`, four 8-bit channels are the bytes of one float."""
    if path.suffix.lower() == ".npy":
        array = read_array(path)
        if array.squeeze().ndim != 2:
            raise FileError(f"{path} has the shape {array.shape}, which is no image's")
        if array.dtype.kind != "f" and not 0 <= array.min(initial=0) <= array.max(initial=0) <= 65535:
            raise FileError(f"{path} holds whole numbers that do not fit 16 bits")
        with np.errstate(over="ignore"):
            return array.squeeze().astype(np.float32 if array.dtype.kind == "f" else np.uint16)
    if (
        packed_floats
        and (pixels := read_picture(path, cv2.IMREAD_UNCHANGED)).shape[2:] == (4,)
        and pixels.itemsize == 1
    ):
        return pixels.view("<f4")[:, :, 0]
    return read_picture(path)


def read_gray(path: str | Path) -> np.ndarray:
    return to_gray(read_picture(path))


def write_picture(path: str | Path, image: np.ndarray) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in (".png", ".jpg", ".jpeg"):
        raise FileError(f"cannot write {path}: name it .png or .jpg")
    write_atomically(path, cv2.imencode(suffix, image)[1].tobytes())
