"""A recording's IMU samples, and their place among its frames."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.formats.tables import stamps_of, table_rows
from beblid_ros.geometry.imu import Imu, ImuSample
from beblid_ros.tracking.image_set import ImageSet

# A frame comes this long after its stamp, so the samples reach that far. A clock that goes further back has jumped.
_LATENCY_NS, _JUMP_NS = 10_000_000, 1_000_000_000


class ImuLog(NamedTuple):
    """`readings` have the gyroscope and the accelerometer. `due_ns` says when each came, on the camera's clock.

    `imu` is what the recording says of it, with its pose in the left optical frame.
    """

    stamps_ns: np.ndarray
    readings: np.ndarray
    due_ns: np.ndarray
    imu: Imu = Imu()
    frame_id: str = "imu"

    @staticmethod
    def of(stamps_ns: Iterable[int], readings: Iterable[Iterable[float]], source: object, notes: list[str]) -> ImuLog:
        stamps, values = np.array(list(stamps_ns), np.int64), np.array(list(readings), np.float64).reshape(-1, 6)
        usable = (np.abs(values) < 1e5).all(1)
        if not usable.any():
            raise FileError(f"{source} holds no usable IMU samples")
        if not usable.all():
            notes.append(f"{source}: {np.count_nonzero(~usable)} IMU samples are not finite, and were left out")
        return ImuLog(stamps[usable], values[usable], stamps[usable])

    def among(self, image_sets: Iterable[ImageSet]) -> Iterator[ImageSet]:
        """Give each image set the samples that came before it. Where both clocks jump back, they go on together."""
        ends = [*(np.flatnonzero(np.diff(self.due_ns) < -_JUMP_NS) + 1).tolist(), len(self.due_ns)]
        due, first, sent, last_ns = np.maximum.accumulate(self.due_ns[: ends[0]]), 0, None, 0
        for image_set in image_sets:
            if sent is not None and image_set.stamp_ns < last_ns - _JUMP_NS and len(ends) > 1:
                first, sent = ends.pop(0), None
                due = np.maximum.accumulate(self.due_ns[first : ends[0]])
            sent = int(due.searchsorted(image_set.stamp_ns - _JUMP_NS // 2)) if sent is None else sent
            reached = max(int(due.searchsorted(image_set.stamp_ns + _LATENCY_NS, "right")), sent)
            rows, sent, last_ns = slice(first + sent, first + reached), reached, image_set.stamp_ns
            samples = zip(self.stamps_ns[rows].tolist(), self.readings[rows].tolist())
            imu = tuple(ImuSample(stamp, (a, b, c), (x, y, z)) for stamp, (a, b, c, x, y, z) in samples)
            yield dataclasses.replace(image_set, imu=imu)


def read_imu_table(path: Path, notes: list[str]) -> ImuLog:
    """Read rows of a time, the gyroscope and the accelerometer, as EuRoC and TUM-VI have them."""
    rows, readings = list(table_rows(path)), []
    if len(rows) > 1 and len(rows[-1].cells) < 7:
        notes.append(f"{path} ends in the middle of line {rows.pop().line}, which was left out")
    for line, cells in rows:
        try:
            a, b, c, x, y, z = map(float, cells[1:7])
        except ValueError:
            raise FileError(f"{path}, line {line} must hold a time, three rates and three accelerations") from None
        readings.append((a, b, c, x, y, z))
    stamps = list(stamps_of(rows, path))
    if len(stamps) > 2 and len(set(stamps)) == 1:
        raise FileError(f"{path}: every sample has the same time. Write the times without separators of thousands")
    return ImuLog.of(stamps, readings, path, notes)
