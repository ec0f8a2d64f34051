"""Draws points into a depth image, in which the nearest wins."""

from __future__ import annotations

from numpy import ndarray

from beblid_ros.kernels.jit import kernel


@kernel
def draw_points(pixels: ndarray, depths: ndarray, side: int, out: ndarray) -> None:
    """Each point covers a square of `side` pixels. 0 in `out` is a hole."""
    height, width = out.shape
    for row in range(len(depths)):
        x, y, depth = pixels[row, 0] + 1 - side / 2, pixels[row, 1] + 1 - side / 2, depths[row]
        if depth > 0 and 0 <= x < width and 0 <= y < height:
            for v in range(int(y), min(int(y) + side, height)):
                for u in range(int(x), min(int(x) + side, width)):
                    if out[v, u] == 0 or depth < out[v, u]:
                        out[v, u] = depth
