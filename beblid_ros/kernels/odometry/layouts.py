"""The odometry's records. No Numba here.

A camera measures (x / z, y / z, 1 / z). Stereo and structured-light errors are nearly Gaussian in these terms,
and a point at infinity is an ordinary one. A motion is a translation and then a rotation vector.
"""

from __future__ import annotations

from collections import namedtuple
from typing import NamedTuple

import numpy as np

NO_LINK = -1
# Noise is learnt for this many octaves, and features are counted on a grid of this many cells a side.
OCTAVES, GRID = 8, 7

# One measurement. `inverse_depth` is NaN without a depth. `sigma` is 0 where nothing was seen. Otherwise it is
# that of x and y after the symmetric matrix `xx`, `xy`, `yy`, which is the lens's magnification there.
# The skew is its velocity times y: a rolling shutter has displaced it by that times `Sensor.readout`.
_MEASUREMENT = [(name, "<f4") for name in ("x", "y", "inverse_depth", "sigma", "skew_x", "skew_y", "xx", "xy", "yy")]
MEASUREMENT_DTYPE = np.dtype(_MEASUREMENT)
OBSERVATION_DTYPE = np.dtype([*_MEASUREMENT, ("track", "<i8"), ("octave", "<i4"), ("cell", "<i4")])

LANDMARK_DTYPE = np.dtype(
    [
        # Homogeneous, and how an error of one sigma in its depth would change that.
        *((name, "<f8", (4,)) for name in ("point", "depth_axis")),
        ("track", "<i8"),
        # Its descriptor's octave, which the map's landmarks have at this inverse depth.
        *((name, "<f4") for name in ("octave", "inverse_depth")),
        # How much it counts when landmarks disagree, up to 1. Below 0 it has been seen to move, and has no vote.
        ("trust", "<f4"),
        # In the map: how far the pose may have drifted when it was added, in the units of `Uncertainty.drift`.
        ("drift", "<f4"),
        # In the window: how many of its keyframes see it.
        ("keyframes", "<i4"),
        # In the map: the keyframes that added it and last saw it, and how many more may miss it.
        *((name, "<i4") for name in ("added", "seen", "credit")),
        # Whether its depth is known, and whether its track is another than the one that placed it.
        *((name, "?") for name in ("ranged", "refound")),
    ],
    align=True,
)

_Errors = namedtuple("_Errors", "image depth")
# float64: an observation's squared errors in sigmas. Infinite without a link, and for a depth that it lacks.
ERRORS = _Errors(*range(2))
# Their medians: those of chi-squared with two degrees of freedom, and with one.
IMAGE_MEDIAN, DEPTH_MEDIAN = 1.386, 0.455


class Sensor(NamedTuple):
    """What is known of the camera. Inverse depths are in 1/m, and `offset` is added to each measured one.

    `readout` is how many seconds later a row is exposed for each unit of y.
    """

    focal: float
    depth_sigma: float
    offset: float
    usual_inverse_depth: float
    readout: float


class Bounds(NamedTuple):
    """The part of the plane z = 1 that a frame's features cover."""

    left: float
    right: float
    top: float
    bottom: float
