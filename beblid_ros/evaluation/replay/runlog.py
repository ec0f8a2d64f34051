"""Collects a run frame by frame. The offline replay and the live one both feed it the messages' records."""

from __future__ import annotations

import array
import dataclasses
import heapq
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from beblid_ros.evaluation.replay.course import Course, LearntImu
from beblid_ros.evaluation.replay.frame_table import FrameTable
from beblid_ros.evaluation.replay.trajectory_error import TrajectoryError, trajectory_error
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import in_other_order, tum_row
from beblid_ros.geometry.camera import Camera
from beblid_ros.odometry.estimate import Estimate
from beblid_ros.places.odometry_buffer import Reading
from beblid_ros.tracking.drawing import draw_tracks
from beblid_ros.tracking.findings import Finding
from beblid_ros.tracking.stream import ImageSet

_COUNTS = ("features", "matches", "inliers", "with_depth", "track_age", "coverage")
# Stages come from the front end. Programs may read these from the results, so they stay, empty if they did not run.
_PROMISED_TIMES = ("total", "detect", "describe", "right", "match", "verify", "track", "depth", "odometry")
SERIES = (*_COUNTS, *(f"{name}_ms" for name in _PROMISED_TIMES))
_FEWEST_INLIERS = 12
_WORST_FRAMES, _PICTURE_WIDTH = 4, 640
_COVERAGE_CELLS = 256
_MOST_PROBLEMS = 50


@dataclasses.dataclass(frozen=True)
class Result:
    """What a front end made of an image set. `timings_ms` has `total`, and the stages that are known.

    `image` is the one that the features are of, where the rig check may have changed it. `reading` is the odometry
    of the optical frame. `starting` while an IMU has yet to give the first pose. `depths` are one camera's, by that.
    `covariance` is the pose's, on its own axes. `estimate`, `imu` and that image's `camera` are there if the pipeline
    runs in this process.
    """

    features: np.ndarray
    matches: np.ndarray
    timings_ms: dict[str, float]
    pose: np.ndarray | None = None
    tracking: bool = True
    problems: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    masked: np.ndarray | None = None
    image: np.ndarray | None = None
    reading: Reading | None = None
    starting: bool = False
    depths: np.ndarray | None = None
    covariance: np.ndarray | None = None
    estimate: Estimate | None = None
    imu: LearntImu | None = None
    camera: Camera | None = None


class BadFrame(NamedTuple):
    """Ordered so that the frame with the most inliers is the least."""

    minus_inliers: int
    number: int
    jpeg: bytes


class Paths(NamedTuple):
    """Our positions, aligned to the truth where there is one, the truth's, and the error.

    `wrong_order` is the order that was assumed for the truth's quaternions, if the motion showed the other one.
    """

    estimate: np.ndarray
    truth: np.ndarray
    error: TrajectoryError | None
    wrong_order: str = ""


def aligned_paths(poses: np.ndarray, truths: np.ndarray, recording: Recording) -> Paths:
    """A truth that is not known is NaN."""
    known = np.isfinite(truths[:, 0, 0]) & np.isfinite(poses).all((1, 2))
    if known.sum() < 3:
        return Paths(poses[:, :3, 3], np.empty((0, 3)), None)
    truth, is_camera = recording.truth, recording.truth_is_camera
    error, wrong_order = trajectory_error(poses[known], truths[known], is_camera), ""
    if truth and truth.assumed_order:
        other = trajectory_error(poses[known], in_other_order(truths[known], truth.assumed_order), is_camera)
        if other.rpe_degrees < error.rpe_degrees / 2 or other.rpe_m < error.rpe_m / 3:
            error, wrong_order = other, truth.assumed_order
    origin = np.append(np.zeros(3) if error.lever_arm is None else error.lever_arm, 1)
    return Paths((error.truth_from_estimate @ poses @ origin)[:, :3], truths[known, :3, 3], error, wrong_order)


def coverage(u: np.ndarray, v: np.ndarray, shape: tuple[int, ...]) -> float:
    """Return the share of about 256 square cells that hold a keypoint."""
    rows = max(round((_COVERAGE_CELLS * shape[0] / shape[1]) ** 0.5), 1)
    columns = max(_COVERAGE_CELLS // rows, 1)
    cells = (v * (rows / shape[0])).astype(int) * columns + (u * (columns / shape[1])).astype(int)
    return len(np.unique(cells)) / (rows * columns)


def small_picture(image: np.ndarray, result: Result, most_width: int) -> tuple[bytes, tuple[int, int]]:
    """Return a JPEG of an image with its tracks, and its size."""
    picture = draw_tracks(image, result.features, result.matches, result.masked)
    width = min(picture.shape[1], most_width)
    size = width, max(picture.shape[0] * width // picture.shape[1], 1)
    picture = cv2.resize(picture, size, interpolation=cv2.INTER_AREA)
    return cv2.imencode(".jpg", picture, [cv2.IMWRITE_JPEG_QUALITY, 80])[1].tobytes(), size


class RunLog:
    """One front end's run. It keeps a few numbers a frame, and the pictures of the worst frames only."""

    def __init__(self, name: str, recording: Recording, table: FrameTable, trajectory_path: Path) -> None:
        self.name, self._recording, self._table, self._trajectory_path = name, recording, table, trajectory_path
        self.course, self._stages = Course(), list[str]()
        self._series: dict[str, array.array[float]] = {name: array.array("f") for name in SERIES}
        self._ages: Counter[int] = Counter()
        self._first: dict[str, int] = {}
        self._findings: dict[str, dict[str, Any]] = {}
        self.problems: Counter[str] = Counter()
        self._paths: Paths | None = None
        self.worst: list[BadFrame] = []
        self.frames = self.skipped = self.lost = self._starting = self._unmatched = self._last_frame = 0

    def add(self, image_set: ImageSet, result: Result | None) -> None:
        """Log the next image set. Without a result, it was skipped."""
        number, problems = self.frames + self.skipped, image_set.problems + (result.problems if result else ())
        self.problems.update(
            problem for problem in problems if problem in self.problems or len(self.problems) < _MOST_PROBLEMS
        )
        values, tracking = {}, ""
        self.course.add_frame(image_set.stamp_ns)
        if result is None or image_set.image is None:
            self.skipped += 1
            self._first.setdefault("skipped", number)
        else:
            values = self._measure(number, image_set.image if result.image is None else result.image, result)
            for finding in result.findings:
                self.note(finding, number)
            if result.starting:
                self._starting, tracking = self._starting + 1, "0"
            elif result.pose is not None:
                self._add_pose(number, image_set.stamp_ns, result.pose, result)
                tracking = str(int(result.tracking))
                if not result.tracking:
                    self.lost += 1
                    self._first.setdefault("lost", number)
            self.frames, self._last_frame = self.frames + 1, number
        for name in values:
            if name not in self._series:
                self._series[name] = array.array("f", [np.nan] * number)
        for name, series in self._series.items():
            series.append(values.get(name, np.nan))
        self._table.add(self.name, number, image_set.stamp_ns, values, tracking, "; ".join(problems))

    def note(self, finding: Finding, number: int | None) -> None:
        """Keep the rig check's last word on each cause, with the first and last frames at which it held."""
        words = {"severity": finding.severity.value, "certainty": finding.certainty.value}
        first = self._findings.get(finding.cause, {"frame": number})["frame"]
        self._findings[finding.cause] = {**finding._asdict(), **words, "frame": first}
        self._findings[finding.cause]["last_frame"] = number

    def _measure(self, number: int, image: np.ndarray, result: Result) -> dict[str, float]:
        features, inliers = result.features, int(np.count_nonzero(result.matches["inlier"]))
        values = {
            "features": len(features),
            "with_depth": np.isfinite(features["z"]).sum(),
            "track_age": features["age"].sum() / max(len(features), 1),
            "coverage": coverage(features["u"], features["v"], image.shape),
            **{f"{stage}_ms": ms for stage, ms in result.timings_ms.items()},
        }
        for before, stage in zip([None, *result.timings_ms], result.timings_ms):
            if stage not in self._stages:
                self._stages.insert(self._stages.index(before) + 1 if before else 0, stage)
        if self.frames:  # The first frame has nothing to match.
            values |= {"matches": len(result.matches), "inliers": inliers}
            self._keep_if_bad(number, inliers, image, result)
            if inliers < _FEWEST_INLIERS:
                self._unmatched += 1
                self._first.setdefault("unmatched", number)
        self._ages.update(dict(zip(*(column.tolist() for column in np.unique(features["age"], return_counts=True)))))
        return values

    def _keep_if_bad(self, number: int, inliers: int, image: np.ndarray, result: Result) -> None:
        if len(self.worst) == _WORST_FRAMES and -inliers <= self.worst[0].minus_inliers:
            return
        entry = BadFrame(-inliers, number, small_picture(image, result, _PICTURE_WIDTH)[0])
        (heapq.heappush if len(self.worst) < _WORST_FRAMES else heapq.heapreplace)(self.worst, entry)

    def _add_pose(self, number: int, stamp_ns: int, pose: np.ndarray, result: Result) -> None:
        with open(self._trajectory_path, "a") as file:
            print(tum_row(stamp_ns, pose), file=file)
        truth = self._recording.truth_or_nan(stamp_ns, number)
        self.course.add_pose(pose, truth, result.tracking, result.covariance, result.imu)

    def series(self, name: str) -> np.ndarray:
        return np.array(self._series[name], np.float64)

    def stages(self) -> list[str]:
        """Return the stages that were timed, in the order in which they run."""
        return [name for name in self._stages if name != "total"]

    def track_lengths(self) -> np.ndarray:
        """Return how many tracks reached each length, from 1."""
        return np.array([self._ages[age] for age in range(max(self._ages, default=-1) + 1)])

    def paths(self) -> Paths:
        rows = self.course.rows
        if self._paths is None or len(self._paths.estimate) != len(rows):
            self._paths = aligned_paths(rows["pose"], rows["truth"], self._recording)
        return self._paths

    def summary(self) -> dict[str, Any]:
        def over_frames(name: str, statistic: Any) -> float | None:
            values = self.series(name)
            return round(float(statistic(values[np.isfinite(values)])), 4) if np.isfinite(values).any() else None

        lengths, error, has_poses = self.track_lengths(), self.paths().error, len(self.course.rows) > 0
        return {
            "front_end": self.name,
            "frames": self.frames,
            "frames_skipped": self.skipped,
            **{
                f"{name}_mean": over_frames(name, np.mean)
                for name in ("features", "matches", "inliers", "with_depth", "coverage")
            },
            "track_length_mean": round(float(lengths.sum() / lengths[0]), 4) if len(lengths) and lengths[0] else None,
            "median_ms": {
                name.removesuffix("_ms"): over_frames(name, np.median) for name in self._series if name.endswith("_ms")
            },
            "trajectory": self._trajectory_path.name if has_poses else None,
            "frames_lost": self.lost if has_poses else None,
            **{
                name: error and round(getattr(error, name), 6)
                for name in ("ate_m", "rpe_m", "rpe_degrees", "length_m", "scale")
            },
            "frames_starting": self._starting,
            "frames_unmatched": self._unmatched,
            "first_lost": self._first.get("lost" if has_poses else "unmatched"),
            "last_frame": self._last_frame,
            "first_skipped": self._first.get("skipped"),
            "findings": list(self._findings.values()),
            "problems": dict(self.problems),
        }
