"""Judges the camera's model by tracks that have gone a long way. From one frame to the next, a wrong one fits too."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.camera_errors import ASPECT, FOCAL, LENS, NONE, RANGE, STEREO_LENS, YAW, explain, mend
from beblid_ros.kernels.odometry.layouts import Sensor
from beblid_ros.odometry.observations import Observations
from beblid_ros.odometry.pose_fit import PoseFit
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.findings import Certainty, Finding, Schedule, Severity


class _Error(NamedTuple):
    """Under the `least` amount a calibration is ordinary, and over the `most` absurd."""

    cause: str
    least: float
    most: float
    text: str


_LENS = _Error("lens_model", 0.05, 1, "the lens does not bend as its calibration says. Check rectified and distortion")
_ERRORS = {
    NONE: _Error("camera_model", 0, 0, "long tracks fit no rigid scene. Check the calibration, or look for mirrors"),
    # Its amount is the angle over the baseline. The limits are shares of the usual inverse depth.
    YAW: _Error("stereo_yaw", 0.05, 1, "the right camera is turned sideways. Calibrate the pair again"),
    ASPECT: _Error("focal_aspect", 0.04, 0.6, "the tracks ask for {ratio:.2f} times the calibration's fy"),
    RANGE: _Error("depth_meaning", 0.75, 1.25, "the depths are along each ray, and ROS wants them along the axis"),
    FOCAL: _Error("focal_length", 0.05, 1, "the tracks ask for {ratio:.2f} times the calibration's focal length"),
    LENS: _LENS,
    STEREO_LENS: _LENS,
}


class _Look(NamedTuple):
    """A frame's observations, and the estimator's pose there."""

    records: np.ndarray
    pose: np.ndarray


class _Explanation(NamedTuple):
    """`pose` leads from the first view to the second. `misfit` is the median squared residual, in sigmas."""

    kind: int
    amount: float
    pose: np.ndarray
    misfit: float

    def size(self, sensor: Sensor) -> float:
        return abs(self.amount) / (sensor.usual_inverse_depth if self.kind == YAW else 1)


class Verdict(NamedTuple):
    """By how many more metres the way so far may be wrong, and the pose now if the odometry is to start anew there."""

    doubt: float
    pose: np.ndarray | None = None


def _common_views(before: np.ndarray, after: np.ndarray, readout: float) -> np.ndarray | None:
    before = before.compress(before["inverse_depth"] > 0)
    _, *rows = np.intersect1d(before["track"], after["track"], return_indices=True)
    if len(rows[0]) < tuning.JUDGE_TRACKS[0]:
        return None
    every = len(rows[0]) // tuning.JUDGE_TRACKS[1] + 1
    views = before.take(rows[0][::every]), after.take(rows[1][::every])
    return np.array([[*(v[a] - readout * v[f"skew_{a}"] for a in "xy"), v["inverse_depth"]] for v in views], np.float64)


def _explanations(
    views: np.ndarray, way: np.ndarray, sensor: Sensor, is_first: bool
) -> tuple[_Explanation, _Explanation]:
    """Return the fit of the model as it is, and that of the one error which fits clearly better, or the same again."""
    sigmas = (
        tuning.JUDGE_SIGMA / sensor.focal,
        min(sensor.depth_sigma, tuning.JUDGE_DEPTH_SHARE * sensor.usual_inverse_depth),
    )
    plain = _Explanation(NONE, *explain(views, NONE, way, sigmas, 2))
    if not (is_first or plain.misfit > tuning.SUSPECT_MISFIT):
        return plain, plain
    tried = (_Explanation(kind, *explain(views, kind, plain.pose, sigmas, 3)) for kind in _ERRORS if kind != NONE)
    best = min(tried, key=lambda found: found.misfit)
    is_real = _ERRORS[best.kind].least < best.size(sensor) < _ERRORS[best.kind].most
    return plain, best if is_real and tuning.CLEARLY * best.misfit < plain.misfit else plain


def _is_near(amount: float, other: float) -> bool:
    """A wrong calibration stays the same from look to look, where a rolling shutter's error follows the motion."""
    return abs(amount - other) <= max(abs(amount), abs(other)) / 2


class CameraJudge:
    """`amounts` are what is corrected. `doubt` is the share by which an error that is not may spoil the motion."""

    def __init__(self) -> None:
        self.amounts: dict[int, float] = {}
        self.doubt, self._named = 0.0, dict[str, Finding]()
        self._schedule, self._looks = Schedule(tuning.JUDGE_GAP), 0
        self._reference: _Look | None = None
        # The explanations in a row that agree, and the pose before them.
        self._agreeing, self._start, self._clean = list[_Explanation](), np.eye(4), 0

    @property
    def findings(self) -> list[Finding]:
        return list(self._named.values())

    def mended(self, features: FeatureFrame) -> FeatureFrame:
        if not self.amounts:
            return features
        columns, rows = features.columns.copy(), [FEATURE.xn, FEATURE.yn, FEATURE.z]
        with np.errstate(all="ignore"):
            view = columns[rows].astype(np.float64)
            view[2] = 1 / view[2]
            for kind, amount in self.amounts.items():
                mend(view, kind, amount)
            view[2] = np.where(view[2] > 0, 1 / view[2], np.nan)
            columns[rows] = view
        return features._replace(columns=columns)

    def start(self, seen: Observations, pose: np.ndarray) -> None:
        self._reference, self._agreeing = _Look(seen.records, pose), []

    def watch(self, seen: Observations, fit: PoseFit, pose: np.ndarray, sensor: Sensor) -> Verdict | None:
        """Take a tracked frame. After a verdict with a pose, `start` must follow."""
        assert self._reference is not None
        before, way = self._reference, inverse(pose) @ self._reference.pose
        metres, radians = lengths(way)
        pixels = (metres * sensor.usual_inverse_depth + radians) * seen.focal
        if pixels < tuning.JUDGE_PIXELS[self._looks > 0]:
            return None
        self._reference, self._looks = _Look(seen.records, pose), self._looks + 1
        if not self._schedule.due():
            return None
        # A wrong model fits from frame to frame, and traffic does not. Its long tracks may well be the most.
        if (views := _common_views(before.records, seen.records.compress(fit.inliers), sensor.readout)) is None:
            return None
        plain, best = _explanations(views, way, sensor, self._looks == 1)
        if best.kind == NONE and not plain.misfit > tuning.GROSS_MISFIT:
            self._acquit()
            return None
        self._note(best, before.pose)
        # An error that nothing explains is as large as the tracks' miss is of their way.
        share = (
            best.size(sensor) / (4 if best.kind == RANGE else 1)
            or math.sqrt(plain.misfit) * tuning.JUDGE_SIGMA / pixels
        )
        # Until the next look, the way is taken to be as doubtful. Early on, a new start costs little and may mend it.
        share, is_early = min(share, 1.0), self._looks <= tuning.EARLY_LOOKS and best.kind == NONE
        verdict, self.doubt = Verdict(max(share - self.doubt, 0.0) * metres, pose if is_early else None), share
        is_sure = len(self._agreeing) >= tuning.JUDGE_LOOKS
        return self._convict(share) or verdict if is_sure or plain.misfit > tuning.PLAINLY * best.misfit else verdict

    def _note(self, found: _Explanation, pose_before: np.ndarray) -> None:
        self._schedule.hurry()
        last, self._clean = next(iter(self._agreeing), None), 0
        if not last or _ERRORS[last.kind] != _ERRORS[found.kind] or not _is_near(last.amount, found.amount):
            self._agreeing, self._start = [], pose_before
        self._agreeing.append(found)

    def _acquit(self) -> None:
        self._agreeing, self._clean = [], self._clean + 1
        # A motion may hide an error that was found before.
        if self._clean >= tuning.ACQUITTING_LOOKS or all(f.severity == Severity.CORRECTED for f in self.findings):
            self._withdraw_faults()

    def _withdraw_faults(self) -> None:
        self.doubt, self._named = 0.0, {f.cause: f for f in self.findings if f.severity == Severity.CORRECTED}

    def _convict(self, share: float) -> Verdict | None:
        """Name the error that the looks agree on, and correct it if it is a plain one."""
        kind, amount = self._agreeing[-1].kind, float(np.median([found.amount for found in self._agreeing]))
        cause, known = _ERRORS[kind].cause, self.amounts.get(kind, 0.0)
        totals = {YAW: known + amount, ASPECT: (1 + known) * (1 + amount) - 1, RANGE: float(known + amount > 0.5)}
        total = totals.get(kind, known)
        text = _ERRORS[kind].text.format(ratio=1 / max(1 + totals.get(kind, amount), 0.1))
        if total == known:
            self._agreeing = self._agreeing[-tuning.JUDGE_LOOKS :]
            certainty = Certainty.POSSIBLE if kind == NONE else Certainty.LIKELY
            self._named.setdefault(cause, Finding(cause, Severity.FAULT, text, certainty))
            return None
        self._withdraw_faults()
        self.amounts[kind] = total
        self._named[cause] = Finding(cause, Severity.CORRECTED, f"{text}. That is allowed for", Certainty.LIKELY)
        if abs(total) < abs(amount) / 4:
            del self.amounts[kind], self._named[cause]
        pose = self._start
        for found in self._agreeing:
            pose = pose @ inverse(found.pose)
        return Verdict(share * math.hypot(*self._start[:3, 3].tolist()), pose)
