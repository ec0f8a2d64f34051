"""The sensor_msgs/PointCloud that VINS-Mono and VINS-Fusion read, by channel position.

It is serialised here, because a Python object for each point would cost more than the front end.
"""

from __future__ import annotations

import struct

import numpy as np

from beblid_ros.formats.messages.clouds import split_stamp

# One camera's view of one track: its ray, its pixel, and the ray's velocity per second.
OBSERVATION_DTYPE = np.dtype([(name, "<f4") for name in ("xn", "yn", "id", "camera", "u", "v", "vx", "vy")])


def _string(text: str) -> bytes:
    data = text.encode() + b"\0"
    return struct.pack("<I", len(data)) + data + b"\0" * (-len(data) % 4)


def _floats(rows: np.ndarray) -> bytes:
    return struct.pack("<I", len(rows)) + rows.astype("<f4").tobytes()


def _point_cloud(stamp_ns: int, frame_id: str, observations: np.ndarray, channels: tuple[str, ...]) -> bytes:
    """Little-endian CDR, in which every item here is aligned to 4 bytes. A channel that we do not have is zeros."""
    zeros = np.zeros(len(observations))
    parts = [b"\0\1\0\0", struct.pack("<iI", *split_stamp(stamp_ns)), _string(frame_id)]
    parts += [_floats(np.stack([observations["xn"], observations["yn"], zeros + 1], 1))]
    parts += [struct.pack("<I", len(channels))]
    for name in channels:
        parts += [_string(name), _floats(observations[name] if name in (OBSERVATION_DTYPE.names or ()) else zeros)]
    return b"".join(parts)


def mono_message(observations: np.ndarray, stamp_ns: int, frame_id: str) -> bytes:
    return _point_cloud(stamp_ns, frame_id, observations[observations["camera"] == 0], ("id", "u", "v", "vx", "vy"))


def fusion_message(observations: np.ndarray, stamp_ns: int, frame_id: str) -> bytes:
    """VINS-Fusion reads three channels of ground truth whenever there are more than five."""
    return _point_cloud(stamp_ns, frame_id, observations, ("id", "camera", "u", "v", "vx", "vy", "gx", "gy", "gz"))
