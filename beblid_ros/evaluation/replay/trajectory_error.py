"""Absolute and relative trajectory error, as the TUM benchmark and evo define them."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.poses import heading, inverse, rigid, to_motion

_FEWEST_POSES, _LEVER_GAIN, _LONGEST_LEVER_ARM = 20, 3.0, 5.0
_ORIENTATION_WEIGHT = 0.01


@dataclasses.dataclass(frozen=True)
class TrajectoryError:
    """RMSEs: of positions after rigid alignment without scale, and of the motion from frame to frame.

    `scale` is the estimate's size over the truth's. `lever_arm` is the truth's origin in the camera, if that was found,
    and `mounting` the camera's rotation in the truth's frame.
    """

    ate_m: float
    rpe_m: float
    rpe_degrees: float
    length_m: float
    scale: float
    truth_from_estimate: np.ndarray
    mounting: np.ndarray
    lever_arm: np.ndarray | None = None


def _nearest_rotation(matrix: np.ndarray) -> np.ndarray:
    u, _, vt = np.linalg.svd(matrix)
    return u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt


def trajectory_error(estimate: np.ndarray, truth: np.ndarray, truth_is_camera: bool = True) -> TrajectoryError:
    """Compare (N, 4, 4) poses. If the truth is another body's, its rotation to the camera is estimated.

    So is its lever arm, where that explains most of the error. Otherwise it would only hide some of the odometry's own.
    """
    plain = _compare(estimate, truth, truth_is_camera)
    if truth_is_camera or len(truth) < _FEWEST_POSES:
        return plain
    lever_arm = _lever_arm(estimate, truth[:, :3, 3])
    moved = _compare(estimate @ rigid(np.eye(3), lever_arm), truth, truth_is_camera)
    is_found = _LEVER_GAIN * moved.ate_m < plain.ate_m and np.linalg.norm(lever_arm) < _LONGEST_LEVER_ARM
    return dataclasses.replace(moved, lever_arm=lever_arm) if is_found else plain


def _lever_arm(estimate: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the point on the camera's axes whose way is nearest to any linear image of the positions."""
    basis = np.c_[positions - positions.mean(0), np.ones(len(positions))]
    rows = estimate[:, :3].reshape(-1, 12)
    rows = (rows - basis @ np.linalg.lstsq(basis, rows, rcond=1e-3)[0]).reshape(-1, 4)
    return np.linalg.lstsq(rows[:, :3], -rows[:, 3], rcond=0.02)[0]


def _compare(estimate: np.ndarray, truth: np.ndarray, truth_is_camera: bool) -> TrajectoryError:
    ours, theirs = estimate[:, :3, 3], truth[:, :3, 3]
    rotation = _nearest_rotation((theirs - theirs.mean(0)).T @ (ours - ours.mean(0)))
    alignment = rigid(rotation, theirs.mean(0) - rotation @ ours.mean(0))
    aligned, mounting = alignment @ estimate, np.eye(3)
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
        mounting,
    )


def errors_from_start(estimate: np.ndarray, truth: np.ndarray, error: TrajectoryError, is_level: bool) -> np.ndarray:
    """Return each position's error in the estimate's world, with the truth joined to it at their first pose.

    That is the error that the odometry's covariance describes. A level world's vertical does not come from its first
    pose, so there it is taken from the alignment of the whole run. Without a truth, a row is NaN.
    """
    first = int(np.isfinite(truth[:, 0, 0]).argmax())
    ours = (estimate @ np.append(np.zeros(3) if error.lever_arm is None else error.lever_arm, 1))[:, :3]
    rotation = estimate[first, :3, :3] @ (truth[first, :3, :3] @ error.mounting).T
    if is_level:
        known = np.isfinite(truth[:, 0, 0] + ours[:, 0])
        a, b = (points - points.mean(0) for points in (truth[known, :3, 3], ours[known]))
        # A straight path leaves the roll about it open, so the orientations get a small weight.
        turns = (truth[known, :3, :3] @ error.mounting @ estimate[known, :3, :3].transpose(0, 2, 1)).mean(0)
        overall = _nearest_rotation(a.T @ b + (_ORIENTATION_WEIGHT * (a**2).sum() + 1e-12) * turns)
        rotation = heading(rotation @ overall)[:3, :3] @ overall.T
    return ours - ours[first] - (truth[:, :3, 3] - truth[first, :3, 3]) @ rotation.T
