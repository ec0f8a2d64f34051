"""How a rigid scene moves through a camera's view, fitted linearly. Good for turns of some degrees.

A ray (x, y, 1) with inverse depth ρ goes to (x, y, 1) + ω × (x, y, 1) + ρ t. A motion is t and then ω.
"""

from __future__ import annotations

import numpy as np

_ITERATIONS = 5


def moved_rays(rays: np.ndarray, inverse_depths: np.ndarray | float, motion: np.ndarray) -> np.ndarray:
    a, b, c = motion[3:].tolist()
    points = rays @ np.array([[1, c, -b], [-c, 1, a]]) + (b, -a, 1) + np.outer(inverse_depths, motion[:3])
    return points[:, :2] / np.maximum(points[:, 2:], 0.05)


def fit_flow(
    before: np.ndarray, after: np.ndarray, inverse_depths: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the motion that most rays agree on, and each one's miss. `noise` is the least scale of a miss."""
    (x, y), (u, v), r, zero = before.T, after.T, inverse_depths, np.zeros(len(before))
    rows = np.array([[r, zero, -u * r, -u * y, 1 + u * x, -y, u - x], [zero, r, -v * r, -1 - v * y, v * x, x, v - y]])
    weights = np.ones(len(x))
    for _ in range(_ITERATIONS):
        system = (rows * weights @ rows.transpose(0, 2, 1)).sum(0)
        motion = np.linalg.solve(system[:6, :6] + 1e-9 * np.eye(6), system[:6, 6])
        squares = ((np.append(motion, -1) @ rows) ** 2).sum(0)
        weights = 1 / (1 + squares / (np.partition(squares, len(x) // 2)[len(x) // 2] + noise**2)) ** 2
    return motion, np.sqrt(squares)
