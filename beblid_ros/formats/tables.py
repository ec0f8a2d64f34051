"""Tables of text as people and programs write them, and their columns of times."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal, DecimalException
from pathlib import Path
from typing import NamedTuple

from beblid_ros.errors import FileError
from beblid_ros.files import read_text

NUMBER = r"[-+]?[\d.]+([eE][-+]?\d+)?"
# How programs write a value that they do not have.
NO_NUMBER = r"(?i)[-+]?(nan(\(\w*\))?|inf(inity)?|n/?a|null|none)"
# These look like comments, and a row that went missing would shift the poses after it to other frames.
_SPREADSHEET_ERROR = re.compile(r"#(N/A\b|(DIV/0|VALUE|REF|NUM|NULL)!|NAME\?)")


class Row(NamedTuple):
    line: int
    cells: list[str]


def _starts_table(cells: list[str]) -> bool:
    """A pose or an IMU sample whose first cell is spoilt is still no title, and its reader will name it."""
    are_values = [bool(re.fullmatch(NUMBER, cell) or re.fullmatch(NO_NUMBER, cell)) for cell in cells]
    return bool(re.fullmatch(NUMBER, cells[0])) or all(are_values) or (len(cells) > 6 and all(are_values[-6:]))


def rows_of(text: str) -> Iterator[Row]:
    """Yield the rows of a table that starts each with a number. Titles above it are skipped."""
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        line = _SPREADSHEET_ERROR.sub("nan", line).partition("#")[0].replace('"', "").strip()
        # Between semicolons or tabs, a comma can only be a decimal mark.
        if ";" in line or re.fullmatch(r"[^\s,]+(,[\deE+-]+)?(\t[^\s,]+(,[\deE+-]+)?)+", line):
            line = line.replace(",", ".")
        cells = [cell for cell in re.split(r"[\s,;|]+", line) if cell]
        if cells and (started or _starts_table(cells)):
            started = True
            yield Row(number, cells)


def table_rows(path: Path) -> Iterator[Row]:
    return rows_of(read_text(path))


def in_nanoseconds(times: Sequence[Decimal]) -> list[int]:
    """Convert exactly. The unit shows in the step from row to row, and in how long ago the clock started."""
    steps = sorted(abs(after - before) for before, after in zip(times, times[1:]) if after != before)
    largest = max(map(abs, times), default=0)
    if (steps[len(steps) // 2] >= 500_000 if steps else largest > 10**11) or largest > 10**17:
        factor = 1
    else:
        factor = 10**3 if largest > 10**14 else 10**6 if largest > 10**11 else 10**9
    return [int(time * factor) for time in times]


def stamps_of(rows: Sequence[Row], source: str | Path, column: int = 0) -> list[int]:
    times = []
    for line, cells in rows:
        try:
            times.append(Decimal(cells[column]))
            if not abs(times[-1]) < 9e18:
                raise DecimalException
        except DecimalException:
            raise FileError(f"{source}, line {line}: '{cells[column][:40]}' is not a time") from None
    stamps = in_nanoseconds(times)
    if max(map(abs, stamps), default=0) >= 9e18:
        raise FileError(f"{source} has times that are not seconds, milliseconds, microseconds or nanoseconds")
    return stamps
