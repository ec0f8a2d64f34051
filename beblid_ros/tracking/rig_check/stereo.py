"""Whether a stereo calibration fits its images, and which of the usual mistakes explains it if not.

In a good pair, a point is on the same rectified row of both images, and further left in the right one.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.geometry.camera import Camera, central_focal_length, fitted, left_from_right, placed
from beblid_ros.geometry.poses import inverse, rigid
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.settings.inputs import CameraSettings
from beblid_ros.tracking.findings import Certainty, Check, Finding, Schedule, Severity
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.image_set import ImageSet
from beblid_ros.tracking.rig_check.flex import Flex
from beblid_ros.tracking.rig_check.probe import Correspondences, match_views

_LEAST_MATCHES, _LEAST_KEYPOINTS = 25, 100
_ROW_PIXELS = 2.0
# A point at infinity may come out this many pixels beyond it.
_BEYOND_PIXELS = 1.5
# Shares of the matches that fit: beyond doubt, of a usable calibration, and the lead that another reading needs.
_SURE, _GOOD, _LEAD = 0.85, 0.65, 0.25
# The probe's own error, in pixels.
_NOISE = 0.35
# Radial terms to try, and how many times nearer to their rows one must bring the matches.
_BENDS, _BENT_GAIN = (-0.3, -0.15, 0.15, 0.3, 0.5), 1.75
# A fault that no reading explains is named after so many probes in a row. One view may be blurred or blocked.
_PROBES_TO_BE_SURE = 3


class Reading(NamedTuple):
    """A way to read the rig. `placement` changes the right camera's pose: `sign`, `inverse`, or `ideal`."""

    swapped: bool = False
    other_rectification: bool = False
    placement: str = ""

    def cameras(self, images: ImageSet) -> tuple[Camera, Camera]:
        left, right = images.other_cameras if self.other_rectification else images.cameras
        if not self.placement:
            return left, right
        pose = left_from_right(left, right)
        if self.placement == "ideal":
            left = Camera(left.fx, left.fy, left.cx, left.cy, size=left.size)
            return left, placed(left, left, rigid(np.eye(3), np.array([np.linalg.norm(pose[:3, 3]), 0, 0])))
        return left, placed(
            left, right, inverse(pose) if self.placement == "inverse" else rigid(pose[:3, :3], -pose[:3, 3])
        )


class RowAgreement(NamedTuple):
    """The share of matches that a calibration explains, and their median distance from its rows in pixels."""

    share: float
    row_error: float

    def is_sharper_than(self, other: RowAgreement) -> bool:
        """Between twin lenses a wrong reading may keep its rows within the tolerance, but not nearly as well."""
        return other.row_error > 1.5 * self.row_error + _NOISE / 2


def _fit(
    left: Camera, right: Camera, in_left: np.ndarray, in_right: np.ndarray, pixel: float, bend: float
) -> RowAgreement:
    _, *rotations = rectifying_rotations(left, right)
    rectified = []
    for camera, pixels, rotation in zip((left, right), (in_left, in_right), rotations):
        points = camera.normalize(pixels)
        rays = (points * (1 + bend * (points**2).sum(1, keepdims=True))) @ rotation[:, :2].T + rotation[:, 2]
        # Angles along and across the epipolar planes, which stay even out to a fisheye's rim.
        x, y, z = rays.T
        rectified.append(
            (np.arctan2(x, np.hypot(y, z)), np.arctan2(y, z), np.hypot(y, z) / np.linalg.norm(rays, axis=1))
        )
    (along, across, reach), (right_along, right_across, _) = rectified
    per_radian = central_focal_length(left) / pixel
    disparity, row_error = (along - right_along) * per_radian, np.abs(across - right_across) * reach * per_radian
    if len(finite := row_error[np.isfinite(row_error)]) < len(row_error) / 2:
        return RowAgreement(0.0, np.inf)
    fitting = (row_error < _ROW_PIXELS) & (disparity > -_BEYOND_PIXELS)
    return RowAgreement(float(fitting.sum() / len(finite)), float(np.median(finite)))


def _fit_of(reading: Reading, images: ImageSet, found: Correspondences, bend: float = 0.0) -> RowAgreement:
    """`bend` is a radial term that both lenses are given on top of their calibration."""
    pixels = (found.second, found.first) if reading.swapped else (found.first, found.second)
    try:
        left, right = reading.cameras(images)
        return _fit(fitted(left, *images.pixels.shape[1::-1]), right, *pixels, found.pixel, bend)
    except InputError:
        return RowAgreement(0.0, np.inf)


def _is_rectified(camera: Camera) -> bool:
    return camera.model == "plumb_bob" and not any(camera.distortion)


class StereoCheck(Check):
    """Probes the first pair, again whenever the depths fall off, and now and then."""

    def __init__(self, settings: CameraSettings) -> None:
        self._settings, self._schedule = settings, Schedule(longest_gap=256)
        self._stated = self.reading = Reading(swapped=settings.swap_cameras == "always")
        self._doubts, self._depth_share, self._active, self.flex = 0, 0.0, False, Flex()
        # Noise has keypoints too, and shares them with no image.
        self._is_tracked = True

    def watch(self, frame: Frame) -> None:
        if self.flex.watch(frame):
            self._schedule.hurry()
        if self._active and len(frame.points) >= _LEAST_MATCHES:
            share = np.count_nonzero(np.isfinite(frame.points)) / frame.points.size
            self._is_tracked = 2 * int(np.count_nonzero(frame.inliers)) > len(frame.points) or frame.restarted
            if share < self._depth_share / 3:
                self._schedule.hurry()
                self._depth_share = 0.0
            elif self._doubts and share > 3 * self._depth_share + 0.1:
                self._schedule.hurry()
            self._depth_share += 0.2 * (share - self._depth_share)

    def inspect(self, images: ImageSet) -> None:
        self._active = images.right is not None and len(images.cameras) == 2
        if not self._active or not self._schedule.due():
            return
        assert images.right is not None
        try:
            rectifying_rotations(*images.cameras)
            for camera, image in zip(images.cameras, (images.pixels, images.right)):
                fitted(camera, *image.shape[1::-1])
        except InputError:
            return  # The front end names these.
        found = match_views(images.pixels, images.right)
        if found.keypoints >= _LEAST_KEYPOINTS and np.array_equal(images.pixels, images.right):
            self.finding = Finding(
                "same_image", Severity.FAULT, "the left and right images are the same image. Check the right topic"
            )
        elif len(found.first) >= _LEAST_MATCHES:
            self._judge(images, found)
        elif found.keypoints >= _LEAST_KEYPOINTS and self._depth_share < 0.1 and self._is_tracked:
            self._doubt(
                "no_overlap",
                "the left and right images share almost no points. Is one of them blank, mirrored, or from another "
                "camera or moment? Check the right topic and sync_ms",
            )

    def _readings(self, images: ImageSet) -> Iterator[Reading]:
        """Yield the likelier first. A rectified pair's sign and order look alike, so the calibration decides."""
        backwards = left_from_right(*images.cameras)[0, 3] < 0
        mistakes = [(False, ""), (False, "sign"), (False, "inverse")]
        mistakes.insert(len(mistakes) if backwards else 1, (True, ""))
        has_other = len(images.other_cameras) == 2 and images.other_cameras != images.cameras
        for other, (swapped, placement) in itertools.product((False, True)[: 1 + has_other], mistakes):
            yield Reading(swapped != self._stated.swapped, other, placement)
        if not _is_rectified(images.cameras[0]):
            yield self._stated._replace(placement="ideal")

    def _judge(self, images: ImageSet, found: Correspondences) -> None:
        if len(images.other_cameras) != 2:
            self.reading = self.reading._replace(other_rectification=False)
        now = _fit_of(self.reading, images, found)
        best = None if now.share > _SURE and now.row_error < _NOISE else self._better_reading(now, images, found)
        if best:
            allowed = self._allows(best)
            self.finding = self._explained(best, images, allowed)
            self.reading, self.flex = best if allowed else self._stated, Flex()
        elif self._flex_explains(images, found, bent := self._with_distortion(now, images, found)):
            self.finding = self._explained(self.reading, images, True)
        elif bent < np.inf:
            self._doubt(
                "lens",
                "both lenses bend the images in a way that the calibration does not have. Check rectified, and the "
                "calibration's distortion model and coefficients",
            )
            return
        elif now.share < _GOOD:
            self._doubt(
                "calibration",
                f"the stereo calibration does not fit the images: matching points are {now.row_error:.1f} px off their "
                f"rows, and {now.share:.0%} fit. Calibrate the pair again, or check calibration, rectified and sync_ms",
            )
            return
        elif self.finding and self.finding.severity == Severity.FAULT:
            self.finding = self._explained(self.reading, images, True)
        self._doubts = 0
        self._schedule.relax()

    def _flex_explains(self, images: ImageSet, found: Correspondences, rival: float) -> bool:
        pixels = (found.second, found.first) if self.reading.swapped else (found.first, found.second)
        left, right = self.reading.cameras(images)
        return self.flex.explains(fitted(left, *images.pixels.shape[1::-1]), right, *pixels, found.pixel, rival)

    def _better_reading(self, now: RowAgreement, images: ImageSet, found: Correspondences) -> Reading | None:
        fits = {reading: _fit_of(reading, images, found) for reading in self._readings(images)}
        least = max(0.9 * max(fit.share for fit in fits.values()), _GOOD)
        good = {reading: fit for reading, fit in fits.items() if fit.share >= least}
        for reading, fit in good.items():
            if not any(other.is_sharper_than(fit) for other in good.values()):
                return reading if fit.share > now.share + _LEAD or fit.is_sharper_than(now) else None
        return None

    def _with_distortion(self, now: RowAgreement, images: ImageSet, found: Correspondences) -> float:
        """Return the row error with the radial term that fits best, if that is clearly better than now."""
        bent = [_fit_of(self.reading, images, found, bend) for bend in (_BENDS if now.row_error > _NOISE else ())]
        errors = [fit.row_error for fit in bent if fit.share >= _GOOD and _BENT_GAIN * fit.row_error < now.row_error]
        return min(errors, default=np.inf)

    def _doubt(self, cause: str, text: str) -> None:
        self._doubts += 1
        if self._doubts >= _PROBES_TO_BE_SURE and (not self.finding or self.finding.cause != cause):
            self.finding = Finding(
                cause, Severity.FAULT, text, Certainty.LIKELY if cause == "lens" else Certainty.POSSIBLE
            )

    def _allows(self, reading: Reading) -> bool:
        """What the user said stands. Rectified images have a focal length of their own, which no fit can tell."""
        return not (
            reading.placement == "ideal"
            or (reading.placement and self._settings.baseline)
            or (reading.swapped != self._stated.swapped and self._settings.swap_cameras != "auto")
            or (reading.other_rectification and self._settings.rectified != "auto")
        )

    def _explained(self, reading: Reading, images: ImageSet, corrected: bool) -> Finding | None:
        seen: dict[str, tuple[str, str]] = {}
        if reading.other_rectification:
            rectified = _is_rectified(images.other_cameras[0])
            kinds = ("rectified", "raw") if rectified else ("raw", "rectified")
            advice = f"Set rectified to {'always' if rectified else 'never'}"
            seen["rectification"] = "the images are {}, and were taken as {}".format(*kinds), advice
        if reading.swapped != self._stated.swapped:
            advice = f"Exchange them, or set swap_cameras to {'always' if reading.swapped else 'never'}"
            seen["camera_order"] = "the left and right images are swapped", advice
        if reading.placement == "sign":
            length = np.linalg.norm(left_from_right(*images.cameras)[:3, 3])
            advice = f"The right camera's P[3] must be negative. Mend that, or set baseline to {length:.4g}"
            seen["baseline_sign"] = "the baseline has the wrong sign", advice
        elif reading.placement == "inverse":
            advice = "Invert it in the calibration"
            seen["baseline_sign"] = (
                "the transform between the cameras is reversed, and with it the baseline's sign",
                advice,
            )
        elif reading.placement == "ideal":
            advice = "Use the raw images, or set calibration to a file of the rectified ones"
            seen["rectification"] = "the images are rectified already, and the calibration is for raw ones", advice
        if not seen:
            return None
        faults, advices = zip(*seen.values())
        text = f"{', and '.join(faults)}{', which is now corrected' if corrected else ''}. {'. '.join(advices)}"
        return Finding(next(iter(seen)), Severity.CORRECTED if corrected else Severity.FAULT, text)

    def correct(self, images: ImageSet) -> ImageSet:
        images = self._as_read(images)
        return self.flex.correct(images) if images.right is not None and len(images.cameras) == 2 else images

    def _as_read(self, images: ImageSet) -> ImageSet:
        if images.right is None or self.reading == Reading():
            return images
        if self.reading.swapped:
            images = dataclasses.replace(images, image=images.right, right=images.image)
        if len(images.other_cameras if self.reading.other_rectification else images.cameras) != 2:
            return images
        return dataclasses.replace(images, cameras=self.reading.cameras(images))
