"""Collects a run frame by frame. The offline replay and the live one both feed it the messages' records."""

from __future__ import annotations

import array
import csv
import dataclasses
import heapq
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.evaluation.replay.trajectory_error import TrajectoryError, trajectory_error
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import tum_row
from beblid_ros.tracking.drawing import draw_tracks
from beblid_ros.tracking.stream import ImageSet

STAGES = ("detect", "describe", "right", "match", "verify", "track", "depth", "odometry")
SERIES = (
    "features",
    "matches",
    "inliers",
    "with_depth",
    "track_age",
    "coverage",
    "total_ms",
    *(f"{s}_ms" for s in STAGES),
)
_WORST_FRAMES, _PICTURE_WIDTH = 4, 640
_COVERAGE_CELLS = 256
_MOST_PROBLEMS = 50


@dataclasses.dataclass(frozen=True)
class Result:
    """What a front end made of an image set. `timings_ms` has `total`, and the stages that are known."""

    features: np.ndarray
    matches: np.ndarray
    timings_ms: dict[str, float]
    pose: np.ndarray | None = None
    tracking: bool = True
    problems: tuple[str, ...] = ()


class BadFrame(NamedTuple):
    """Ordered so that the frame with the most inliers is the least."""

    minus_inliers: int
    number: int
    jpeg: bytes


class Paths(NamedTuple):
    """Our positions, aligned to the truth where there is one, the truth's, and the error."""

    estimate: np.ndarray
    truth: np.ndarray
    error: TrajectoryError | None


def coverage(u: np.ndarray, v: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the share of about 256 square cells that hold a keypoint."""
    rows = max(round((_COVERAGE_CELLS * shape[0] / shape[1]) ** 0.5), 1)
    columns = max(_COVERAGE_CELLS // rows, 1)
    cells = (v * (rows / shape[0])).astype(int) * columns + (u * (columns / shape[1])).astype(int)
    return len(np.unique(cells)) / (rows * columns)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell


class FrameTable:
    """frames.csv, flushed row by row so that a killed run keeps it."""

    def __init__(self, path: Path) -> None:
        self._file = open(path, "w", newline="", encoding="utf-8", errors="backslashreplace", buffering=1)  # noqa: SIM115
        self._writer = csv.writer(self._file)
        self._writer.writerow(["front_end", "frame", "stamp_ns", *SERIES, "tracking", "problem"])

    def add(self, name: str, number: int, stamp_ns: int, values: list[float], tracking: str, problem: str) -> None:
        cells = ["" if np.isnan(value) else f"{value:.6g}" for value in values]
        self._writer.writerow([as_text(name), number, stamp_ns, *cells, tracking, as_text(problem)])

    def close(self) -> None:
        self._file.close()


class RunLog:
    """One front end's run. It keeps a few numbers a frame, and the pictures of the worst frames only."""

    def __init__(self, name: str, recording: Recording, table: FrameTable, trajectory_path: Path) -> None:
        self.name, self._recording, self._table, self._trajectory_path = name, recording, table, trajectory_path
        self._values, self._poses, self._truths = array.array("f"), array.array("d"), array.array("d")
        self._ages: Counter[int] = Counter()
        self.problems: Counter[str] = Counter()
        self.worst: list[BadFrame] = []
        self.frames = self.skipped = self.lost = 0

    def add(self, image_set: ImageSet, result: Result | None) -> None:
        """Log the next image set. Without a result, it was skipped."""
        number, problems = self.frames + self.skipped, image_set.problems + (result.problems if result else ())
        self.problems.update(
            problem for problem in problems if problem in self.problems or len(self.problems) < _MOST_PROBLEMS
        )
        values, tracking = [np.nan] * len(SERIES), ""
        if result is None or image_set.image is None:
            self.skipped += 1
        else:
            features, inliers = result.features, int(np.count_nonzero(result.matches["inlier"]))
            values = [len(features), len(result.matches), inliers, np.isfinite(features["z"]).sum()]
            values += [
                features["age"].sum() / max(len(features), 1),
                coverage(features["u"], features["v"], image_set.image.shape),
            ]
            values += [result.timings_ms.get(stage, np.nan) for stage in ("total", *STAGES)]
            if self.frames:
                self._keep_if_bad(number, inliers, image_set.image, result)
            else:  # The first frame has nothing to match.
                values[1:3] = np.nan, np.nan
            self._ages.update(
                dict(zip(*(column.tolist() for column in np.unique(features["age"], return_counts=True))))
            )
            if result.pose is not None:
                self._add_pose(number, image_set.stamp_ns, result.pose)
                self.lost, tracking = self.lost + (not result.tracking), str(int(result.tracking))
            self.frames += 1
        self._values.extend(values)
        self._table.add(self.name, number, image_set.stamp_ns, values, tracking, "; ".join(problems))

    def _keep_if_bad(self, number: int, inliers: int, image: np.ndarray, result: Result) -> None:
        if len(self.worst) == _WORST_FRAMES and -inliers <= self.worst[0].minus_inliers:
            return
        picture = draw_tracks(image, result.features, result.matches)
        if picture.shape[1] > _PICTURE_WIDTH:
            height = max(picture.shape[0] * _PICTURE_WIDTH // picture.shape[1], 1)
            picture = cv2.resize(picture, (_PICTURE_WIDTH, height), interpolation=cv2.INTER_AREA)
        entry = BadFrame(-inliers, number, cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes())
        (heapq.heappush if len(self.worst) < _WORST_FRAMES else heapq.heapreplace)(self.worst, entry)

    def _add_pose(self, number: int, stamp_ns: int, pose: np.ndarray) -> None:
        with open(self._trajectory_path, "a") as file:
            print(tum_row(stamp_ns, pose), file=file)
        truth = self._recording.truth.at(stamp_ns, number) if self._recording.truth else None
        self._poses.extend(pose.ravel())
        self._truths.extend(np.full(16, np.nan) if truth is None else truth.ravel())

    def series(self, name: str) -> np.ndarray:
        return np.array(self._values[SERIES.index(name) :: len(SERIES)], np.float64)

    def track_lengths(self) -> np.ndarray:
        """Return how many tracks reached each length, from 1."""
        return np.array([self._ages[age] for age in range(max(self._ages, default=-1) + 1)])

    def paths(self) -> Paths:
        poses, truths = (np.array(values).reshape(-1, 4, 4) for values in (self._poses, self._truths))
        known = np.isfinite(truths[:, 0, 0])
        if known.sum() < 3:
            return Paths(poses[:, :3, 3], np.empty((0, 3)), None)
        error = trajectory_error(poses[known], truths[known], self._recording.truth_is_camera)
        return Paths((error.truth_from_estimate @ poses)[:, :3, 3], truths[known, :3, 3], error)

    def summary(self) -> dict[str, Any]:
        def over_frames(name: str, statistic: Any) -> float | None:
            values = self.series(name)
            return round(float(statistic(values[np.isfinite(values)])), 4) if np.isfinite(values).any() else None

        lengths, error = self.track_lengths(), self.paths().error
        return {
            "front_end": self.name,
            "frames": self.frames,
            "frames_skipped": self.skipped,
            **{
                f"{name}_mean": over_frames(name, np.mean)
                for name in ("features", "matches", "inliers", "with_depth", "coverage")
            },
            "track_length_mean": round(float(lengths.sum() / lengths[0]), 4) if len(lengths) and lengths[0] else None,
            "median_ms": {stage: over_frames(f"{stage}_ms", np.median) for stage in ("total", *STAGES)},
            "trajectory": self._trajectory_path.name if self._poses else None,
            "frames_lost": self.lost if self._poses else None,
            **{
                name: error and round(getattr(error, name), 6) for name in ("ate_m", "rpe_m", "rpe_degrees", "length_m")
            },
            "problems": dict(self.problems),
        }
