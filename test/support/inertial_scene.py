"""A camera with an IMU among points, without images."""

import dataclasses
from functools import cache, cached_property

import numpy as np

from beblid_ros import Imu
from beblid_ros.evaluation.simulated_imu import exact_readings, with_errors
from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, inverse
from beblid_ros.inertial.odometry import InertialOdometry
from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.tracking.feature_frame import FeatureFrame

FOCAL, FPS, IMU_HZ, EPOCH_NS = 400.0, 20, 200, 10**18
IMU_IN_CAMERA = inverse(BODY_FROM_OPTICAL) @ from_motion(np.array([-0.05, 0.03, 0.01, 0.2, -0.1, 0.3]))


def ramp(t, start, seconds=2.0):
    """A clock that stands still until `start`, and then smoothly takes up its pace."""
    x = min(max((t - start) / seconds, 0), 1)
    return seconds * (x**3 - x**4 / 2) + max(t - start - seconds, 0)


def swing(t, way=1.0, turn=1.0):
    position = way * np.array([0.5, 0.6, 0.25]) * np.sin(np.array([1.1, 0.9, 1.7]) * t + (0, 1, 2))
    angles = turn * np.array([0.2, 0.15, 0.6]) * np.sin(np.array([1.9, 1.4, 0.7]) * t + (1, 0, 2))
    return from_motion(np.r_[position, angles]) @ BODY_FROM_OPTICAL


PATHS = {
    "swing": swing,
    "rest": lambda t: swing(0),
    "take_off": lambda t: swing(ramp(t, 3)),
    "stop": lambda t: swing(t - ramp(t, 5) + ramp(t, 25)),
    "hover": lambda t: swing(t, 0.02 + 0.98 * (1 - np.tanh(t - 5)) / 2, 0.1),
    "turn": lambda t: swing(t, 0),
    "cruise": lambda t: from_motion(np.array([0, 0.3 * t - 1, 0, 0, 0, 0])) @ BODY_FROM_OPTICAL,
}


@cache
def _readings(path, seconds):
    times = np.arange(-0.3, seconds + 0.3, 1 / IMU_HZ)
    return times, exact_readings(lambda t: PATHS[path](t) @ IMU_IN_CAMERA, times)


@dataclasses.dataclass
class Run:
    """Change `samples`, whose rows have seconds and six readings, before asking for `estimates`.

    The points are 2 to 5 times `size` away. `readout` is in seconds for each unit of y.
    """

    path: str = "swing"
    seconds: float = 8.0
    depths: bool = False
    imu: Imu = dataclasses.field(default_factory=lambda: Imu(IMU_IN_CAMERA))
    seed: int = 0
    size: float = 1.0
    pixel_sigma: float = 0.2
    readout: float = 0.0
    blind: tuple[float, float] = (0, 0)
    frozen: tuple[float, float] = (0, 0)
    clock_ns: int = 0

    def __post_init__(self):
        self.rng, (times, exact) = np.random.default_rng(self.seed), _readings(self.path, self.seconds)
        self.samples = np.c_[times, with_errors(exact, Imu(), IMU_HZ, self.rng)]
        self.odometry, self._causes = InertialOdometry(self.imu), set()
        self.times = np.arange(0, self.seconds, 1 / FPS)
        self.truth = np.array([PATHS[self.path](t) for t in self.times])

    def frames(self):
        rng, count = np.random.default_rng([self.seed, 1]), 900
        angles, ranges = rng.uniform(0, 2 * np.pi, count), self.size * rng.uniform(2, 5, count)
        points = np.c_[
            ranges[:, None] * np.c_[np.sin(angles), np.cos(angles), rng.uniform(-0.6, 0.6, count)], np.ones(count)
        ]
        descriptors, ids, next_id = rng.integers(0, 256, (count, 32), np.uint8), np.arange(count), count
        frame = None
        for time, pose in zip(self.times, self.truth):
            stamp_ns, (x, y, z, _) = EPOCH_NS + round(time * 1e9), inverse(pose) @ points.T
            if self.frozen[0] <= time < self.frozen[1]:
                yield frame._replace(stamp_ns=stamp_ns)
                continue
            visible = (np.abs(x) < 0.8 * z) & (np.abs(y) < 0.5 * z) & (not self.blind[0] <= time < self.blind[1])
            ended = ~visible | (rng.random(count) < 0.02)
            ids[ended], next_id = next_id + np.arange(ended.sum()), next_id + ended.sum()
            rows = np.flatnonzero(visible)[np.argsort(ids[visible])]
            rays = np.array([x, y])[:, rows] / z[rows]
            if self.readout:
                later = inverse(PATHS[self.path](time + 1e-3)) @ points[rows].T
                rays += (later[:2] / later[2] - rays) / 1e-3 * self.readout * rays[1]
            rays += rng.normal(0, self.pixel_sigma / FOCAL, rays.shape)
            depths = 1 / np.maximum(1 / z[rows] + rng.normal(0, 0.002, len(rows)), 1e-4)
            columns = np.ones((len(FEATURE), len(rows)), np.float32)
            columns[: FEATURE.z], columns[FEATURE.size] = np.r_[FOCAL * rays + 320, rays], 31
            columns[FEATURE.z] = depths if self.depths else np.nan
            yield (frame := FeatureFrame(stamp_ns, columns, ids[rows], descriptors[rows], 0, FOCAL))

    def play(self):
        """Yield each frame's estimate. The samples go in their own order, up to the frame's time."""
        due = np.maximum.accumulate(self.samples[:, 0]).searchsorted(self.times + 0.006)
        for frame, start, end in zip(self.frames(), [0, *due], due):
            for time, *reading in self.samples[start:end].tolist():
                self.odometry.add_imu(EPOCH_NS + self.clock_ns + round(time * 1e9), reading[:3], reading[3:])
            yield self.odometry.update(frame)
            self._causes |= {finding.cause for finding in self.odometry.findings}

    @cached_property
    def estimates(self):
        return list(self.play())

    @property
    def causes(self):
        return self.estimates and self._causes

    @cached_property
    def tracked(self):
        return np.array([estimate.tracking for estimate in self.estimates])

    @property
    def first_s(self):
        return self.times[self.tracked.argmax()] if self.tracked.any() else np.inf

    @property
    def never_lost(self):
        return self.tracked[self.tracked.argmax() :].all()

    @cached_property
    def poses(self):
        return np.array([estimate.pose for estimate in self.estimates])

    @property
    def tilts(self):
        """In degrees, of the tracked frames."""
        return np.degrees(np.arccos((self.poses[:, 2, :3] * self.truth[:, 2, :3]).sum(1).clip(-1, 1)))[self.tracked]

    @property
    def ate(self):
        ours, true = (
            poses[self.tracked, :3, 3] - poses[self.tracked, :3, 3].mean(0) for poses in (self.poses, self.truth)
        )
        left, _, right = np.linalg.svd(true.T @ ours)
        return np.sqrt(((ours @ (left @ right).T - true) ** 2).sum(1).mean())
