"""Trajectory files as data sets and SLAM systems save them, told apart by their headings and columns."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.files import read_text
from beblid_ros.formats.tables import NO_NUMBER, Row, rows_of, stamps_of
from beblid_ros.geometry.poses import from_motion, from_quaternion, inverse, rigid, to_motion, to_quaternion

# A pose is interpolated between two that are this far apart, or this far if the source says that it had none between.
_LONGEST_GAP_NS, _LONGEST_DROPOUT_NS = 500_000_000, 50_000_000


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """`poses` is (N, 4, 4), world from sensor. Without stamps, pose n belongs to frame n. NaN marks a dropout.

    `assumed_order` is the order in which quaternions were read, if nothing stated it. `notes` are for the user.
    """

    stamps_ns: np.ndarray | None
    poses: np.ndarray
    assumed_order: str = ""
    notes: tuple[str, ...] = ()

    @staticmethod
    def of(rows: Sequence[tuple[int, np.ndarray]]) -> Trajectory:
        stamps, order = np.unique(np.array([stamp for stamp, _ in rows], np.int64), return_index=True)
        poses = np.array([pose for _, pose in rows]).reshape(-1, 4, 4)[order]
        kept = np.isfinite(poses).all((1, 2))
        known = np.flatnonzero(kept)
        kept[known[:-1][np.diff(stamps[known]) > _LONGEST_DROPOUT_NS] + 1] = True
        return Trajectory(stamps[kept], poses[kept])

    def at(self, stamp_ns: int, number: int) -> np.ndarray | None:
        """Return the pose of a frame, interpolated, or None where the trajectory has a gap."""
        pose = self._at(stamp_ns, number)
        return None if pose is None or np.isnan(pose).any() else pose

    def _at(self, stamp_ns: int, number: int) -> np.ndarray | None:
        if self.stamps_ns is None:
            return self.poses[number] if number < len(self.poses) else None
        after = int(np.searchsorted(self.stamps_ns, stamp_ns))
        for index in (after, after - 1):
            if 0 <= index < len(self.poses) and abs(int(self.stamps_ns[index]) - stamp_ns) < 1000:
                return self.poses[index]
        if (
            not 0 < after < len(self.poses)
            or (span := self.stamps_ns[after] - self.stamps_ns[after - 1]) > _LONGEST_GAP_NS
        ):
            return None
        step = to_motion(inverse(self.poses[after - 1]) @ self.poses[after])
        return self.poses[after - 1] @ from_motion(step * ((stamp_ns - self.stamps_ns[after - 1]) / span))


class _Columns(NamedTuple):
    """Where a row has its time, its position, and its quaternion's x, y, z and w."""

    time: int | None
    position: list[int]
    quaternion: list[int]


_ORDERS = {"xyzw": _Columns(0, [1, 2, 3], [4, 5, 6, 7]), "wxyz": _Columns(0, [1, 2, 3], [5, 6, 7, 4])}
# By their count of columns: VINS with its velocity, EuRoC with its biases too, OpenVINS with its covariances.
_KNOWN_ORDERS = {11: "wxyz", 17: "wxyz", 20: "xyzw"}
# KITTI's 3x4 or a 4x4, and the first after a time. A time and a 4x4 would be as long as EuRoC's row.
_MATRIX_COLUMNS = (12, 13, 16)
_UNTIMED, _USUAL_COLUMNS = _Columns(None, [0, 1, 2], [3, 4, 5, 6]), (7, 8, *_KNOWN_ORDERS, *_MATRIX_COLUMNS)
_POSITION = r"(.*\b(position|translation)\W|(p|t|pos|position|trans)(_\w*_|_)?)?{}"
_QUATERNION = r"(.*\b(orientation|rotation)\W|(q|quat|quaternion|rot|orientation)(_\w*_|_)?){}"


def _headed_columns(lines: Sequence[str], count: int) -> _Columns | None:
    """Find the columns by the last line above the table that names them."""
    for line in reversed(lines):
        line = re.sub(r"\[.*?\]|\(.*?\)|^.*:\s|[#%\"/]", " ", line.lower())
        names = [name.strip() for name in re.split(r"[,;|\t]" if re.search(r"[,;|\t]", line) else r"\s", line)]
        names = [name for name in names if name]

        def find(pattern: str, axes: Sequence[str], names: list[str] = names) -> list[int]:
            found = ([n for n, name in enumerate(names) if re.fullmatch(pattern.format(axis), name)] for axis in axes)
            return [columns[0] for columns in found if columns]

        position, quaternion = find(_POSITION, "xyz"), find(_QUATERNION, "xyzw")
        if len(position + quaternion) == 7 and max(position + quaternion) < count:
            time = find(r".*header\W{}", ["stamp"]) or find("{}", ["t|.*(time|stamp).*"]) or [0]
            if time[0] not in position + quaternion and time[0] < count:
                return _Columns(time[0], position, quaternion)
            if count == 7:
                return _Columns(None, position, quaternion)
    return None


def _numbers(rows: Sequence[Row], columns: Sequence[int], path: str | Path) -> np.ndarray:
    """A row that lacks one of its values, or has only zeros, is a dropout, and all NaN."""
    values = np.full((len(rows), len(columns)), np.nan)
    for index, (line, cells) in enumerate(rows):
        try:
            row = [np.nan if re.fullmatch(NO_NUMBER, cells[column]) else float(cells[column]) for column in columns]
        except ValueError as error:
            raise FileError(f"{path}, line {line}: {error}") from error
        if all(abs(value) < 1e19 for value in row) and any(row):
            values[index] = row
    return values


def _refuse_if(improper: np.ndarray, rows: Sequence[Row], path: str | Path) -> None:
    if improper.any():
        line = rows[int(improper.argmax())].line
        raise FileError(f"{path}, line {line} holds no rotation. Are the columns in TUM, KITTI or EuRoC order?")


def _assembled(rows: Sequence[Row], poses: np.ndarray, time: int | None, path: str | Path) -> Trajectory:
    missing = np.isnan(poses).any((1, 2))
    if missing.all():
        raise FileError(f"{path} holds no poses: each of its {len(rows)} rows is empty, zero, NaN or infinite")
    first = rows[int(missing.argmax())].line
    note = f"{Path(path).name} has no pose on {missing.sum()} of {len(rows)} rows, the first at line {first}"
    notes = (f"{note}. The frames there are not compared",) if missing.any() else ()
    poses[missing] = np.nan
    if time is None:
        return Trajectory(None, poses, notes=notes)
    timed = [n for n, row in enumerate(rows) if not (missing[n] and re.fullmatch(NO_NUMBER, row.cells[time]))]
    stamps = stamps_of([rows[n] for n in timed], path, time)
    return dataclasses.replace(Trajectory.of(list(zip(stamps, poses[timed]))), notes=notes)


def _from_matrices(rows: Sequence[Row], path: str | Path) -> Trajectory:
    first = len(rows[0].cells) % 2
    matrices = _numbers(rows, range(first, first + 12), path).reshape(-1, 3, 4)
    _refuse_if(are_no_rotations(matrices[:, :, :3]), rows, path)
    poses = np.array([rigid(matrix[:, :3], matrix[:, 3]) for matrix in matrices])
    return _assembled(rows, poses, 0 if first else None, path)


def are_no_rotations(matrices: np.ndarray) -> np.ndarray:
    """NaN passes."""
    return (np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)) >= 0.02).any((1, 2))


def _assumed_order(rows: Sequence[Row], lines: Sequence[str], path: str | Path) -> tuple[str, tuple[str, ...]]:
    """Return the order of eight bare columns, and a note unless it is plain."""
    values = _numbers(rows, range(8), path)
    start, end = values[np.flatnonzero(~np.isnan(values[:, 0]))[[0, -1]] if np.isfinite(values).any() else [0, 0]]
    for order, columns in _ORDERS.items():
        if np.abs(start[columns.position]).max() < 1e-3 and abs(start[columns.quaternion[-1]]) > 0.9999:
            return order, ()  # It starts at the identity.
    in_seconds, spaces = abs(end[0]) < 1e11, not re.search(r"[,;\t]", lines[rows[0].line - 1].partition("#")[0].strip())
    garbled_heading = any(re.search(r"(?i)q_?w", line) for line in lines[: rows[0].line - 1])
    if in_seconds and spaces and not garbled_heading:
        return "xyzw", ()
    order, who = ("xyzw", "TUM") if in_seconds else ("xyzw", "ORB-SLAM3") if spaces else ("wxyz", "EuRoC and VINS")
    other = next(name for name in _ORDERS if name != order)
    text = (
        f"{Path(path).name} does not name all its columns, so quaternions were read in the order {order}, as from {who}"
    )
    return order, (f"{text}. If that is wrong, pass --truth-order {other}",)


def _even_rows(rows: Sequence[Row], lines: Sequence[str], path: str | Path) -> list[Row]:
    """Fill up the rows whose cells are blank. Of the others, most have the right length, and perhaps not the first."""
    blank = {line for line, _ in rows if re.search(r"([,;\t] *){4}|#N/A|#(QNAN|IND|INF)", lines[line - 1].strip(" "))}
    lengths = Counter(len(cells) for line, cells in rows if line not in blank) or Counter(len(r.cells) for r in rows)
    count = max(lengths, key=lambda length: (length > 1, lengths[length], length in _USUAL_COLUMNS))
    for line, cells in rows:
        if len(cells) > count or (len(cells) < count and line not in blank and len(cells) > 1):
            raise FileError(f"{path}, line {line} has {len(cells)} columns, not {count}")
    # Blank cells leave no trace of where they were, so of such a row only the first, a time, is of use.
    return [row if len(row.cells) == count else Row(row.line, [row.cells[0], *["nan"] * (count - 1)]) for row in rows]


def read_trajectory(path: str | Path, order: str = "auto") -> Trajectory:
    """`order` is that of the quaternions, or `auto`."""
    text = read_text(path)
    rows, lines = list(rows_of(text)), text.split("\n")
    if not rows:
        raise FileError(f"{path} holds no poses")
    rows = _even_rows(rows, lines, path)
    count, assumed, notes = len(rows[0].cells), "", tuple[str, ...]()
    columns = _headed_columns(lines[: rows[0].line - 1], count)
    if columns is None and count in _MATRIX_COLUMNS:
        return _from_matrices(rows, path)
    if columns is None and count not in _USUAL_COLUMNS:
        raise FileError(
            f"{path}, line {rows[0].line} has {count} columns, not 7 (TartanAir), 8 (TUM, ORB-SLAM3), 11 (VINS), "
            "12 (KITTI), 16 (Replica), 17 (EuRoC) or 20 (OpenVINS). A heading such as `time x y z qx qy qz qw` may "
            "name any others"
        )
    if columns is None and count == 7:
        is_timed = re.search(r"(?i)time|stamp", "".join(lines[: rows[0].line - 1][-1:]))
        if is_timed or (np.abs(_numbers(rows, [0], path)) > 1e8).any():
            raise FileError(f"{path}, line {rows[0].line} has 7 columns, and a time with a pose takes 8")
        columns, assumed = _UNTIMED, "xyzw" if order == "auto" else ""
    if order != "auto":
        columns = columns or _ORDERS[order]
        in_file = sorted(columns.quaternion)
        columns = columns._replace(quaternion=[in_file[order.index(axis)] for axis in "xyzw"])
    elif columns is None and count == 8:
        assumed, notes = _assumed_order(rows, lines, path)
    columns = columns or _ORDERS[assumed or _KNOWN_ORDERS[count]]
    positions, quaternions = np.split(_numbers(rows, columns.position + columns.quaternion, path), [3], 1)
    _refuse_if(np.abs(np.linalg.norm(quaternions, axis=1) - 1) >= 0.02, rows, path)
    truth = _assembled(rows, np.array(list(map(from_quaternion, positions, quaternions))), columns.time, path)
    return dataclasses.replace(truth, assumed_order=assumed, notes=notes + truth.notes)


def in_other_order(poses: np.ndarray, order: str) -> np.ndarray:
    """Return the poses that a file would have given, had its quaternions not been read in this order."""
    shift = -1 if order == "xyzw" else 1
    return np.array([from_quaternion(pose[:3, 3], np.roll(to_quaternion(pose), shift)) for pose in poses])


def tum_row(stamp_ns: int, pose: np.ndarray) -> str:
    return f"{Decimal(stamp_ns).scaleb(-9):.9f} " + " ".join(
        f"{value:.9f}" for value in (*pose[:3, 3], *to_quaternion(pose))
    )
