"""Trajectory files: TUM, KITTI and EuRoC, told apart by their columns."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal, DecimalException
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.files import read_text
from beblid_ros.geometry.poses import from_motion, from_quaternion, inverse, rigid, to_motion, to_quaternion

_LONGEST_GAP_NS = 500_000_000


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """`poses` is (N, 4, 4), world from sensor. Without stamps, pose n belongs to frame n."""

    stamps_ns: np.ndarray | None
    poses: np.ndarray

    @staticmethod
    def of(rows: Sequence[tuple[int, np.ndarray]]) -> Trajectory:
        stamps, order = np.unique(np.array([stamp for stamp, _ in rows], np.int64), return_index=True)
        return Trajectory(stamps, np.array([pose for _, pose in rows]).reshape(-1, 4, 4)[order])

    def at(self, stamp_ns: int, number: int) -> np.ndarray | None:
        """Return the pose of a frame, interpolated, or None where the trajectory has a gap."""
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


def table_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield (line number, cells) of a table that starts each row with a number. Titles above it are skipped."""
    started = False
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = line.partition("#")[0].replace('"', "").strip()
        # Between semicolons or tabs, a comma can only be a decimal mark.
        if ";" in line or re.fullmatch(r"[^\s,]+(,[\deE+-]+)?(\t[^\s,]+(,[\deE+-]+)?)+", line):
            line = line.replace(",", ".")
        cells = [cell for cell in re.split(r"[\s,;|]+", line) if cell]
        if cells and (started or re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", cells[0])):
            started = True
            yield number, cells


def parse_stamp(text: str, where: str) -> int:
    """Return nanoseconds, exactly. Numbers too large for seconds are nanoseconds already."""
    try:
        value = Decimal(text)
        if abs(value) < 9e18:
            return int(value if abs(value) > 10**11 else value * 10**9)
    except DecimalException:
        pass
    raise FileError(f"{where}: '{text[:40]}' is not a time")


def read_trajectory(path: str | Path) -> Trajectory:
    rows: list[tuple[int, np.ndarray]] = []
    columns = 0
    for number, cells in table_rows(Path(path)):
        where, columns = f"{path}, line {number}", columns or len(cells)
        if len(cells) != columns or columns not in (8, 12, 17):
            wanted = columns if rows else "8 (TUM), 12 (KITTI), or 8 or 17 (EuRoC)"
            raise FileError(f"{where} has {len(cells)} columns, not {wanted}")
        try:
            values = np.array(cells, np.float64)
        except ValueError as error:
            raise FileError(f"{where}: {error}") from error
        if not (np.abs(values) < 1e19).all():
            raise FileError(f"{where} holds NaN or infinite numbers")
        if columns == 12:
            rows.append((0, rigid(values.reshape(3, 4)[:, :3], values[3::4])))
            proper = np.allclose(rows[-1][1][:3, :3] @ rows[-1][1][:3, :3].T, np.eye(3), atol=0.02)
        elif proper := abs(np.linalg.norm(values[4:8]) - 1) < 0.02:
            # EuRoC stamps in nanoseconds and puts w first. TUM stamps in seconds and puts it last.
            xyzw = values[[5, 6, 7, 4]] if values[0] > 1e11 or columns == 17 else values[4:8]
            rows.append((parse_stamp(cells[0], where), from_quaternion(values[1:4], xyzw)))
        if not proper:
            raise FileError(f"{where} holds no rotation. Are the columns in TUM, KITTI or EuRoC order?")
    if not rows:
        raise FileError(f"{path} holds no poses")
    return Trajectory(None, np.array([pose for _, pose in rows])) if columns == 12 else Trajectory.of(rows)


def tum_row(stamp_ns: int, pose: np.ndarray) -> str:
    return f"{Decimal(stamp_ns).scaleb(-9):.9f} " + " ".join(
        f"{value:.9f}" for value in (*pose[:3, 3], *to_quaternion(pose))
    )
