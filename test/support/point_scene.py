"""Feature records of a cloud of points, without images: long runs of the odometry in little time."""

import numpy as np

from beblid_ros.formats.messages.clouds import feature_record
from beblid_ros.geometry.poses import from_motion, inverse

FOCAL = 400.0


def turned(yaw, position=(0, 0, 0)):
    return from_motion(np.array([*position, 0, yaw, 0]))


class PointScene:
    """Points on all sides, 2 to 5 m away. A track ends with the chance `turnover` a frame, and creeps until then."""

    def __init__(self, count=1500, turnover=0.05, seed=0):
        self.rng = rng = np.random.default_rng(seed)
        angles, ranges = rng.uniform(0, 2 * np.pi, count), rng.uniform(2, 5, count)
        self.points = ranges[:, None] * np.c_[np.sin(angles), rng.uniform(-0.4, 0.4, count), np.cos(angles)]
        self.descriptors = rng.integers(0, 256, (count, 32), np.uint8)
        self.ids, self.turnover, self._creep = np.arange(count), turnover, np.zeros((count, 2))

    def features(self, pose, zoom=1.0, depth_offset=0.0):
        """`zoom` and `depth_offset` are errors of the calibration."""
        back, rng = inverse(pose), self.rng
        x, y, z = (self.points @ back[:3, :3].T + back[:3, 3]).T
        visible = (np.abs(x) < 0.7 * z) & (np.abs(y) < 0.5 * z)
        ended = ~visible | (rng.random(len(z)) < self.turnover)
        self.ids[ended] += len(z)
        self._creep = np.where(ended[:, None], 0, self._creep + rng.normal(0, 0.03, self._creep.shape))
        rows = np.flatnonzero(visible)
        pixels = (
            zoom * FOCAL * np.c_[x, y][rows] / z[rows, None] + self._creep[rows] + rng.normal(0, 0.1, (len(rows), 2))
        )
        records = np.zeros(len(rows), feature_record("u1", 32))
        (records["u"], records["v"]), (records["xn"], records["yn"]) = pixels.T, pixels.T / FOCAL
        records["z"] = 1 / np.maximum(1 / z[rows] + depth_offset + rng.normal(0, 0.001, len(rows)), 1e-4)
        records["size"], records["id"], records["descriptor"] = 31, self.ids[rows], self.descriptors[rows]
        records["focal"], records["radial"], records["tangential"] = FOCAL, 1, 1
        return records
