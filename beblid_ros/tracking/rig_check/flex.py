"""A stereo pair that has bent, or whose cameras are not in step. Both move matches off their rows.

The rows show the right camera's pitch and roll. Its yaw only changes disparities, so the odometry has to find that.
A delay moves each match by its track's own vertical speed.
"""

from __future__ import annotations

import dataclasses
import math
from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.features.keypoints import positions
from beblid_ros.geometry.camera import Camera, central_focal_length, left_from_right, placed
from beblid_ros.geometry.poses import from_motion, rigid
from beblid_ros.geometry.stereo_rig import rectifying_rotations
from beblid_ros.tracking.findings import Certainty, Check, Finding, Severity
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.image_set import ImageSet

# In pixels off the rows, as medians: what the probe leaves at best, and what an ordinary calibration does.
_NOISE, _ORDINARY = 0.35, 0.6
# An explanation brings the matches this many times nearer to their rows.
_GAIN = 1.5
# No mount bends further, in radians. A smaller bend is mended without a word.
_MOST_BEND, _NAMED_BEND = math.radians(1.0), math.radians(0.1)
# A delay is judged by up to this many probes, and counts from this many seconds.
_PROBES, _LEAST_DELAY = 4, 0.002
# A match takes the speed of a track within this many pixels.
_NEARBY = 12


class _Probe(NamedTuple):
    """Each match's left pixel, how far it is off its row, and its Jacobian by pitch, roll and yaw.

    The rows hardly show the yaw. It is fitted only so that it does not pass for something else.
    """

    pixels: np.ndarray
    misses: np.ndarray
    jacobian: np.ndarray


def _robust_fit(jacobian: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the terms that most rows agree on, and the misses that they leave."""
    left, terms = misses - np.median(misses), np.zeros(jacobian.shape[1])
    for _ in range(5):
        weighted = jacobian.T / (1 + left**2 / (np.median(left**2) + _NOISE**2)) ** 2
        terms = np.linalg.solve(weighted @ jacobian + 1e-6 * np.eye(len(terms)), weighted @ misses)
        left = misses - jacobian @ terms
    return terms, np.abs(left)


def _of_the_fast(misses: np.ndarray) -> float:
    """A delay shows in the matches that move fast, and those may be few."""
    return float(np.sort(np.abs(misses))[len(misses) * 3 // 4])


def _probe(left: Camera, right: Camera, in_left: np.ndarray, in_right: np.ndarray, pixel: float) -> _Probe:
    rays = []
    for camera, pixels, rotation in zip((left, right), (in_left, in_right), rectifying_rotations(left, right)[1:]):
        points = camera.normalize(pixels) @ rotation[:, :2].T + rotation[:, 2]
        rays.append((points / np.linalg.norm(points, axis=1, keepdims=True)).T)
    (_, left_y, left_z), (x, y, z) = rays
    reach, focal = np.hypot(y, z), central_focal_length(left) / pixel
    misses = (np.arctan2(left_y, left_z) - np.arctan2(y, z)) * reach * focal
    usable = np.isfinite(misses)
    return _Probe(in_left[usable], misses[usable], focal * np.c_[-reach, x * z / reach, x * y / reach][usable])


class Flex(Check):
    """`delay` is how many seconds after the left image the right one is taken."""

    def __init__(self) -> None:
        # Pitch and roll about the rectified axes, and yaw for each metre of baseline.
        self._bend, self._yaw, self.delay = np.zeros(2), 0.0, 0.0
        self._unwatched: _Probe | None = None
        self._watched, self._pixel = deque[_Probe](maxlen=_PROBES), 1.0
        self._turned: tuple[tuple[Camera, ...], tuple[Camera, ...]] = ((), ())

    def explains(
        self, left: Camera, right: Camera, in_left: np.ndarray, in_right: np.ndarray, pixel: float, rival: float
    ) -> bool:
        """Take a probe's matches. Say whether they are off their rows, and only by what is mended here.

        `rival` is the median miss that another explanation leaves.
        """
        probe = _probe(left, right, in_left, in_right, pixel)
        if len(probe.misses) < 10:
            return False
        stated = float(np.median(np.abs(probe.misses)))
        self._unwatched, self._pixel = probe if _of_the_fast(probe.misses) > _ORDINARY or self.delay else None, pixel
        if self.delay:
            return True
        if stated <= _ORDINARY:
            self._set(np.zeros(2), 0.0)
            return False
        bend, left_over = _robust_fit(probe.jacobian, probe.misses)
        if (
            is_bent := np.median(left_over) < min(_ORDINARY, stated / _GAIN, rival)
            and np.abs(bend[:2]).max() < _MOST_BEND
        ):
            self._set(bend[:2], 0.0)
        return bool(is_bent)

    def watch(self, frame: Frame) -> bool:
        """Take the frame of the last probe. Say whether another probe is wanted soon."""
        probe, self._unwatched, matches = (
            self._unwatched,
            None,
            frame.matches[: len(frame.matches) * bool(self._unwatched)],
        )
        if (
            probe is None
            or not len(matches)
            or np.isnan(frame.right_pixels).all()
            or frame.stamp_ns <= frame.train_stamp_ns
        ):
            return probe is not None and frame.restarted
        now = positions(frame.keypoints)[matches["query"]]
        speeds = (now - frame.train_pixels)[:, 1] * 1e9 / (frame.stamp_ns - frame.train_stamp_ns) / self._pixel
        distances, nearest = cv2.batchDistance(probe.pixels.astype(np.float32), now, -1, normType=cv2.NORM_L1, K=1)
        near, jacobian = distances[:, 0] < _NEARBY * self._pixel, np.c_[probe.jacobian, -speeds[nearest]]
        self._watched.append(_Probe(probe.pixels[near], probe.misses[near], jacobian[near]))
        _, misses, jacobian = (np.concatenate(column) for column in zip(*self._watched))
        if len(misses) >= 25:
            terms, left_over = _robust_fit(jacobian, misses)
            without = _of_the_fast(_robust_fit(jacobian[:, :3], misses)[1])
            if _GAIN * _of_the_fast(left_over) < without > _NOISE and abs(terms[3]) > _LEAST_DELAY:
                self._set(terms[:2] * (_NAMED_BEND < np.abs(terms[:2]).max() < _MOST_BEND), float(terms[3]))
            elif self.delay and _of_the_fast(misses - jacobian @ [*terms[:3], self.delay]) > _GAIN * without:
                self._set(np.zeros(2), 0.0)
        return len(self._watched) < _PROBES

    def add_yaw(self, yaw: float) -> None:
        self._yaw, self._turned = self._yaw + yaw, ((), ())

    def _set(self, bend: np.ndarray, delay: float) -> None:
        # A new calibration costs the stereo search its tables, so one within the noise is not taken.
        if np.abs(bend - self._bend).max() > _NAMED_BEND / 5 or (self._bend.any() and not bend.any()):
            self._bend, self._turned = bend, ((), ())
        self.delay, self.finding = delay, None
        if delay:
            text = (
                f"the right image is taken about {round(abs(delay) * 200) * 5} ms {'after' if delay > 0 else 'before'} "
                "the left one. That is allowed for, but roughly: trigger both cameras together"
            )
            self.finding = Finding("second_late", Severity.FAULT, text, Certainty.LIKELY)
        elif (angle := np.abs(self._bend).max()) > _NAMED_BEND:
            text = f"the right camera is tilted {math.degrees(angle):.1f} degrees, which is allowed for"
            self.finding = Finding("stereo_tilt", Severity.CORRECTED, f"{text}. Calibrate the pair again")

    def correct(self, images: ImageSet) -> ImageSet:
        if not (self._yaw or any(self._bend.tolist())):
            return images
        if images.cameras != self._turned[0]:
            left, right = images.cameras
            baseline, rectify, _ = rectifying_rotations(left, right)
            turn = from_motion(np.r_[0, 0, 0, rectify.T @ (self._bend[0], -self._yaw * baseline, self._bend[1])])
            pose = left_from_right(left, right)
            self._turned = images.cameras, (left, placed(left, right, rigid(turn[:3, :3] @ pose[:3, :3], pose[:3, 3])))
        return dataclasses.replace(images, cameras=self._turned[1])
