"""What every format's reader returns, and checked numbers from its names and values."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import InputError, suggestion
from beblid_ros.geometry.camera import Camera, placed
from beblid_ros.geometry.poses import rigid

Document = dict[Any, Any]
Size = tuple[int, int]
_OPENCV_TERMS = (0, 4, 5, 8, 12, 14)


class Wanted(NamedTuple):
    """What is known of the images, by which a device's camera is picked. A `stream` is one that the user named."""

    stream: str = ""
    size: Size | None = None
    topic: str = ""
    is_pair: bool = False


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The cameras of raw images, and those of rectified ones if the file has them too.

    `topics` are the raw cameras' own, and `depth_scale` is metres per unit of 16-bit depth, where the file says.
    A file of a whole device has `pick`, which returns its other cameras, and may place the IMU among them.
    """

    raw: tuple[Camera, ...]
    rectified: tuple[Camera, ...] = ()
    usually_rectified: bool = False
    topics: tuple[str, ...] = ()
    depth_scale: float | None = None
    notes: tuple[str, ...] = ()
    pick: Callable[[Wanted], Calibration] | None = dataclasses.field(default=None, compare=False)
    imu_pose: np.ndarray | None = dataclasses.field(default=None, compare=False)


def as_numbers(value: Any, name: str, count: int | None = None) -> np.ndarray:
    if isinstance(value, dict):
        shape, value = (value.get("rows"), value.get("cols")), value.get("data")
        count = count or (shape[0] * shape[1] if isinstance(shape[0], int) and isinstance(shape[1], int) else None)
    rows = value if isinstance(value, list) else [value]
    try:
        if len(rows) > 64 or any(isinstance(row, list) and any(isinstance(cell, list) for cell in row) for row in rows):
            raise ValueError
        numbers = np.array(rows, np.float64).ravel()
    except (ValueError, TypeError, OverflowError):
        raise InputError(f"'{name}' must be numbers with decimal points") from None
    if count not in (None, len(numbers)) or not (np.abs(numbers) < 1e9).all():
        raise InputError(f"'{name}' must be {count or 'finite'} numbers, not {numbers.tolist()}")
    return numbers


def numbers_of(document: Document, name: str, count: int | None = None, default: Any = None) -> np.ndarray:
    if name not in document and default is None:
        raise InputError(f"it lacks '{name}'")
    return as_numbers(document[name], name, count) if name in document else np.array(default, np.float64)


def number_of(document: Document, name: str, default: float | None = None) -> float:
    return float(numbers_of(document, name, 1, None if default is None else [default])[0])


def section_of(document: Document, name: str) -> Document:
    if not isinstance(document.get(name), dict):
        raise InputError(f"'{name}' must hold indented `name: value` lines")
    return document[name]


def distortion_of(document: Document, name: str) -> list[float]:
    numbers = numbers_of(document, name).tolist()
    if len(numbers) not in _OPENCV_TERMS:
        raise InputError(f"'{name}' must be 4, 5, 8, 12 or 14 numbers with decimal points, not {numbers}")
    return numbers


def size_of(document: Document, width: str, height: str) -> tuple[int, int] | None:
    size = int(number_of(document, width, 0)), int(number_of(document, height, 0))
    return size if all(size) else None


def transform_of(document: Document, name: str) -> np.ndarray:
    """Read a 4x4 pose, which may lack its last row. Some of ORB-SLAM3's examples have it, and declare three."""
    value = document.get(name)
    numbers = as_numbers(value.get("data"), name) if isinstance(value, dict) else numbers_of(document, name)
    if len(numbers) not in (12, 16):
        raise InputError(f"'{name}' must be 12 or 16 numbers, not {numbers.tolist()}")
    pose = np.r_[numbers, 0, 0, 0, 1][:16].reshape(4, 4)
    rotation = pose[:3, :3]
    if not np.allclose(rotation @ rotation.T, np.eye(3), atol=1e-2) or not np.allclose(
        pose[3], (0, 0, 0, 1), atol=1e-6
    ):
        raise InputError(f"'{name}' must be a rotation and a translation, row by row")
    return pose


def rectified_pair(left: Camera, baseline: float) -> tuple[Camera, ...]:
    return (left, placed(left, left, rigid(np.eye(3), np.array([baseline, 0, 0])))) if baseline else (left,)


def depth_scale_of(document: Document, *names: str) -> float | None:
    """SLAM systems give units per metre, and 1 for depth that is in metres already."""
    factor = next((number_of(document, name) for name in names if name in document), 1.0)
    return 1 / factor if 1 < factor <= 1e6 else None


def refuse_unread(document: Document, known: tuple[str, ...], what: str) -> None:
    """In a list of a lens's parameters, a name that we do not know would change the geometry."""
    for name in document:
        if name not in known and document[name] != 0:
            raise InputError(f"'{name}' is no parameter of {what}. {suggestion(str(name), known)}")
