"""Each track's place in a reference frame, by which it is judged to stand or to move."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import kernel

# A slot's track in the reference frame, with its pixel and its inverse depth or NaN.
REFERENCE_DTYPE = np.dtype([("id", "<i8"), *((name, "<f4") for name in ("x", "y", "inverse_depth"))], align=True)


@kernel
def refer(tracks: ndarray, slots: ndarray, points: ndarray, right_pixels: ndarray, reference: ndarray) -> None:
    """Make the frame that the tracks were last advanced to the reference."""
    for slot in range(len(reference)):
        reference[slot].id = -1
    for row in range(len(slots)):
        track, then, depth = tracks[slots[row]], reference[slots[row]], points[row, 2]
        # A stereo match without a depth is far away.
        then.id, then.x, then.y = track.id, track.x, track.y
        then.inverse_depth = 1 / depth if depth == depth else 0 * right_pixels[row, 0]


@kernel
def count_ways(
    tracks: ndarray, slots: ndarray, keypoints: ndarray, reference: ndarray, still: float, moved: float
) -> tuple[int, int, int]:
    """Return how many of these rows were in the reference, are within `still` pixels of there, and beyond `moved`."""
    old = standing = moving = 0
    for row in range(len(slots)):
        then, keypoint = reference[slots[row]], keypoints[row]
        if then.id == tracks[slots[row]].id:
            square = (keypoint.x - then.x) ** 2 + (keypoint.y - then.y) ** 2
            old, standing, moving = old + 1, standing + (square < still**2), moving + (square > moved**2)
    return old, standing, moving
