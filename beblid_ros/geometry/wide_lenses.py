"""Wide-angle lens models that have a closed form both ways.

Each moves a point along its radius. `bend` gives the factor for a point on z = 1, and `unbend` for a point of the
image plane. Both take the squared radius, then the model's parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class WideLens(NamedTuple):
    parameters: tuple[str, ...]
    bend: Callable[..., np.ndarray]
    unbend: Callable[..., np.ndarray]


def _bend_unified(r2: np.ndarray, xi: float) -> np.ndarray:
    """Mei and Rives, 2007: through a unit sphere, seen from `xi` behind its centre."""
    return 1 / (1 + xi * np.sqrt(1 + r2))


def _unbend_unified(r2: np.ndarray, xi: float) -> np.ndarray:
    reach = (xi + np.sqrt(1 + (1 - xi * xi) * r2)) / (1 + r2)
    return reach / (reach - xi)


def _bend_extended(r2: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """Khomutenko, Garcia and Martinet, 2016: the sphere becomes an ellipsoid."""
    return 1 / (alpha * np.sqrt(1 + beta * r2) + 1 - alpha)


def _unbend_extended(r2: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    return (alpha * np.sqrt(1 - (2 * alpha - 1) * beta * r2) + 1 - alpha) / (1 - alpha * alpha * beta * r2)


def _bend_double_sphere(r2: np.ndarray, xi: float, alpha: float) -> np.ndarray:
    """Usenko, Demmel and Cremers, 2018: through two unit spheres, `xi` apart."""
    z = 1 + xi * np.sqrt(1 + r2)
    return 1 / (alpha * np.sqrt(r2 + z * z) + (1 - alpha) * z)


def _unbend_double_sphere(r2: np.ndarray, xi: float, alpha: float) -> np.ndarray:
    z = 1 / _unbend_extended(r2, alpha, 1.0)
    reach = (z * xi + np.sqrt(z * z + (1 - xi * xi) * r2)) / (z * z + r2)
    return reach / (reach * z - xi)


def _bend_fov(r2: np.ndarray, w: float) -> np.ndarray:
    """Devernay and Faugeras, 2001."""
    radius = np.sqrt(r2) + 1e-12
    return np.arctan(2 * math.tan(w / 2) * radius) / (w * radius)


def _unbend_fov(r2: np.ndarray, w: float) -> np.ndarray:
    radius = np.sqrt(r2) + 1e-12
    return np.where(abs(w) * radius < math.pi / 2, np.tan(w * radius), np.nan) / (2 * math.tan(w / 2) * radius)


def _bend_division(r2: np.ndarray, k: float) -> np.ndarray:
    """Fitzgibbon, 2001."""
    return 2 / (1 + np.sqrt(1 - 4 * k * r2))


def _unbend_division(r2: np.ndarray, k: float) -> np.ndarray:
    return 1 / (1 + k * r2)


WIDE_LENSES = {
    "unified": WideLens(("xi",), _bend_unified, _unbend_unified),
    "double_sphere": WideLens(("xi", "alpha"), _bend_double_sphere, _unbend_double_sphere),
    "extended_unified": WideLens(("alpha", "beta"), _bend_extended, _unbend_extended),
    "fov": WideLens(("w",), _bend_fov, _unbend_fov),
    "radial_division": WideLens(("k",), _bend_division, _unbend_division),
}
