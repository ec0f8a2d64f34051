"""Rigid motions. In plain floats where NumPy's overhead would be most of the work."""

from __future__ import annotations

import math

import numpy as np


def rigid(rotation: np.ndarray, translation: np.ndarray) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation, np.ravel(translation)
    return pose


def _pose(*upper_rows: float) -> np.ndarray:
    return np.array((*upper_rows, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


def inverse(pose: np.ndarray) -> np.ndarray:
    (a, b, c, x), (d, e, f, y), (g, h, i, z) = pose[:3].tolist()
    return _pose(
        a, d, g, -(a * x + d * y + g * z),
        b, e, h, -(b * x + e * y + h * z),
        c, f, i, -(c * x + f * y + i * z),
    )  # fmt: skip


def _from_unit_quaternion(translation: list[float], x: float, y: float, z: float, w: float) -> np.ndarray:
    return _pose(
        1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w), translation[0],
        2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w), translation[1],
        2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y), translation[2],
    )  # fmt: skip


def from_motion(motion: np.ndarray) -> np.ndarray:
    """Return the pose of a translation and a rotation vector."""
    *translation, x, y, z = np.asarray(motion, np.float64).tolist()
    angle = math.hypot(x, y, z)
    if not math.isfinite(angle):
        return rigid(np.full((3, 3), np.nan), np.array(translation))
    scale = math.sin(angle / 2) / angle if angle else 0.5
    return _from_unit_quaternion(translation, x * scale, y * scale, z * scale, math.cos(angle / 2))


def to_motion(pose: np.ndarray) -> np.ndarray:
    x, y, z, w = _quaternion(pose)
    sine = math.hypot(x, y, z)
    scale = 2 * math.atan2(sine, w) / max(sine, 1e-300)
    return np.array((*pose[:3, 3].tolist(), x * scale, y * scale, z * scale))


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def adjoint(pose: np.ndarray) -> np.ndarray:
    """Return the 6x6 that carries a small motion from the pose's right side to its left."""
    result, rotation = np.zeros((6, 6)), pose[:3, :3]
    result[:3, :3] = result[3:, 3:] = rotation
    result[:3, 3:] = cross_matrix(pose[:3, 3].tolist()) @ rotation
    return result


def carried(pose: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the covariance of a small motion on the pose's right side as that of one on its left."""
    matrix = adjoint(pose)
    return matrix @ covariance @ matrix.T


def on_parent_axes(pose: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Turn a pose's covariance from its own axes to those of its parent frame, where ROS wants it."""
    return carried(rigid(pose[:3, :3], np.zeros(3)), covariance)


def lengths(pose: np.ndarray) -> tuple[float, float]:
    """Return how far a pose moves and turns, in metres and radians."""
    x, y, z, a, b, c = to_motion(pose).tolist()
    return math.hypot(x, y, z), math.hypot(a, b, c)


def orthonormal(pose: np.ndarray) -> np.ndarray:
    """Keep rounding from adding up to a matrix that is no rotation."""
    return from_motion(to_motion(pose))


def interpolated(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    return first @ from_motion(share * to_motion(inverse(first) @ second))


def levelling(up: np.ndarray, camera: np.ndarray) -> np.ndarray:
    """Return the rotation into a frame with z `up`, and with x where a camera of this rotation faces.

    One that looks straight down faces where the top of its image is.
    """
    z = up / np.linalg.norm(up)
    right = camera[:, 0] if abs(camera[:, 0] @ z) < 0.9 else np.cross(camera[:, 2], z)
    x = np.cross(z, right)
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def heading(rotation: np.ndarray) -> np.ndarray:
    """Return the turn about z that is nearest to a rotation, as a pose."""
    angle = math.atan2(rotation[1, 0] - rotation[0, 1], rotation[0, 0] + rotation[1, 1])
    return from_motion(np.array([0, 0, 0, 0, 0, angle]))


def continuing(held: np.ndarray, pose: np.ndarray) -> np.ndarray:
    """Return the change of a level world that gives a pose the position and heading of another."""
    change = heading(held[:3, :3] @ pose[:3, :3].T)
    change[:3, 3] = held[:3, 3] - change[:3, :3] @ pose[:3, 3]
    return change


def from_quaternion(translation: np.ndarray, xyzw: np.ndarray) -> np.ndarray:
    unit = np.asarray(xyzw, np.float64) / np.linalg.norm(xyzw)
    return _from_unit_quaternion(np.ravel(translation).tolist(), *unit.tolist())


def _quaternion(pose: np.ndarray) -> list[float]:
    (a, b, c), (d, e, f), (g, h, i) = pose[:3, :3].tolist()
    if (trace := a + e + i) > 0:
        length = math.hypot(h - f, c - g, d - b, 1 + trace)
        return [(h - f) / length, (c - g) / length, (d - b) / length, (1 + trace) / length]
    # Each row is the quaternion times four times one of its terms. The largest term loses the fewest digits.
    rows = (
        (1 + a - e - i, b + d, c + g, h - f),
        (b + d, 1 - a + e - i, f + h, c - g),
        (c + g, f + h, 1 - a - e + i, d - b),
        (h - f, c - g, d - b, 1 + a + e + i),
    )
    row = rows[max(range(4), key=lambda term: rows[term][term])]
    length = math.copysign(math.hypot(*row), row[3])
    return [term / length for term in row]


def to_quaternion(pose: np.ndarray) -> np.ndarray:
    """Return x, y, z, w with w >= 0."""
    return np.array(_quaternion(pose))
