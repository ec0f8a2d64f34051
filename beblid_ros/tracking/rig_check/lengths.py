"""Lengths that are missing or in the wrong unit: a baseline, or depth."""

from __future__ import annotations

import dataclasses

import numpy as np

from beblid_ros.geometry.camera import Camera, left_from_right, placed
from beblid_ros.geometry.poses import rigid
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Check, Finding, Schedule, Severity
from beblid_ros.tracking.image_set import ImageSet, TfFrames

# In metres. An endoscope has 4 mm, and a truck 2 m. From 20 on, only millimetres give a usual rig.
_NO_BASELINE, _SHORTEST_BASELINE, _LONGEST_BASELINE, _BASELINE_IN_MM = 1e-6, 0.002, 3.0, 20.0
# The median depth of a view, in metres. A simulator may fly high, but a real sensor's 16 bits do not reach far.
_NEAREST_VIEW, _FARTHEST_16_BIT_VIEW, _FARTHEST_VIEW, _VIEW_IN_MM = 0.15, 30.0, 60.0, 400.0
_LEAST_SAMPLES, _LOOKS_TO_BE_SURE = 50, 3


def _length(pose: np.ndarray) -> float:
    return float(np.linalg.norm(pose[:3, 3]))


class BaselineCheck(Check):
    def __init__(self, settings: CameraSettings) -> None:
        self._baseline, self._may_guess = settings.baseline, False
        self._before: tuple[object, ...] = ()
        self._after: tuple[tuple[Camera, ...], ...] = ((), ())

    def inspect(self, images: ImageSet) -> None:
        self._may_guess = True

    def correct(self, images: ImageSet) -> ImageSet:
        if images.right is None or not images.cameras:
            return images
        if (before := (images.cameras, images.other_cameras, images.frames)) != self._before:
            others, _ = self._mended(images.other_cameras, images.frames)
            cameras, self.finding = self._mended(images.cameras, images.frames)
            self._before, self._after = before, (cameras, others)
        cameras, others = self._after
        return (
            images if cameras is images.cameras else dataclasses.replace(images, cameras=cameras, other_cameras=others)
        )

    def _mended(self, cameras: tuple[Camera, ...], frames: TfFrames) -> tuple[tuple[Camera, ...], Finding | None]:
        if len(cameras) < (1 if self._baseline else 2):
            return cameras, None
        left, right = cameras[0], cameras[-1]
        pose = left_from_right(left, right)
        mended, finding = (self._as_set(pose), None) if self._baseline else self._judged(pose, frames, left.fx)
        return (cameras if mended is None else (left, placed(left, right, mended))), finding

    def _as_set(self, pose: np.ndarray) -> np.ndarray:
        along = pose[:3, 3] / _length(pose) if _length(pose) > _NO_BASELINE else np.array([1.0, 0, 0])
        return rigid(pose[:3, :3], along * self._baseline * (-1 if along[0] < -0.7 else 1))

    def _judged(self, pose: np.ndarray, frames: TfFrames, focal: float) -> tuple[np.ndarray | None, Finding | None]:
        """Return a better pose for the right camera, if there is one."""
        length, advice = _length(pose), "Set baseline to the cameras' distance in metres"
        if _SHORTEST_BASELINE <= length <= _LONGEST_BASELINE:
            return None, None
        from_tf = np.reshape(frames.image_from_second or np.eye(4), (4, 4))
        if _length(from_tf) >= _SHORTEST_BASELINE:
            if abs(length / _length(from_tf) - 1) < 0.1 and length < _BASELINE_IN_MM:
                return None, None
            if _length(from_tf) < _BASELINE_IN_MM:
                turned = not np.allclose(pose[:3, :3], np.eye(3), atol=1e-6)
                had = f"a baseline of {length:.4g} m" if length > _NO_BASELINE else "no baseline"
                text = f"the calibration has {had}, so the {_length(from_tf):.4g} m in /tf_static is used"
                severity = Severity.CORRECTED if length > _NO_BASELINE else Severity.NOTE
                return rigid((pose if turned else from_tf)[:3, :3], from_tf[:3, 3]), Finding("baseline", severity, text)
        if length <= _NO_BASELINE:
            text = "the stereo calibration has no baseline: it is not in the right camera's P[3], a file or /tf_static"
            return None, Finding("baseline", Severity.FAULT, f"{text}. {advice}")
        seen = f"the baseline reads {length:.4g} m"
        if length < _SHORTEST_BASELINE:
            text = f"{seen}, which is too short. P[3] must be -fx times the baseline: is it {length * focal:.4g} m?"
            return None, Finding("baseline_unit", Severity.FAULT, f"{text} {advice}")
        if self._may_guess and _BASELINE_IN_MM <= length <= 1000 * _LONGEST_BASELINE:
            text = f"{seen}, so it was taken as millimetres. {advice}: {length / 1000:.4g} if that is right"
            return rigid(pose[:3, :3], pose[:3, 3] / 1000), Finding("baseline_unit", Severity.CORRECTED, text)
        text = f"{seen}. Is its unit centimetres, or the chessboard's squares? {advice}"
        return None, Finding("baseline_unit", Severity.FAULT, text)


class DepthUnitCheck(Check):
    """The first views decide. Later ones could not: a camera may come close to a wall."""

    def __init__(self, settings: CameraSettings, depth_scale: float) -> None:
        self._scale, self._scale_given = depth_scale, "depth_scale" in settings.given()
        self._float_scale, self._float_given = settings.float_depth_scale or 1.0, settings.float_depth_scale > 0
        self._schedule, self._plausible, self._empty_looks = Schedule(longest_gap=32), False, 0
        self._doubted = 0.0

    def inspect(self, images: ImageSet) -> None:
        depth = images.depth
        if self._plausible or depth is None or depth.ndim != 2 or depth.itemsize < 2 or not self._schedule.due():
            return
        step = max(min(depth.shape) // 40, 1)
        samples = depth[::step, ::step].astype(np.float64)
        samples = samples[(samples > 0) & (samples < 1e9) & (samples != np.iinfo(np.uint16).max)]
        if len(samples) >= _LEAST_SAMPLES:
            # A simulator fills the sky with its far plane.
            nearer = samples[samples < samples.max()]
            self._judge(float(np.median(nearer if len(nearer) >= _LEAST_SAMPLES else samples)), depth.dtype.kind == "f")
        elif samples.size == 0:
            self._empty_looks += 1
            if self._empty_looks == _LOOKS_TO_BE_SURE:
                text = "the depth images are empty. Is the scene out of the sensor's range?"
                self.finding = Finding("depth_empty", Severity.FAULT, text)

    def _judge(self, median: float, floats: bool) -> None:
        """A doubt ends when the view has changed a lot, not when it drifts across a limit."""
        if self._doubted and 1 / 3 < median / self._doubted < 3:
            return
        self.finding = self._judge_floats(median) if floats else self._judge_integers(median)
        self._plausible = self.finding is None or self.finding.severity != Severity.FAULT
        self._doubted = median

    def _judge_integers(self, median: float) -> Finding | None:
        metres, slack = median * self._scale, 5 if self._scale_given else 1
        if _NEAREST_VIEW / slack <= metres <= _FARTHEST_16_BIT_VIEW * slack:
            return None
        text = f"the median depth is {metres:.3g} m at {self._scale:g} m a unit, so the unit looks wrong"
        return Finding("depth_unit", Severity.FAULT, f"{text}. Set depth_scale, the metres in one unit")

    def _judge_floats(self, median: float) -> Finding | None:
        if self._float_given or _NEAREST_VIEW / 5 <= median <= _FARTHEST_VIEW:
            return None
        seen = f"floating-point depth has a median of {median:.4g}, which is unlikely in metres"
        scale = self._scale if self._scale_given else 0.001
        if (self._scale_given or median >= _VIEW_IN_MM) and _NEAREST_VIEW <= median * scale <= _FARTHEST_VIEW:
            self._float_scale = scale
            unit = "millimetres" if scale == 0.001 else f"units of {scale:g} m"
            text = f"{seen}, so it was taken as {unit}. Set float_depth_scale: {scale:g} if that is right"
            return Finding("depth_unit", Severity.CORRECTED, text)
        text = f"{seen}. Set float_depth_scale to its unit: 1 for metres, 0.01 for cm, 0.001 for millimetres"
        return Finding("depth_unit", Severity.FAULT, text)

    def correct(self, images: ImageSet) -> ImageSet:
        depth = images.depth
        if depth is None:
            return images
        if depth.dtype.kind == "f":
            scale = self._float_scale
        else:  # The front end scales unsigned 16 bits itself, and refuses 8.
            scale = self._scale if depth.dtype.kind == "i" or depth.itemsize > 2 else 1.0
        if scale == 1 or depth.itemsize < 2:
            return images
        with np.errstate(all="ignore"):
            return dataclasses.replace(images, depth=depth.astype(np.float32) * np.float32(scale))
