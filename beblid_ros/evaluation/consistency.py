"""Whether the odometry's covariances are as large as its errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from beblid_ros.geometry.poses import carried, inverse
from beblid_ros.geometry.relative_pose import RelativePose
from beblid_ros.odometry.estimate import Estimate


def relative_error(estimates: Sequence[Estimate], stamps_ns: Sequence[int], truth: np.ndarray, frames: int) -> float:
    """Return the mean squared Mahalanobis error of the motion over `frames` frames, which is ideally 6.

    The covariance is what a filter gets that integrates the velocities. `truth` has NaN where it is unknown.
    """
    seconds, errors = np.diff(stamps_ns, prepend=stamps_ns[0]) / 1e9, []
    for end in range(frames, len(estimates)):
        start, steps = end - frames, range(end - frames + 1, end + 1)
        if not np.isfinite(truth[[start, end]]).all() or not all(estimates[n].has_velocity for n in steps):
            continue
        back, covariance = inverse(estimates[end].pose), np.zeros((6, 6))
        for n in steps:
            covariance += carried(back @ estimates[n].pose, estimates[n].velocity_covariance) * seconds[n] ** 2
        estimated = inverse(estimates[start].pose) @ estimates[end].pose
        errors.append(RelativePose(estimated, covariance).mahalanobis(inverse(truth[start]) @ truth[end]))
    return float(np.mean(errors)) if errors else np.nan


def absolute_error(estimates: Sequence[Estimate], truth: np.ndarray) -> float:
    """Return the same for the poses and their own covariances, from the first pose."""
    pairs = [(estimate, pose) for estimate, pose in zip(estimates[1:], truth[1:]) if np.isfinite(pose).all()]
    start = inverse(truth[0])
    return float(np.mean([RelativePose(e.pose, e.covariance).mahalanobis(start @ pose) for e, pose in pairs]))
