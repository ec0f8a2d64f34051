"""A trained descriptor, and its file: versioned JSON that names its geometry, recipe and data."""

from __future__ import annotations

import dataclasses
import json
import os
import zlib
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import BeblidError, FileError, first_line, suggestion
from beblid_ros.files import read_text, shipped, user_weights_folder, write_atomically
from beblid_ros.kernels.limits import MAX_BITS, MAX_BOX, MAX_GRID

SUFFIX = ".weights"
FORMAT, VERSION = "beblid_ros weights", 1
_MAX_FILE_BYTES = 64 << 20


class PatchShape(NamedTuple):
    scale_factor: float
    grid: int
    fovea: float


@dataclasses.dataclass(frozen=True, eq=False)
class Weights:
    """Box tests on a grid. A test is 1 where its first box's mean minus its second's <= its threshold.

    `boxes` rows are left1, top1, left2, top2, side, in cells. The grid is `scale_factor`
    keypoint sizes wide. `patch` geometry resamples and normalises the patch, more densely at the
    centre if `fovea` is below 1. `image` geometry is OpenCV's. With `gains` or `projection`, the
    tests' signs are scaled or multiplied into real values.
    """

    name: str
    geometry: str
    grid: int
    scale_factor: float
    boxes: np.ndarray
    thresholds: np.ndarray
    gains: np.ndarray | None = None
    projection: np.ndarray | None = None
    fovea: float = 1.0
    recipe: dict[str, Any] = dataclasses.field(default_factory=dict)
    training_data: list[Any] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        """Refuse whatever could make a kernel read outside its arrays."""
        count = len(self.boxes)
        _expect(isinstance(self.name, str), "name must be text")
        _expect(isinstance(self.recipe, dict) and isinstance(self.training_data, list), "its provenance is malformed")
        _expect(self.geometry in ("patch", "image"), "geometry must be 'patch' or 'image'")
        _expect(type(self.grid) is int and 4 <= self.grid <= MAX_GRID, f"grid must be 4 to {MAX_GRID}")
        _expect(0.01 <= self.scale_factor <= 100, "scale_factor must be 0.01 to 100")
        _expect(0.1 <= self.fovea <= 1, "fovea must be 0.1 to 1")
        _expect(self.boxes.shape == (count, 5) and self.thresholds.shape == (count,), "a test must have 6 numbers")
        _expect(0 < count <= MAX_BITS, f"it must have 1 to {MAX_BITS} tests")
        _expect(not self.binary or count % 8 == 0, "a binary descriptor's tests must fill whole bytes")
        corners, sides = self.boxes[:, :4], self.boxes[:, 4:]
        _expect((sides >= 1).all() and (np.abs(self.thresholds) <= 256).all(), "a box size or threshold is invalid")
        # OpenCV's boxes may overhang their grid a little. The image kernel clips them.
        overhang = 0 if self.geometry == "patch" else self.grid
        _expect((corners >= -overhang).all() and (corners + sides <= self.grid + overhang).all(), "a box is outside")
        if self.geometry == "patch":
            _expect((sides <= MAX_BOX).all(), f"a box is wider than {MAX_BOX} cells")
        else:
            _expect((sides % 2 == 1).all() and self.grid == 32, "image geometry needs odd boxes on a grid of 32")
        if self.gains is not None:
            _expect(self.gains.shape == (count,) and self.projection is None, "gains must be one per test")
        if self.projection is not None:
            shape = self.projection.shape
            _expect(len(shape) == 2 and shape[0] == count and 0 < shape[1] <= count, "the projection has a wrong shape")
        for matrix in (self.gains, self.projection):
            _expect(matrix is None or (np.abs(matrix) < 1e6).all(), "a gain or projection value is invalid")

    @property
    def binary(self) -> bool:
        return self.gains is None and self.projection is None

    @property
    def shape(self) -> PatchShape:
        return PatchShape(self.scale_factor, self.grid, self.fovea)

    @cached_property
    def fingerprint(self) -> int:
        """A 32-bit checksum of all that decides the descriptors. Names and provenance do not count."""
        checksum = zlib.crc32(f"{self.geometry} {self.grid} {self.scale_factor:.6g} {self.fovea:.6g}".encode())
        for array in (self.boxes, self.thresholds, self.gains, self.projection):
            checksum = zlib.crc32(b"-" if array is None else (array.astype("<f4") + 0).tobytes(), checksum)
        return checksum

    def save(self, path: str | Path) -> None:
        header = {"format": FORMAT, "version": VERSION}
        header |= {key: getattr(self, key) for key in ("name", "geometry", "grid", "scale_factor", "fovea")}
        header |= {"recipe": self.recipe, "training_data": self.training_data}
        parts = [f' "{key}": {json.dumps(value)}' for key, value in header.items()]
        tables = {"tests": np.c_[self.boxes, self.thresholds], "gains": self.gains, "projection": self.projection}
        for key, table in tables.items():
            if table is not None:
                rows = ",\n".join(f"  {_json_numbers(row)}" for row in table.astype(np.float32))
                parts.append(f' "{key}": [\n{rows}\n ]')
        write_atomically(path, "{\n" + ",\n".join(parts) + "\n}\n")


def _json_numbers(row: np.ndarray) -> str:
    if row.ndim:
        return "[" + ", ".join(_json_numbers(value) for value in row) + "]"
    return np.format_float_positional(np.float32(row), trim="-")


def _expect(condition: Any, problem: str) -> None:
    if not condition:
        raise FileError(problem)


def _parse(document: Any) -> Weights:
    _expect(isinstance(document, dict) and document.get("format") == FORMAT, f"its format is not '{FORMAT}'")
    version = document["version"]
    _expect(version == VERSION, f"it has format version {version!r}, and this release reads {VERSION}. Upgrade")
    tests = np.array(document["tests"], np.float64)
    _expect(tests.ndim == 2 and tests.shape[1] == 6, "a test must have 6 numbers")
    _expect((np.abs(tests) < 1e6).all() and (tests[:, :5] % 1 == 0).all(), "a box must be small whole numbers")
    with np.errstate(over="ignore"):
        matrices = {key: np.array(document[key], np.float32) for key in ("gains", "projection") if key in document}
    return Weights(
        document["name"],
        document["geometry"],
        document["grid"],
        float(document["scale_factor"]),
        tests[:, :5].astype(np.int32),
        tests[:, 5].astype(np.float32),
        matrices.get("gains"),
        matrices.get("projection"),
        float(document["fovea"]),
        document.get("recipe", {}),
        document.get("training_data", []),
    )


def named_weights() -> dict[str, Path]:
    """Return the weights that are known by name. A user's file never hides a shipped one."""
    folders = user_weights_folder(), shipped("weights")
    return {
        path.stem: path
        for folder in folders
        if os.access(folder, os.R_OK)
        for path in sorted(folder.glob("*" + SUFFIX))
    }


def load_weights(name_or_path: str | os.PathLike[str]) -> Weights:
    if not isinstance(name_or_path, (str, os.PathLike)):
        raise FileError(f"weights must be a name or a path, not {name_or_path!r}")
    wanted, known = os.fspath(name_or_path), named_weights()
    path = known.get(wanted) or Path(os.path.expanduser(wanted))
    if not os.path.exists(path):
        if wanted.startswith("opencv-"):
            raise FileError(
                f"weights '{wanted}' are not in {user_weights_folder()}. Run `beblid weights import-opencv` "
                "on a machine with opencv-contrib, and copy them there"
            )
        raise FileError(f"no weights are named '{wanted}', and there is no such file. {suggestion(wanted, known)}")
    text = read_text(path, _MAX_FILE_BYTES)
    try:
        return _parse(json.loads(text))
    except KeyError as error:
        raise FileError(f"{path} is not a usable weights file: it lacks {error}") from error
    except (BeblidError, ValueError, TypeError, OverflowError, RecursionError) as error:
        raise FileError(f"{path} is not a usable weights file: {first_line(error)}") from error


def name_of_fingerprint(fingerprint: int) -> str:
    """Name the weights behind a message's `model` field, as far as this machine knows them."""
    for name in named_weights():
        try:
            if load_weights(name).fingerprint == fingerprint:
                return f"{name} ({fingerprint:08x})"
        except BeblidError:
            continue
    return f"unknown weights ({fingerprint:08x})"
