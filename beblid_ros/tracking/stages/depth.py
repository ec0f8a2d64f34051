"""The stage that gives keypoints their depths, from a right image or a registered depth image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.kernels.tracking.depth_image import points_at
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.track_table import TrackTable


class Depths(NamedTuple):
    """A row for each keypoint, with NaN for what is not known."""

    points: np.ndarray
    right_pixels: np.ndarray
    right_normalized: np.ndarray


def find_right_pixels(images: Images, table: TrackTable) -> np.ndarray | None:
    """Return where the right image shows each live track, in working pixels."""
    return (
        images.setup.stereo.search(images.left, images.right, table) if images.right and images.setup.stereo else None
    )


def find_depths(
    images: Images,
    keypoints: np.ndarray,
    normalized: np.ndarray,
    right: np.ndarray | None,
    table: TrackTable,
    metres_per_unit: float,
) -> Depths:
    """`keypoints` are in the original pixels, and are the rows that `table` was last advanced to."""
    setup = images.setup
    if right is not None and setup.stereo:
        points, rays = setup.stereo.triangulate(normalized, right, table)
        return Depths(points, setup.right_pixels(rays).astype(np.float32), rays.astype(np.float32))
    right_pixels, right_normalized = np.full((2, len(keypoints), 2), np.nan, np.float32)
    if images.depth is None:
        return Depths(np.full((len(keypoints), 3), np.nan, np.float32), right_pixels, right_normalized)
    whole = images.depth.dtype.kind == "u"
    # One layout for each type, because Numba compiles once for each.
    depth = np.require(images.depth, np.uint16 if whole else np.float32, ["C", "A"]).view()
    depth.flags.writeable = False
    points = points_at(depth, metres_per_unit if whole else 1.0, keypoints, normalized, *setup.shape[::-1])
    return Depths(points, right_pixels, right_normalized)
