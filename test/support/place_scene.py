"""Feature records and odometry of made-up worlds, without images."""

import numpy as np

from beblid_ros.formats.messages.clouds import feature_record
from beblid_ros.geometry.poses import from_motion, inverse, to_motion
from beblid_ros.places.loop_closer import LoopCloser
from beblid_ros.places.odometry_buffer import OdometryBuffer, Reading
from beblid_ros.places.view import view_of

FOCAL, CENTRE, SECOND = 400.0, (320, 240), 10**9


def on_ring(share, radius=10.0):
    """A camera that circles the origin, and looks outwards."""
    angle = 2 * np.pi * share
    return from_motion(np.array([radius * np.sin(angle), 0, radius * np.cos(angle), 0, angle, 0]))


class Ring:
    """Points 3 to 5 m outside `on_ring`. With `twin`, a stretch on the far side is an exact copy of the start."""

    def __init__(self, seed=0, twin=False, count=14_000):
        self.rng = rng = np.random.default_rng(seed)
        angles, ranges = np.sort(rng.uniform(-np.pi / 2, 3 * np.pi / 2, count)), rng.uniform(13, 15, count)
        self.points = np.c_[ranges * np.sin(angles), rng.uniform(-2, 2, count), ranges * np.cos(angles)]
        self.descriptors = rng.integers(0, 256, (count, 32), np.uint8)
        self.strength = rng.random(count)
        if twin:
            copied, kept = np.abs(angles) < 0.4, np.abs(angles - np.pi) >= 0.4
            self.points = np.r_[self.points[kept], self.points[copied] * (-1, 1, -1)]
            self.descriptors, self.strength = (np.r_[v[kept], v[copied]] for v in (self.descriptors, self.strength))

    def features(self, pose, depths=True, calibrated=True):
        back, rng = inverse(pose), self.rng
        x, y, z = (self.points @ back[:3, :3].T + back[:3, 3]).T
        rows = np.flatnonzero((np.abs(x) < 0.78 * z) & (np.abs(y) < 0.58 * z))
        pixels = FOCAL * np.c_[x, y][rows] / z[rows, None] + rng.normal(0, 0.3, (len(rows), 2))
        records = np.zeros(len(rows), feature_record("u1", 32, with_lens=False))
        records["u"], records["v"] = (pixels + CENTRE).T
        records["xn"], records["yn"] = pixels.T / FOCAL if calibrated else (np.nan, np.nan)
        records["z"] = 1 / (1 / z[rows] + rng.normal(0, 0.002, len(rows))) if depths and calibrated else np.nan
        records["size"], records["id"], records["response"], records["model"] = 31, rows, self.strength[rows], 7
        records["descriptor"] = self.descriptors[rows] ^ np.packbits(rng.random((len(rows), 256)) < 0.04, 1)
        return records


def readings(poses, drift=0.0, lost=(), start_ns=SECOND):
    """Odometry at 1 Hz that turns by `drift` radians too much a step, and says so. It stands still while lost."""
    pose = np.eye(4)
    for number, (before, now) in enumerate(zip([poses[0], *poses], poses)):
        motion = to_motion(inverse(before) @ now) + (0, 0, 0, 0, drift * bool(number), 0)
        motion, variance = (0 * motion, 100.0) if number in lost else (motion, 1e-6 + 4 * drift**2)
        pose = pose @ from_motion(motion)
        yield Reading(start_ns + number * SECOND, pose, motion, variance * np.eye(6), number not in lost)


def drive(mapper, world, poses, odometry, blind=(), mount=None, extend=True, closer=None):
    """Return each frame's loops and the base's waypoints, with what turns those into poses."""
    closer, buffer, loops, waypoints = closer or LoopCloser(mapper), OdometryBuffer(), [], []
    for number, pose in enumerate(poses):
        if odometry:
            buffer.add(odometry[number])
        stamp_ns = odometry[number].stamp_ns if odometry else (number + 1) * SECOND
        view = view_of(world.features(pose)[: 0 if number in blind else None], stamp_ns)
        travel = buffer.travel_to(view.stamp_ns)
        loops.append(closer.look(view, travel, np.eye(4) if mount is None else mount, extend))
        waypoints.append(closer.here)
    return loops, waypoints, closer


def worst_error(closer, waypoints, poses):
    errors = [
        inverse(inverse(poses[0]) @ pose) @ closer.trajectory.pose_of(at) for at, pose in zip(waypoints, poses) if at
    ]
    return max(np.linalg.norm(error[:3, 3]) for error in errors)
