"""Landmarks as (x / z, y / z, 1 / z) with a 3x3 covariance: moving them, and fitting a pose to them.

Stereo and structured-light errors are nearly Gaussian in these terms, and a point at infinity
is an ordinary one. A measurement has the same three terms, with independent variances.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel, step

# Student's t with this many degrees of freedom: a residual's weight falls once it is that far out.
_FREEDOM = 4.0


@kernel
def carry(pose: ndarray, states: ndarray, covariances: ndarray) -> tuple[ndarray, ndarray]:
    """Return landmarks as another camera sees them. Those behind it are NaN."""
    moved, spread, jacobian = np.empty((len(states), 3)), np.empty((len(states), 3, 3)), np.empty((3, 3))
    for row in range(len(states)):
        x, y, r = states[row, 0], states[row, 1], states[row, 2]
        ratio = 1 / (pose[2, 0] * x + pose[2, 1] * y + pose[2, 2] + pose[2, 3] * r)
        ratio = ratio if 0 < ratio < 20 else np.nan
        for i in range(3):
            a, b, c, d = (pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3]) if i < 2 else (0.0, 0.0, 0.0, 1.0)
            value = moved[row, i] = (a * x + b * y + c + d * r) * ratio
            jacobian[i, 0], jacobian[i, 1] = (a - value * pose[2, 0]) * ratio, (b - value * pose[2, 1]) * ratio
            jacobian[i, 2] = (d - value * pose[2, 3]) * ratio
        p = covariances[row]
        for i in range(3):
            a = jacobian[i, 0] * p[0, 0] + jacobian[i, 1] * p[1, 0] + jacobian[i, 2] * p[2, 0]
            b = jacobian[i, 0] * p[0, 1] + jacobian[i, 1] * p[1, 1] + jacobian[i, 2] * p[2, 1]
            c = jacobian[i, 0] * p[0, 2] + jacobian[i, 1] * p[1, 2] + jacobian[i, 2] * p[2, 2]
            for j in range(3):
                spread[row, i, j] = a * jacobian[j, 0] + b * jacobian[j, 1] + c * jacobian[j, 2]
    return moved, spread


@step
def _invert_sum(spread: ndarray, variances: ndarray, out: ndarray) -> None:
    a, d, f = spread[0, 0] + variances[0], spread[1, 1] + variances[1], spread[2, 2] + variances[2]
    b, c, e = spread[0, 1], spread[0, 2], spread[1, 2]
    scale = 1 / (a * (d * f - e * e) + b * (c * e - b * f) + c * (b * e - c * d))
    out[0, 0], out[1, 1], out[2, 2] = (d * f - e * e) * scale, (a * f - c * c) * scale, (a * d - b * b) * scale
    out[0, 1] = out[1, 0] = (c * e - b * f) * scale
    out[0, 2] = out[2, 0] = (b * e - c * d) * scale
    out[1, 2] = out[2, 1] = (b * c - a * e) * scale


@kernel
def normal_equations(
    seen: ndarray, spread: ndarray, measured: ndarray, variances: ndarray, extra: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the robust information matrix and gradient, and each squared Mahalanobis error.

    The unknowns are a small motion, and a seventh that moves each landmark by its row of `extra`, if that has rows.
    """
    information, gradient, errors = np.zeros((7, 7)), np.zeros(7), np.empty(len(seen))
    inverse, slopes, weighted = np.empty((3, 3)), np.zeros((3, 7)), np.empty((3, 8))
    for row in range(len(seen)):
        x, y, r = seen[row, 0], seen[row, 1], seen[row, 2]
        residual = measured[row, 0] - x, measured[row, 1] - y, measured[row, 2] - r
        if len(extra):
            slopes[0, 6], slopes[1, 6], slopes[2, 6] = extra[row, 0], extra[row, 1], extra[row, 2]
        _invert_sum(spread[row], variances[row], inverse)
        slopes[0, 0], slopes[0, 2], slopes[0, 3], slopes[0, 4], slopes[0, 5] = r, -r * x, -x * y, 1 + x * x, -y
        slopes[1, 1], slopes[1, 2], slopes[1, 3], slopes[1, 4], slopes[1, 5] = r, -r * y, -1 - y * y, x * y, x
        slopes[2, 2], slopes[2, 3], slopes[2, 4] = -r * r, -r * y, r * x
        error = 0.0
        for i in range(3):
            for j in range(7):
                weighted[i, j] = (
                    inverse[i, 0] * slopes[0, j] + inverse[i, 1] * slopes[1, j] + inverse[i, 2] * slopes[2, j]
                )
            weighted[i, 7] = inverse[i, 0] * residual[0] + inverse[i, 1] * residual[1] + inverse[i, 2] * residual[2]
            error += residual[i] * weighted[i, 7]
        errors[row] = error if error >= 0 else np.inf
        if errors[row] < np.inf:
            weight = (_FREEDOM + 3) / (_FREEDOM + error)
            for k in range(3):
                for i in range(7):
                    gradient[i] += weight * slopes[k, i] * weighted[k, 7]
                    for j in range(7):
                        information[i, j] += weight * slopes[k, i] * weighted[k, j]
    return information, gradient, errors
