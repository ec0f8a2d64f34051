"""The demo's pictures."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.tracking.drawing import caption, draw_matches

_SIDE = 480
_TRUTH, _OURS = (170, 170, 170), (40, 120, 255)


def draw_poster(before: np.ndarray, after: np.ndarray, matches: np.ndarray) -> np.ndarray:
    starts, ends = np.c_[matches["train_u"], matches["train_v"]], np.c_[matches["u"], matches["v"]]
    return draw_matches(before, after, starts, ends, matches["inlier"] != 0)


def draw_path(estimate: Trajectory, recording: Recording, title: str) -> np.ndarray:
    """Draw a trajectory, over the truth if the recording has one."""
    assert estimate.stamps_ns is not None
    found = [
        recording.truth and recording.truth.at(int(stamp), number) for number, stamp in enumerate(estimate.stamps_ns)
    ]
    known = [number for number, pose in enumerate(found) if pose is not None]
    paths = [(estimate.poses[:, :3, 3], _OURS, 2)]
    if len(known) >= 3:
        truth = np.array([found[number] for number in known])
        error = trajectory_error(estimate.poses[known], truth)
        paths = [(truth[:, :3, 3], _TRUTH, 8), ((error.truth_from_estimate @ estimate.poses)[:, :3, 3], _OURS, 2)]
        title += f": {error.ate_m * 1000:.1f} mm RMSE over {error.length_m:.1f} m"
    points, canvas = np.concatenate([path for path, _, _ in paths]), np.full((_SIDE, _SIDE, 3), 30, np.uint8)
    centre, scale = (points.min(0) + points.max(0)) / 2, 0.78 * _SIDE / max(np.ptp(points, axis=0).max(), 1e-6)
    widest_plane = np.sort(np.argsort(-np.ptp(points, axis=0))[:2])
    for path, colour, thickness in paths:
        pixels = (path - centre)[:, widest_plane] * (scale, -scale) + _SIDE / 2
        cv2.polylines(canvas, [np.rint(pixels * 16).astype(np.int32)], False, colour, thickness, cv2.LINE_AA, 4)
    caption(canvas, title, _OURS)
    if len(paths) > 1:
        caption(canvas, "truth", _TRUTH, row=1)
    return canvas
