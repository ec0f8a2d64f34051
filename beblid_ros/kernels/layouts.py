"""Every array layout that kernels share with each other or with their callers. No Numba here.

A plain array's columns are named by a tuple of their numbers, as in `levels[level, LEVEL.stride]`, which Numba
compiles away. Arrays of mixed types are records.
"""

from __future__ import annotations

from collections import namedtuple

import numpy as np

_Level = namedtuple("_Level", "offset width height stride")
_Keypoint = namedtuple("_Keypoint", "x y size angle response octave")
_Location = namedtuple("_Location", "x y octave angle")
_Window = namedtuple("_Window", "left right top bottom octave angle")

# int64: where a pyramid level lies in the pyramid's buffer.
LEVEL = _Level(*range(4))
# float32: a keypoint record seen as columns, or only its first four. `octave` holds an int32.
KEYPOINT = _Keypoint(*range(6))
# float32: what a window search knows of a keypoint. A NaN octave matches nothing, and a negative angle is upright.
LOCATION = _Location(*range(4))
# float32: where a window search looks, and for about which octave and angle.
WINDOW = _Window(*range(6))

KEYPOINT_DTYPE = np.dtype([(name, "<i4" if name == "octave" else "<f4") for name in KEYPOINT._fields])
MATCH_DTYPE = np.dtype([("query", "<i4"), ("train", "<i4"), ("distance", "<f4")])
