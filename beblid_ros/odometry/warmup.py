"""Runs every kernel of the odometry once, so that none compiles on a live frame."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.layouts import FEATURE
from beblid_ros.kernels.odometry.camera_errors import NONE, explain, mend
from beblid_ros.odometry.odometry import Odometry
from beblid_ros.tracking.feature_frame import FeatureFrame


def made_up_features(stamp_ns: int, shift: float = 0.0) -> FeatureFrame:
    """Return the same points each time, from a camera that is `shift` metres to the left."""
    rng, columns = np.random.default_rng(0), np.ones((len(FEATURE), 300), np.float32)
    x, y, z = rng.uniform((-0.5, -0.5, 2), (0.5, 0.5, 5), (300, 3)).T
    x += shift / z
    columns[: FEATURE.size], columns[FEATURE.size] = (400 * x + 300, 400 * y + 300, x, y, z), 31
    return FeatureFrame(stamp_ns, columns, np.arange(300), rng.integers(0, 256, (300, 64), np.uint8), 0, 400.0)


def warm_up_odometry() -> None:
    odometry = Odometry()
    mend(np.ones((3, 1)), NONE, 0.0)
    explain(np.ones((2, 3, 1)), NONE, np.eye(4), (1.0, 1.0), 1)
    # New ids make it search by projection, and a jump by descriptors alone.
    for number, shift in enumerate((0, 0.01, 1)):
        features = made_up_features(number * 10**8, shift)
        odometry.update(features._replace(ids=features.ids + number * len(features.ids)))
