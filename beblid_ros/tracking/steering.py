"""Foresees a change of the view's turn by a gyroscope, so that tracks are looked for where they are.

It learns the gyroscope's axes, unit and clock from the tracks, and steers only while that has proved right. So it needs
no calibration and no estimator, and a bad gyroscope costs nothing. A change of turn is also free of the bias.
"""

from __future__ import annotations

import cmath
import math
from collections import deque

import numpy as np

from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.poses import from_motion
from beblid_ros.kernels.tracking.gyro import add_angles, integrate
from beblid_ros.kernels.tracking.motion import Motion
from beblid_ros.tracking.continuity import Step

# The offsets of the gyroscope's clock that are tried, in seconds, and the samples that are kept.
_OFFSETS, _MOST_SAMPLES = np.linspace(-0.1, 0.1, 11), 4000
# The fit is to this many frames, and is repeated after this many.
_FRAMES, _FIT_FRAMES = 60, 10
# It must explain this share of what the tracks did not expect. They find a change of fewer pixels by themselves.
_LEAST_SHARE, _LEAST_PIXELS = 0.6, 4.0
# Turns are added as vectors, which holds up to this many radians. Beyond that, descriptors find the tracks better.
_MOST_RADIANS = 0.25
# A change of this many pixels is beyond a gyroscope's noise.
_FELT_PIXELS = 1.5


class GyroSteering:
    """`add` may be called from another thread than the rest."""

    def __init__(self) -> None:
        self._waiting = deque[tuple[float, ...]](maxlen=_MOST_SAMPLES - 1)
        self._angles, self._count, self.has_gyro = np.empty((_MOST_SAMPLES, 4)), 0, False
        self._edges = deque[float](maxlen=3)
        self._turn: np.ndarray | None = None
        self._changes, self._frames = deque[tuple[np.ndarray, np.ndarray]](maxlen=_FRAMES), 0
        self._fit: tuple[int, np.ndarray] | None = None
        self._felt: np.ndarray | None = None
        self._pixels = 0.0

    def add(self, sample: tuple[float, ...]) -> None:
        """Take a checked sample that starts with its stamp in nanoseconds and the three rates."""
        self._waiting.append(sample[:4])
        self.has_gyro = True

    @property
    def is_turning(self) -> bool:
        """Whether a gyroscope that has proved right felt the camera's turn change in this frame."""
        return self._pixels > _FELT_PIXELS

    def foresee(self, step: Step, focal: float) -> np.ndarray | None:
        """Return the rotation by which the camera has turned more than the tracks expect, if it is worth knowing."""
        if step.restarted:
            self._edges.clear()
            self._count, self._turn = 0, None
        self._edges.append(step.stamp_ns / 1e9)
        samples = np.array([self._waiting.popleft() for _ in range(len(self._waiting))], np.float64).reshape(-1, 4)
        self._count = integrate(self._angles, self._count, self._edges[0] - 0.2, samples)
        self._felt, self._pixels, angles = None, 0.0, self._angles[: self._count]
        if len(self._edges) < 3 or len(angles) < 4 or abs(angles[-1, 0] - self._edges[2]) > 1:
            return None
        self._felt = np.zeros((len(_OFFSETS), 3))
        for edge, weight in zip(self._edges, (step.pace, -1 - step.pace, 1.0)):
            add_angles(angles, edge, _OFFSETS, weight, self._felt)
        if self._fit is None:
            return None
        turn = self._fit[1] @ self._felt[self._fit[0]]
        self._pixels = math.hypot(*turn.tolist()) * focal
        return turn if _LEAST_PIXELS < self._pixels < _MOST_RADIANS * focal else None

    def learn(self, step: Step, motion: Motion | None, camera: Camera) -> None:
        """Take the view's motion into the frame, if tracks were found."""
        last, self._turn = self._turn, None
        if motion is None:
            return
        centre = complex(camera.cx, camera.cy)
        shift = (motion.gain * centre + motion.shift - centre) / camera.fx
        self._turn = np.array([shift.imag, -shift.real, -cmath.phase(motion.gain)])
        if last is not None and self._felt is not None:
            self._changes.append((self._turn - step.pace * last, self._felt))
            self._frames += 1
            if self._frames % _FIT_FRAMES == 0:
                self._fit = self._fitted()

    def _fitted(self) -> tuple[int, np.ndarray] | None:
        """Return the best offset's number and the matrix from the gyroscope's axes and unit to the camera's."""
        seen, felt = (np.array(column) for column in zip(*self._changes))
        felt = felt.transpose(1, 0, 2)
        left, values, right = np.linalg.svd(seen.T @ felt)
        units, squares = np.array([[1], [math.radians(1)]]), (felt * felt).sum((1, 2))
        explained = 2 * units * values.sum(1) - units**2 * squares
        unit, offset = divmod(int(explained.argmax()), len(_OFFSETS))
        if explained[unit, offset] <= _LEAST_SHARE * (seen * seen).sum():
            return None
        return offset, units[unit] * left[offset] @ right[offset]


def steer_by_turn(tracks: np.ndarray, camera: Camera, turn: np.ndarray) -> None:
    """Move where each track is expected by a further turn of the camera."""
    places = np.stack([tracks["x"], tracks["y"]], 1)
    rays = camera.normalize(np.nan_to_num(places + np.stack([tracks["flow_x"], tracks["flow_y"]], 1)))
    rays = np.c_[rays, np.ones(len(rays))] @ from_motion(np.r_[0, 0, 0, turn])[:3, :3]
    with np.errstate(all="ignore"):
        flows = camera.project(rays[:, :2] / rays[:, 2:]) - places
        rows = np.flatnonzero((rays[:, 2] > 0) & (np.abs(flows).sum(1) < 1e4))
    for axis, name in enumerate("xy"):
        tracks[f"flow_{name}"][rows] = tracks[f"expected_{name}"][rows] = flows[rows, axis]


def warm_up_steering() -> None:
    steering = GyroSteering()
    for number in range(12):
        steering.add((number * 1e7, 0.0, 0.0, 0.0))
        steering.foresee(Step(number * 10**7, 0, 1.0, False), 1.0)
