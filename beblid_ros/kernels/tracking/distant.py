"""Aligns the patches of matches between two distant views, which differ by any turn, zoom and slant."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel
from beblid_ros.kernels.layouts import PATCH_BYTES, PyramidBuffers
from beblid_ros.kernels.memory import empty
from beblid_ros.kernels.pyramid import LEVEL_SCALES
from beblid_ros.kernels.tracking.alignment import JOB_DTYPE, align, begin, workspace
from beblid_ros.kernels.tracking.cutting import Warp, cut, extent, holds_patch, read_warp, write_warp

LINK_DTYPE = np.dtype(
    [
        # The patch's centre and level in the first image, and where it is looked for in the second.
        *((name, "<f4") for name in ("first_x", "first_y", "x", "y")),
        *((name, "<i4") for name in ("first_level", "level")),
        # Takes an offset in the second image's pixels to one in the first's, row by row.
        ("affine", "<f4", (4,)),
        # As a job's, with the variance in the second image's pixels.
        *((name, "<f4") for name in ("misfit", "variance")),
    ]
)
_CHUNK = 64


@inline
def _append_warp(affine: ndarray, rest: Warp) -> None:
    """Take the map by which a patch was cut, and the warp that aligning it then found."""
    for row in (0, 2):
        x, y = affine[row], affine[row + 1]
        affine[row], affine[row + 1] = x * (1 + rest.xx) + y * rest.yx, x * rest.xy + y * (1 + rest.yy)


@kernel
def align_links(first: PyramidBuffers, second: PyramidBuffers, links: ndarray, rounds: int, most_misfit: float) -> None:
    """Improve each link's position and affine map. Its patch is cut anew in each round, as that map has become."""
    work, patches = workspace(most_misfit), empty(_CHUNK * PATCH_BYTES, np.uint8)
    jobs, rows, is_warped = empty(_CHUNK, JOB_DTYPE), empty(_CHUNK, np.int64), empty(_CHUNK, np.bool_)
    for start in range(0, len(links), _CHUNK):
        for attempt in range(rounds):
            count = 0
            for row in range(start, min(start + _CHUNK, len(links))):
                link = links[row]
                level, first_level = np.int64(link.level), np.int64(link.first_level)
                has_failed, link.misfit, link.variance = attempt > 0 and link.misfit >= 1, 1, np.inf
                if has_failed or not (holds_patch(first.levels, first_level) and holds_patch(second.levels, level)):
                    continue
                a, zoom = link.affine, LEVEL_SCALES[level] / LEVEL_SCALES[first_level]
                warp = Warp(a[0] * zoom - 1, a[1] * zoom, a[2] * zoom, a[3] * zoom - 1)
                x, y, at = np.float64(link.first_x), np.float64(link.first_y), count * PATCH_BYTES
                patch = cut(first, first_level, x, y, warp, np.bool_(True), patches, at, work.scratch)
                begin(jobs[count], at, level, patch, np.complex128(complex(link.x, link.y)))
                jobs[count].owner, rows[count], is_warped[count] = row, count, extent(patch.warp) != extent(warp)
                count += 1
            align(second, patches, jobs, rows[:count], np.bool_(True), work)
            for number in range(count):
                job = jobs[number]
                if job.misfit < 1:
                    link = links[job.owner]
                    if not is_warped[number]:
                        zoom = LEVEL_SCALES[link.first_level] / LEVEL_SCALES[link.level]
                        write_warp(link.affine, Warp(zoom, 0.0, 0.0, zoom))
                    _append_warp(link.affine, read_warp(job.warp))
                    link.x, link.y, link.misfit = job.x, job.y, job.misfit
                    link.variance = job.variance * LEVEL_SCALES[link.level] ** 2
