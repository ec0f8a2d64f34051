"""Matches between two views of a made-up scene, with known wrong ones."""

import cv2
import numpy as np

FOCAL = 450.0
# A turn in radians and a shift in metres, for a scene 2 to 12 m away.
MOTIONS = {
    "still": ((0, 0, 0), (0, 0, 0)),
    "rotation": ((0.02, 0.05, 0.1), (0, 0, 0)),
    "plane": ((0.02, -0.03, 0.02), (0.3, 0.1, 0.2)),
    "forward": ((0, 0.005, 0), (0, 0, -0.6)),
    "sideways": ((0.01, -0.02, 0.03), (0.3, 0.05, 0.05)),
    "creeping": ((0.01, 0.01, 0), (0.01, 0.03, 0.01)),
    "mostly_far": ((0, 0.02, 0.01), (0.1, -0.2, 0.1)),
}
DEGENERATE = ("still", "rotation", "plane")


def matches(motion, seed, count=600, wrong=0.1, noise=0.2, reach=60):
    """Return now, then and which are right. Wrong ones are 10 to `reach` px off. The motion varies with the seed."""
    rng = np.random.default_rng(seed)
    then = rng.uniform((-370, -240), (370, 240), (count, 2))
    depths = 1 / rng.uniform(1 / 12, 1 / 2, count)
    if motion == "plane":
        depths = 5 / (1 + then @ (0.001, 0.0005))
    if motion == "mostly_far":
        depths[rng.random(count) < 0.9] = 1e4
    turn, shift = (np.array(part, float) * rng.uniform(0.8, 1.2, 3) for part in MOTIONS[motion])
    points = np.c_[then / FOCAL, np.ones(count)] * depths[:, None] @ cv2.Rodrigues(turn)[0].T + shift
    now = FOCAL * points[:, :2] / points[:, 2:]
    right, angles = rng.permutation(count) >= wrong * count, rng.uniform(0, 2 * np.pi, count)
    now += np.c_[np.cos(angles), np.sin(angles)] * (rng.uniform(10, reach, count) * ~right)[:, None]
    return now + rng.normal(0, noise, now.shape), then + rng.normal(0, noise, now.shape), right
