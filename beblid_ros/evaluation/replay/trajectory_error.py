"""Absolute and relative trajectory error, as the TUM benchmark and evo define them."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.poses import inverse, rigid, to_motion


@dataclasses.dataclass(frozen=True)
class TrajectoryError:
    """RMSEs: of positions after rigid alignment without scale, and of the motion from frame to frame.

    `scale` is the estimate's size over the truth's.
    """

    ate_m: float
    rpe_m: float
    rpe_degrees: float
    length_m: float
    scale: float
    truth_from_estimate: np.ndarray


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt


def trajectory_error(estimate: np.ndarray, truth: np.ndarray, truth_is_camera: bool = True) -> TrajectoryError:
    """Compare (N, 4, 4) poses. If the truth is another body's, its rotation to the camera is estimated."""
    ours, theirs = estimate[:, :3, 3], truth[:, :3, 3]
    rotation = _nearest_rotation((theirs - theirs.mean(0)).T @ (ours - ours.mean(0)))
    alignment = rigid(rotation, theirs.mean(0) - rotation @ ours.mean(0))
    aligned = alignment @ estimate
    if not truth_is_camera:
        mounting = _nearest_rotation((truth[:, :3, :3].transpose(0, 2, 1) @ aligned[:, :3, :3]).sum(0))
        truth = truth @ rigid(mounting, np.zeros(3))
    steps = np.array([
        to_motion(inverse(inverse(truth[n]) @ truth[n + 1]) @ inverse(estimate[n]) @ estimate[n + 1])
        for n in range(len(truth) - 1)
    ])  # fmt: skip

    def rms(vectors: np.ndarray) -> float:
        return float(np.sqrt((vectors**2).sum(1).mean()))

    length = float(np.linalg.norm(np.diff(theirs, axis=0), axis=1).sum())
    scale = rms(ours - ours.mean(0)) / max(rms(theirs - theirs.mean(0)), 1e-9)
    return TrajectoryError(
        rms(aligned[:, :3, 3] - theirs),
        rms(steps[:, :3]),
        float(np.degrees(rms(steps[:, 3:]))),
        length,
        scale,
        alignment,
    )
