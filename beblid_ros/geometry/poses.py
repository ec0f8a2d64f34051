"""Rigid motions."""

from __future__ import annotations

import cv2
import numpy as np


def rigid(rotation: np.ndarray, translation: np.ndarray) -> np.ndarray:
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = rotation, np.ravel(translation)
    return pose


def inverse(pose: np.ndarray) -> np.ndarray:
    return rigid(pose[:3, :3].T, -pose[:3, :3].T @ pose[:3, 3])


def from_motion(motion: np.ndarray) -> np.ndarray:
    return rigid(cv2.Rodrigues(np.array(motion[3:], np.float64))[0], motion[:3])


def to_motion(pose: np.ndarray) -> np.ndarray:
    # Through the quaternion: cv2.Rodrigues rounds angles below 1e-5 to zero.
    quaternion = to_quaternion(pose)
    sine = np.linalg.norm(quaternion[:3])
    return np.concatenate([pose[:3, 3], quaternion[:3] * (2 * np.arctan2(sine, quaternion[3]) / max(sine, 1e-300))])


def cross_matrix(vector: np.ndarray) -> np.ndarray:
    x, y, z = vector
    return np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])


def adjoint(pose: np.ndarray) -> np.ndarray:
    """Return the 6x6 that carries a small motion from the pose's right side to its left."""
    result = np.zeros((6, 6))
    result[:3, :3] = result[3:, 3:] = pose[:3, :3]
    result[:3, 3:] = cross_matrix(pose[:3, 3]) @ pose[:3, :3]
    return result


def from_quaternion(translation: np.ndarray, xyzw: np.ndarray) -> np.ndarray:
    unit = np.asarray(xyzw, np.float64) / np.linalg.norm(xyzw)
    cross = cross_matrix(unit[:3])
    return rigid(np.eye(3) + 2 * unit[3] * cross + 2 * cross @ cross, translation)


def to_quaternion(pose: np.ndarray) -> np.ndarray:
    """Return x, y, z, w with w >= 0."""
    r = pose[:3, :3]
    products = np.empty((4, 4))
    products[:3, :3] = r + r.T + (1 - np.trace(r)) * np.eye(3)
    products[3] = products[:, 3] = r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1], 1 + np.trace(r)
    row = products[products.diagonal().argmax()]
    return row / np.copysign(np.linalg.norm(row), row[3])
