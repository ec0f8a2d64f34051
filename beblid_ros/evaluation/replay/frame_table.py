"""frames.csv, flushed row by row so that a killed run keeps it."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

_FIRST, _LAST = ["front_end", "frame", "stamp_ns"], ["tracking", "problem"]


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


def _open(path: Path, mode: str) -> IO[str]:
    return open(path, mode, newline="", encoding="utf-8", errors="backslashreplace", buffering=1)


class FrameTable:
    """A value of a new name, such as the time of a stage that first runs late, adds a column at the end."""

    def __init__(self, path: Path, series: Sequence[str]) -> None:
        self._path, self._columns = path, [*_FIRST, *series, *_LAST]
        self._file = _open(path, "w")
        csv.writer(self._file).writerow(self._columns)

    def add(
        self, name: str, number: int, stamp_ns: int, values: Mapping[str, float], tracking: str, problem: str
    ) -> None:
        if new := [column for column in values if column not in self._columns]:
            self._widen(new)
        row = {column: "" if math.isnan(value) else f"{value:.6g}" for column, value in values.items()}
        row.update(zip(_FIRST + _LAST, (as_text(name), str(number), str(stamp_ns), tracking, as_text(problem))))
        csv.DictWriter(self._file, self._columns).writerow(row)

    def _widen(self, new: list[str]) -> None:
        self._columns += new
        partial = self._path.with_name(f".{self._path.name}.partial")
        with _open(self._path, "r") as old, _open(partial, "w") as wider:
            writer = csv.DictWriter(wider, self._columns)
            writer.writeheader()
            writer.writerows(csv.DictReader(old))
        os.replace(partial, self._path)
        self._file.close()
        self._file = _open(self._path, "a")

    def close(self) -> None:
        self._file.close()
