"""The sensor_msgs/PointCloud that VINS-Mono and VINS-Fusion read, by channel position.

It is serialised here, because a Python object for each point would cost more than the front end.
"""

from __future__ import annotations

import struct

import numpy as np

from beblid_ros.features.keypoints import positions
from beblid_ros.formats.messages.clouds import split_stamp
from beblid_ros.tracking.frame import Frame

# Channels are float32, which holds whole numbers exactly up to here.
_ID_RANGE = 1 << 24
_SPREAD_PIXELS = 30


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return struct.pack("<I", len(data)) + data + b"\0" * (-len(data) % 4)


def _floats(rows: np.ndarray) -> bytes:
    return struct.pack("<I", len(rows)) + rows.astype("<f4").tobytes()


def _point_cloud(stamp_ns: int, frame_id: str, rows: np.ndarray, channels: dict[str, int]) -> bytes:
    """Little-endian CDR, in which every item here is aligned to 4 bytes."""
    parts = [b"\0\1\0\0", struct.pack("<iI", *split_stamp(stamp_ns)), _string(frame_id)]
    parts += [_floats(np.c_[rows[:, :2], np.ones(len(rows))]), struct.pack("<I", len(channels))]
    return b"".join(parts + [_string(name) + _floats(rows[:, column]) for name, column in channels.items()])


class VinsFeatures:
    """Picks a few long, well-spread tracks. VINS has room for 1000 in its whole window."""

    def __init__(self) -> None:
        self._sent = np.empty(0, np.uint32)

    def rows(self, frame: Frame, previous: Frame, most: int) -> np.ndarray:
        """Return xn, yn, id, camera, u, v, vx, vy, 0, by id and then camera, for tracks that both frames have."""
        _, now, then = np.intersect1d(frame.ids, previous.ids, return_indices=True)
        # Those sent before come first, so that the estimator keeps its tracks.
        order = np.lexsort((-frame.ages[now].astype(np.int64), ~np.isin(frame.ids[now], self._sent)))
        order = order[np.isfinite(frame.normalized[now[order], 0])]
        cells = (positions(frame.keypoints)[now[order]] // _SPREAD_PIXELS).astype(np.int64) @ (1, 1 << 16)
        free = np.isin(frame.ids[now[order]], self._sent)
        free[np.unique(cells, return_index=True)[1]] = True
        chosen = np.sort(order[free][:most])
        now, then = now[chosen], then[chosen]
        self._sent, seconds = frame.ids[now], (frame.stamp_ns - previous.stamp_ns) / 1e9
        views = (
            (frame.normalized, previous.normalized, positions(frame.keypoints)),
            (frame.right_normalized, previous.right_normalized, frame.right_pixels),
        )
        rows = np.zeros((len(now), 2, 9))
        for camera, (normalized, before, pixels) in enumerate(views):
            velocity = np.nan_to_num(normalized[now] - before[then]) * (1 / seconds if seconds > 0 else 0)
            rows[:, camera, :8] = np.c_[
                normalized[now], self._sent % _ID_RANGE, np.full(len(now), camera), pixels[now], velocity
            ]
        return rows[np.isfinite(rows[:, :, 0])]


def mono_message(rows: np.ndarray, stamp_ns: int, frame_id: str) -> bytes:
    return _point_cloud(stamp_ns, frame_id, rows[rows[:, 3] == 0], {"id": 2, "u": 4, "v": 5, "vx": 6, "vy": 7})


def fusion_message(rows: np.ndarray, stamp_ns: int, frame_id: str) -> bytes:
    """VINS-Fusion reads three channels of ground truth whenever there are more than five."""
    return _point_cloud(
        stamp_ns, frame_id, rows, {"id": 2, "camera": 3, "u": 4, "v": 5, "vx": 6, "vy": 7, "gx": 8, "gy": 8, "gz": 8}
    )
