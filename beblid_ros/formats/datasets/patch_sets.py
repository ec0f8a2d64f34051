"""The Brown patch sets and the HPatches release, in their published layouts."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.pictures import read_gray
from beblid_ros.formats.tables import table_rows

BROWN_SIDE = 64
# Each of five views comes with easy, hard and tough detector noise.
HPATCHES_LEVELS = ("e", "h", "t")
HPATCHES_VIEWS = ("ref", *(f"{level}{view}" for level in HPATCHES_LEVELS for view in range(1, 6)))


def is_brown(folder: Path) -> bool:
    return (folder / "info.txt").is_file() and any(folder.glob("patch*.bmp"))


def _integers(path: Path, columns: int) -> np.ndarray:
    try:
        return np.array([cells[:columns] for _, cells in table_rows(path)], np.int64).reshape(-1, columns)
    except (ValueError, OverflowError) as error:
        raise FileError(f"{path} must have at least {columns} whole numbers on each line") from error


def read_brown(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, 64, 64) patches and the number of the point that each shows."""
    points, sheets = _integers(folder / "info.txt", 1)[:, 0], []
    for path in sorted(folder.glob("patch*.bmp")):
        sheet = read_gray(path)
        if sheet.shape[0] % BROWN_SIDE or sheet.shape[1] % BROWN_SIDE:
            raise FileError(f"{path} is not a sheet of {BROWN_SIDE}-pixel patches")
        sheets.append(
            sheet.reshape(-1, BROWN_SIDE, sheet.shape[1] // BROWN_SIDE, BROWN_SIDE)
            .swapaxes(1, 2)
            .reshape(-1, BROWN_SIDE, BROWN_SIDE)
        )
    patches = np.concatenate(sheets)
    if len(patches) < len(points):
        raise FileError(f"{folder}: info.txt lists {len(points)} patches, and the sheets hold {len(patches)}")
    return patches[: len(points)], points


def read_brown_pairs(folder: Path, patch_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the test pairs, two columns of patch numbers, and whether each matches. The usual list has 100,000."""
    lists = sorted(folder.glob("m50_*.txt"), key=lambda path: (path.name != "m50_100000_100000_0.txt", path.name))
    if not lists:
        raise FileError(f"{folder} has no list of pairs, such as m50_100000_100000_0.txt")
    rows = _integers(lists[0], 5)
    if not len(rows) or rows[:, [0, 3]].min() < 0 or rows[:, [0, 3]].max() >= patch_count:
        raise FileError(f"{lists[0]} is empty, or names patches beyond the {patch_count} there are")
    return rows[:, 0], rows[:, 3], rows[:, 1] == rows[:, 4]


def hpatches_sequences(folder: Path) -> list[Path]:
    return sorted(path.parent for path in folder.glob("*/ref.png") if (path.parent / "e1.png").is_file())


def read_hpatches(sequence: Path) -> np.ndarray:
    """Return (view, N, side, side) patches, in the order of HPATCHES_VIEWS."""
    strips = [read_gray(sequence / f"{view}.png") for view in HPATCHES_VIEWS]
    height, side = strips[0].shape
    if height % side or any(strip.shape != strips[0].shape for strip in strips):
        raise FileError(f"{sequence} must hold equal columns of square patches")
    return np.array(strips).reshape(len(strips), -1, side, side)
