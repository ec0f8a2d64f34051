"""Every array layout that kernels share with each other or with their callers. No Numba here.

A plain array's columns are named by a tuple of their numbers, as in `levels[level, LEVEL.stride]`, which Numba
compiles away. Arrays of mixed types are records.
"""

from __future__ import annotations

from collections import namedtuple
from typing import NamedTuple

import numpy as np

_Level = namedtuple("_Level", "offset width height stride")
_Keypoint = namedtuple("_Keypoint", "x y size angle response octave")
_Location = namedtuple("_Location", "x y octave angle")
_Feature = namedtuple("_Feature", "u v xn yn z size angle response radial tangential")
_Answer = namedtuple("_Answer", "x y shear")
_Window = namedtuple("_Window", "left right top bottom octave angle")

# int64: where a pyramid level lies in the pyramid's buffer.
LEVEL = _Level(*range(4))
# float32: a keypoint record seen as columns, or only its first four. `octave` holds an int32.
KEYPOINT = _Keypoint(*range(6))
# float32: what a window search knows of a keypoint. A NaN octave matches nothing, and a negative angle is upright.
LOCATION = _Location(*range(4))
# float32: where a window search looks, and for about which octave and angle.
WINDOW = _Window(*range(6))
# float32: a row's pixel in the right image, and the shear of its patch there. NaN if it was not found.
ANSWER = _Answer(*range(3))
# float32, a row each: the fields of `features` that the estimators read.
FEATURE = _Feature(*range(10))


class PyramidBuffers(NamedTuple):
    """All levels in one flat array of bytes, and a `LEVEL` row for each."""

    pixels: np.ndarray
    levels: np.ndarray


class Among(NamedTuple):
    """What new keypoints keep away from: `tracked` ones, and the cells of the image where `failures` count many."""

    tracked: np.ndarray
    failures: np.ndarray


# A keypoint's size at octave 0, as in ORB.
KEYPOINT_SIZE = 31.0
KEYPOINT_DTYPE = np.dtype([(name, "<i4" if name == "octave" else "<f4") for name in KEYPOINT._fields])
MATCH_DTYPE = np.dtype([("query", "<i4"), ("train", "<i4"), ("distance", "<f4")])

# A track's stored patch: its side, and the bytes that it takes, in whole vectors.
PATCH_SIDE, PATCH_BYTES = 18, 352
# A row that continues no track, and the `missed` of a slot that holds none.
NO_TRACK, FREE = -1, -1
TRACK_DTYPE = np.dtype(
    [
        ("id", "<i8"),
        # How its surface has deformed since the patch was cut, and how it does in a frame, beyond the view's turn.
        *((name, "<f4", (4,)) for name in ("warp", "warp_rate")),
        # Its keypoint in the last frame, or where that would have been.
        *KEYPOINT_DTYPE.descr,
        # Frames in which it was seen before the last, frames since it was seen, and its row then.
        *((name, "<i4") for name in ("age", "missed", "row")),
        # The move into this frame: as well as it is known, and as its last move and the view's foretell.
        *((name, "<f4") for name in ("flow_x", "flow_y", "expected_x", "expected_y")),
        # The patch's level, and how far the keypoint lies from the patch's centre there.
        ("level", "<i4"),
        *((name, "<f4") for name in ("offset_x", "offset_y")),
        # How badly the patch fitted last and when it was new, and a running guess of the track's error in pixels.
        *((name, "<f4") for name in ("misfit", "first_misfit", "doubt")),
        # Between a stereo pair's rectified images, in pixels or NaN, and the shear of its patch between the two.
        *((name, "<f4") for name in ("disparity", "shear")),
        # Whether it has been looked for in this frame, whether it was found, and whether it needs a new patch.
        *((name, "?") for name in ("tried", "found", "stale")),
    ],
    align=True,
)
