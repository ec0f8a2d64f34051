"""The inertial filter's arrays. No Numba here.

An error is a small motion of the world: R = Exp(θ) R̂, p = Exp(θ) p̂ + δp, and v likewise. A shift of the world or a
turn about the vertical, which no sensor sees, is then the same vector at every estimate. So the filter cannot learn it.
"""

from __future__ import annotations

from collections import namedtuple

import numpy as np

GRAVITY = 9.81

_Error = namedtuple(
    "_Error", "position rotation velocity gyro_bias accel_bias lever_arm mounting offset readout clones"
)
# Where each part of the error starts. The IMU's own state ends at `lever_arm`. A clone has a position and a rotation.
ERROR = _Error(0, 3, 6, 9, 12, 15, 18, 21, 22, 23)
_Sample = namedtuple("_Sample", "time gyro accel clipped")
# float64: where each part of an IMU sample starts. `clipped` is 1 if it is saturated.
SAMPLE = _Sample(0, 1, 4, 7)

# A track's landmark, as (x, y, 1, inverse depth) in the newest keyframe that it is used with.
POINT_DTYPE = np.dtype(
    [
        ("point", "<f8", (4,)),
        ("track", "<i8"),
        # The inverse depth that holds where parallax says nothing, to what share, and the sigma that is left.
        *((name, "<f8") for name in ("prior", "slack", "sigma")),
        # The mean squared residual for each degree of freedom, in sigmas. NaN with fewer than two measurements.
        ("error", "<f8"),
        # The first keyframe that is not used, the newest that is, and how many of those see it.
        *((name, "<i8") for name in ("until", "anchor", "count")),
    ]
)
