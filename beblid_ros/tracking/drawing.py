"""Pictures of features and matches, from the records that the messages carry."""

from __future__ import annotations

import cv2
import numpy as np

from beblid_ros.features.gray import to_gray

_GREEN, _RED, _BLUE, _YELLOW = (80, 220, 60), (60, 60, 235), (240, 170, 40), (40, 220, 250)
_PURPLE = (250, 0, 200)


def _canvas(image: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(to_gray(image), cv2.COLOR_GRAY2BGR)


def _segments(
    canvas: np.ndarray, starts: np.ndarray, ends: np.ndarray, colour: tuple[int, ...], thickness: int
) -> None:
    if len(starts):
        lines = np.rint(np.stack([starts, ends], 1) * 16).astype(np.int32)
        cv2.polylines(canvas, list(lines), False, colour, thickness, cv2.LINE_AA, 4)


def caption(canvas: np.ndarray, text: str, colour: tuple[int, ...] = (255, 255, 255), row: int = 0) -> None:
    (width, _), _ = cv2.getTextSize(text, cv2.FONT_HERSHEY_SIMPLEX, 0.5, 1)
    cv2.rectangle(canvas, (0, 22 * row), (width + 12, 22 * row + 22), (0, 0, 0), -1)
    cv2.putText(canvas, text, (6, 22 * row + 16), cv2.FONT_HERSHEY_SIMPLEX, 0.5, colour, 1, cv2.LINE_AA)


def draw_tracks(
    image: np.ndarray, features: np.ndarray, matches: np.ndarray, masked: np.ndarray | None = None
) -> np.ndarray:
    """New keypoints are blue and tracked ones yellow. Their motion is green for inliers and red for outliers.

    What is `masked` is tinted purple.
    """
    canvas, inlier = _canvas(image), matches["inlier"] != 0
    if masked is not None:
        covered = cv2.resize(masked, canvas.shape[1::-1], interpolation=cv2.INTER_NEAREST) != 0
        canvas[covered] = canvas[covered] // 2 + np.array(_PURPLE, np.uint8) // 2
    now, then = np.c_[matches["u"], matches["v"]], np.c_[matches["train_u"], matches["train_v"]]
    _segments(canvas, now[~inlier], then[~inlier], _RED, 1)
    _segments(canvas, now[inlier], then[inlier], _GREEN, 1)
    points, tracked = np.c_[features["u"], features["v"]], features["age"] > 0
    _segments(canvas, points[~tracked], points[~tracked], _BLUE, 2)
    _segments(canvas, points[tracked], points[tracked], _YELLOW, 2)
    caption(canvas, f"{len(features)} features, {len(matches)} matches, {inlier.sum()} inliers")
    return canvas


def draw_matches(
    first: np.ndarray, second: np.ndarray, starts: np.ndarray, ends: np.ndarray, inlier: np.ndarray
) -> np.ndarray:
    """Two images side by side. Every match has its dots, and a sample has lines."""
    height = max(len(first), len(second))
    canvas = np.hstack(
        [np.pad(_canvas(image), ((0, height - len(image)), (0, 0), (0, 0))) for image in (first, second)]
    )
    ends, sampled = ends + (first.shape[1], 0), np.arange(len(starts)) % (len(starts) // 60 + 1) == 0
    for chosen, colour in ((~inlier, _RED), (inlier, _GREEN)):
        _segments(canvas, starts[chosen & sampled], ends[chosen & sampled], colour, 1)
        for points in (starts[chosen], ends[chosen]):
            _segments(canvas, points, points, colour, 2)
    caption(canvas, f"{len(starts)} matches, {inlier.sum()} inliers")
    return canvas
