"""The stage that gives keypoints their depths, from a right image or a registered depth image."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.features.keypoints import filled
from beblid_ros.kernels.tracking.depth_image import points_at
from beblid_ros.tracking.stages.images import Images
from beblid_ros.tracking.stages.stereo import Search
from beblid_ros.tracking.track_table import Rows, TrackTable


class Depths(NamedTuple):
    """A row for each keypoint, with NaN for what is not known."""

    points: np.ndarray
    right_pixels: np.ndarray
    right_normalized: np.ndarray


def start_stereo(images: Images, table: TrackTable, rows: Rows, earlier: Search | None = None) -> Search | None:
    stereo = images.setup.stereo
    return stereo.start(images.left, images.right, table, rows, earlier) if images.right and stereo else None


def find_depths(
    images: Images,
    keypoints: np.ndarray,
    normalized: np.ndarray,
    right: Search | None,
    table: TrackTable,
    metres_per_unit: float,
) -> Depths:
    """`keypoints` are in the original pixels, and are the rows that `table` was last advanced to."""
    setup = images.setup
    if right is not None and setup.stereo:
        points, rays = setup.stereo.triangulate(normalized, right, table)
        return Depths(points, setup.right_pixels(rays).astype(np.float32), rays.astype(np.float32))
    right_pixels, right_normalized = filled((2, len(keypoints), 2), np.nan, np.float32)
    if images.depth is None:
        return Depths(filled((len(keypoints), 3), np.nan, np.float32), right_pixels, right_normalized)
    whole = images.depth.dtype.kind == "u"
    # One layout for each type, because Numba compiles once for each.
    depth = np.ascontiguousarray(images.depth, np.uint16 if whole else np.float32)
    depth = depth.view() if depth.flags.aligned else depth.copy()
    depth.setflags(write=False)
    points = points_at(depth, metres_per_unit if whole else 1.0, keypoints, normalized, *setup.shape[::-1])
    return Depths(points, right_pixels, right_normalized)
