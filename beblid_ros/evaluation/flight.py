"""Rendered flights with exact poses and depths, for the demo, the benchmark and the tests."""

from __future__ import annotations

import dataclasses
import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros.evaluation.simulated_imu import exact_readings, with_errors
from beblid_ros.formats.imu_log import ImuLog
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.formats.pictures import read_gray
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import Trajectory
from beblid_ros.geometry.camera import Camera
from beblid_ros.geometry.imu import Imu
from beblid_ros.geometry.poses import from_motion, rigid
from beblid_ros.kernels import render
from beblid_ros.threads import run_ranges
from beblid_ros.tracking.stream import ImageSet

_PHOTOGRAPHS = (
    "brick.png",
    "gravel.png",
    "grass.png",
    "astronaut.png",
    "camera.png",
    "coffee.png",
    "motorcycle_left.png",
    "chelsea.png",
    "rocket.jpg",
)
_FIRST_STAMP_NS = 1_000 * 10**9
# On the body's axes, a little behind the left camera.
_IMU_POSE, _IMU_HZ = rigid(BODY_FROM_OPTICAL[:3, :3].T, np.array([0.05, 0.01, -0.03])), 200


def dead_leaves(rng: np.random.Generator, side: int) -> np.ndarray:
    """Overlapping shapes of all sizes, which have the statistics of a photograph."""
    image = np.full((side, side), 128, np.uint8)
    for size in np.sort(4 / rng.uniform(0.003, 1, side * side // 60) ** 0.5)[::-1]:
        corners = rng.uniform(0, side, 2) + rng.normal(0, size, (3, 2))
        cv2.fillConvexPoly(image, corners.astype(np.int32), int(rng.integers(30, 226)), cv2.LINE_AA)
    return image


@cache
def _textures() -> np.ndarray:
    """Return mip-mapped textures: collages of the photographs that scikit-image ships, or else made-up ones."""
    rng, half = np.random.default_rng(0), render.TEXTURE_SIDE // 2
    package = importlib.util.find_spec("skimage")
    files = [Path(package.origin).parent / "data" / name for name in _PHOTOGRAPHS] if package and package.origin else []
    tiles = [
        cv2.resize(read_gray(file), (half, half), interpolation=cv2.INTER_AREA) for file in files if file.is_file()
    ]
    tiles += [dead_leaves(rng, half) for _ in range(len(_PHOTOGRAPHS) - len(tiles))]
    textures = []
    # The first three repeat one tile, as walls and roads do.
    for chosen in [[index] * 4 for index in range(3)] + [rng.permutation(len(tiles))[:4] for _ in range(9)]:
        levels = [np.block([[tiles[chosen[0]], tiles[chosen[1]]], [tiles[chosen[2]], tiles[chosen[3]]]])]
        for _ in range(render.MIP_LEVELS - 1):
            levels.append(cv2.resize(levels[-1], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
        textures.append(np.concatenate([level.ravel() for level in levels]))
    return np.array(textures)


def _yard(rng: np.random.Generator) -> np.ndarray:
    boxes: list[list[float]] = [[-9, -9, -1, 9, 9, 0, 5, 150]]
    for index, side in enumerate((-9, 8)):
        boxes += [[side, -9, 0, side + 1, 9, 7, 3 + index, 130], [-9, side, 0, 9, side + 1, 7, 6 + index, 130]]
    for angle in np.arange(7) * 0.9 + rng.uniform(0, 1):
        x, y, half = 5.5 * np.cos(angle), 5.5 * np.sin(angle), rng.uniform(0.4, 0.8)
        boxes.append([x - half, y - half, 0, x + half, y + half, rng.uniform(1, 3), int(rng.integers(3, 10)), 260])
    return np.array(boxes, float)


def _road(_: np.random.Generator) -> np.ndarray:
    """Gravel underfoot, and brick far away."""
    ground, end = [-50, -300, -1, 400, 300, 0, 11, 90], [220, -300, 0, 221, 300, 45, 0, 10]
    return np.array([ground, end, [-50, 45, 0, 400, 46, 16, 11, 18], [-50, -61, 0, 400, -60, 20, 11, 18]], float)


def _room(rng: np.random.Generator) -> np.ndarray:
    """Seven metres by six, with furniture along the walls."""
    boxes: list[list[float]] = [[-4, -4, -1, 4, 4, 0, 5, 200], [-4, -4, 2.8, 4, 4, 3, 11, 120]]
    for index, (x, y) in enumerate(((-4.5, -4), (3.5, 3))):
        boxes += [[x, -4, 0, x + 1, 4, 3, 3 + index, 150], [-4, y, 0, 4, y + 1, 3, 6 + index, 150]]
    for angle in np.arange(6) * 1.05 + rng.uniform(0, 1):
        x, y, half = 2.9 * np.cos(angle), 2.5 * np.sin(angle), rng.uniform(0.3, 0.5)
        boxes.append([x - half, y - half, 0, x + half, y + half, rng.uniform(0.7, 1.9), int(rng.integers(3, 10)), 300])
    return np.array(boxes, float)


# A lorry ahead, one that overtakes and two that come the other way, and the speed of each along the street in m/s.
_LORRIES = (
    ([9, -1.3, 0, 16, 1.3, 3.4, 4, 110], 10.3),
    ([-4, -6, 0, 10, -3.2, 3.8, 6, 110], 12.0),
    ([50, 3.4, 0, 64, 6, 3.8, 7, 110], -9.0),
    ([110, 3.4, 0, 124, 6, 3.8, 8, 110], -9.0),
)


def _street(_: np.random.Generator) -> np.ndarray:
    ground, end = [-50, -300, -1, 400, 300, 0, 11, 90], [300, -300, 0, 301, 300, 45, 5, 10]
    houses = [[-50, 11, 0, 400, 12, 12, 3, 40], [-50, -13, 0, 400, -12, 12, 8, 40]]
    return np.array([*(box for box, _ in _LORRIES), ground, end, *houses], float)


def _body(position: tuple[float, float, float], yaw: float, pitch: float, roll: float) -> np.ndarray:
    turns = [from_motion(np.array([0, 0, 0, *axis]))[:3, :3] for axis in ((0, 0, yaw), (0, pitch, 0), (roll, 0, 0))]
    return rigid(turns[0] @ turns[1] @ turns[2], np.array(position))


def _tour(t: float) -> np.ndarray:
    position = 2.5 * np.cos(0.6 * t), 2.0 * np.sin(0.6 * t), 1.6 + 0.4 * np.sin(0.9 * t)
    return _body(position, 0.6 * t + 0.9, 0.12 + 0.08 * np.sin(1.3 * t), 0.1 * np.sin(1.7 * t))


def _spin(t: float) -> np.ndarray:
    """Up to 200 degrees a second."""
    return _body((np.sin(t), 0.5 * t, 1.6), 1.5 * t + np.sin(2 * t), 0.1 + 0.2 * np.sin(3 * t), 0.5 * np.sin(2.5 * t))


def _drive(t: float) -> np.ndarray:
    return _body((10 * t, 1.5 * np.sin(0.5 * t), 1.6), 0.075 * np.cos(0.5 * t), 0.01 * np.sin(5 * t), 0)


def _wander(t: float) -> np.ndarray:
    """A hand-held camera that looks all round the room, and never takes the same way twice."""
    position = 1.3 * np.sin(0.31 * t), 1.0 * np.sin(0.43 * t + 1), 1.4 + 0.25 * np.sin(0.71 * t)
    yaw = 0.23 * t + 0.7 * np.sin(0.53 * t) + 0.02 * np.sin(5.1 * t)
    return _body(position, yaw, 0.2 + 0.15 * np.sin(0.83 * t) + 0.01 * np.sin(6.7 * t), 0.08 * np.sin(1.13 * t))


class _Kind(NamedTuple):
    scene: Callable[[np.random.Generator], np.ndarray]
    path: Callable[[float], np.ndarray]
    baseline_m: float
    exposure_s: float = 0.0
    # A structured-light sensor's noise and step in inverse depth, in 1/m.
    depth_noise: float = 0.0
    # Of the scene's first boxes, along x in m/s.
    speeds: tuple[float, ...] = ()


_KINDS = {
    "tour": _Kind(_yard, _tour, 0.15),
    "spin": _Kind(_yard, _spin, 0.15, exposure_s=0.008),
    "road": _Kind(_road, _drive, 0.5),
    "room": _Kind(_room, _wander, 0.1, depth_noise=0.003),
    "traffic": _Kind(_street, _drive, 0.5, speeds=tuple(speed for _, speed in _LORRIES)),
}


@dataclasses.dataclass(frozen=True)
class Flight:
    """A camera on its way through a scene.

    `kind` is `tour` (a walled yard), `spin` (fast turns there, with blur), `road` (distant, repetitive),
    `room` (hand-held, with noisy depth images) or `traffic` (a street among lorries). The frames whose numbers are
    in `blackout` show nothing.
    """

    kind: str = "tour"
    frames: int = 100
    depth_source: str = "right"
    size: tuple[int, int] = (752, 480)
    fps: float = 20.0
    distorted: bool = False
    seed: int = 0
    fisheye: bool = False
    with_imu: bool = False
    blackout: range = range(0)

    @cached_property
    def cameras(self) -> tuple[Camera, Camera]:
        """A distorted pair is not aligned either, as a real one is not."""
        width, height = self.size
        lens = (-0.25, 0.06, 2e-4, -1e-4) if self.distorted else ()
        left = Camera(0.6 * width, 0.6 * width, width / 2 - 3, height / 2 + 2, lens, size=self.size)
        if self.fisheye:  # 160 degrees across the diagonal.
            focal = math.hypot(width, height) / math.radians(160)
            left = dataclasses.replace(left, fx=focal, fy=focal, distortion=(0.003, 0.001), model="equidistant")
        misalignment = np.array([0.002, -0.001, 0.01, -0.015, 0.02]) * self.distorted
        return left, dataclasses.replace(left, pose=from_motion(np.r_[_KINDS[self.kind].baseline_m, misalignment]))

    @cached_property
    def _scene(self) -> tuple[np.ndarray, np.ndarray]:
        pixels = np.dstack(np.meshgrid(*map(np.arange, self.size))).reshape(-1, 2)
        boxes = _KINDS[self.kind].scene(np.random.default_rng(self.seed))
        return np.nan_to_num(self.cameras[0].normalize(pixels)), np.c_[boxes, np.zeros((len(boxes), 3))]

    def _boxes(self, number: float) -> np.ndarray:
        boxes, speeds = self._scene[1].copy(), _KINDS[self.kind].speeds
        boxes[: len(speeds), render.BOX.shift] = np.multiply(speeds, number / self.fps + self.seed)
        return boxes

    def _measured(self, depth: np.ndarray, number: int) -> np.ndarray:
        """Return a depth image as a sensor gives it: in steps of disparity, with noise that neighbours share."""
        step = _KINDS[self.kind].depth_noise
        if not step:
            return depth
        coarse = np.random.default_rng([self.seed, number, 2]).standard_normal((60, 80), np.float32)
        return 1 / (step * np.round(1 / (step * depth) + 0.7 * cv2.resize(coarse, self.size)))

    def pose(self, number: float) -> np.ndarray:
        """Return world_from_camera."""
        return _KINDS[self.kind].path(number / self.fps + self.seed) @ BODY_FROM_OPTICAL

    def stamp_ns(self, number: int) -> int:
        return _FIRST_STAMP_NS + round(number * 1e9 / self.fps)

    def view(self, number: int, side: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return one camera's image, with sensor noise, and its depth in metres."""
        rays, boxes, camera, textures = self._scene[0], self._boxes(number), self.cameras[side], _textures()
        exposure = _KINDS[self.kind].exposure_s * self.fps
        moments = (-0.5, -0.25, 0.25, 0.5, 0) if exposure else (0,)
        light, depth = np.zeros(len(rays), np.float32), np.empty(len(rays), np.float32)

        def expose(start: int, stop: int) -> None:
            for moment in moments:
                pose = self.pose(number + moment * exposure) @ np.reshape(camera.pose, (4, 4))
                render.cast(rays[start:stop], pose, camera.fx, boxes, textures, light[start:stop], depth[start:stop])

        run_ranges(expose, len(rays), 10_000)
        noise = np.random.default_rng([self.seed, number, side]).standard_normal(self.size[::-1], np.float32)
        lit = cv2.GaussianBlur(light.reshape(noise.shape), (3, 3), 0.5) * ((1 - 0.08 * side) / len(moments))
        lit *= number not in self.blackout
        return np.clip(lit + 1.5 * noise + 0.5, 0, 255).astype(np.uint8), depth.reshape(noise.shape)

    def image_sets(self) -> Iterator[ImageSet]:
        for number in range(self.frames):
            image, depth = self.view(number)
            right = self.view(number, 1)[0] if self.depth_source == "right" else None
            cameras = self.cameras[: 1 + (right is not None)]
            measured = self._measured(depth, number) if self.depth_source == "depth" else None
            yield ImageSet(self.stamp_ns(number), image, right, measured, cameras=cameras)

    def imu_log(self) -> ImuLog:
        times, imu = np.arange(-0.1, self.frames / self.fps, 1 / _IMU_HZ), Imu(_IMU_POSE, accel_walk=3e-3)
        exact = exact_readings(lambda time: self.pose(time * self.fps) @ _IMU_POSE, times)
        stamps = _FIRST_STAMP_NS + np.rint(times * 1e9).astype(np.int64)
        return ImuLog(stamps, with_errors(exact, imu, _IMU_HZ, np.random.default_rng([self.seed, 3])), stamps, imu)

    def recording(self) -> Recording:
        """Render every frame once, and hold them."""
        image_sets, truth = (
            list(self.image_sets()),
            Trajectory.of([(self.stamp_ns(n), self.pose(n)) for n in range(self.frames)]),
        )
        name = f"rendered {self.kind}"
        recording = Recording(
            name, "flight", lambda: iter(image_sets), self.frames, self.depth_source, image_sets[0].cameras, truth=truth
        )
        if self.with_imu:
            recording.use_imu(self.imu_log())
        return recording
