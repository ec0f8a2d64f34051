"""A ray caster for scenes of textured, axis-aligned boxes. It gives exact depths for the demo and the tests."""

from __future__ import annotations

import math
from collections import namedtuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel

TEXTURE_SIDE = 1024
MIP_LEVELS = 9
_Box = namedtuple("_Box", "low high texture density shift")
# float64: a box's corners, its texture and texels per metre, and how far it has moved. Places take three columns.
BOX = _Box(0, 3, 6, 7, 8)


@inline
def _texel(textures: ndarray, texture: int, level: int, u: float, v: float) -> float:
    """Sample a repeating texture. Its levels lie one after the other, each a quarter of the last."""
    side = TEXTURE_SIDE >> level
    start = (TEXTURE_SIDE * TEXTURE_SIDE - side * side) * 4 // 3
    x, y = u / (1 << level) - 0.5, v / (1 << level) - 0.5
    left, top = math.floor(x), math.floor(y)
    value = 0.0
    for dy in range(2):
        for dx in range(2):
            at = start + ((top + dy) & (side - 1)) * side + ((left + dx) & (side - 1))
            value += textures[texture, at] * (1 - abs(x - left - dx)) * (1 - abs(y - top - dy))
    return value


@kernel
def cast(
    rays: ndarray, pose: ndarray, focal: float, boxes: ndarray, textures: ndarray, light: ndarray, depth: ndarray
) -> None:
    """Add each pixel's brightness to `light`, and set its `depth`, which is infinite for the sky.

    `rays` is (N, 2) on z = 1. `boxes` has `BOX` rows.
    """
    for pixel in range(len(rays)):
        x, y = rays[pixel, 0], rays[pixel, 1]
        ray = (
            pose[0, 0] * x + pose[0, 1] * y + pose[0, 2],
            pose[1, 0] * x + pose[1, 1] * y + pose[1, 2],
            pose[2, 0] * x + pose[2, 1] * y + pose[2, 2],
        )
        inverse = 1 / ray[0], 1 / ray[1], 1 / ray[2]
        nearest, hit, face = np.inf, -1, 0
        for box in range(len(boxes)):
            enter, leave, axis = 0.0, nearest, -1
            for k in range(3):
                eye = pose[k, 3] - boxes[box, BOX.shift + k]
                a, b = (boxes[box, BOX.low + k] - eye) * inverse[k], (boxes[box, BOX.high + k] - eye) * inverse[k]
                axis = k if min(a, b) > enter else axis
                enter, leave = max(enter, min(a, b)), min(leave, max(a, b))
            if enter < leave and axis >= 0:
                nearest, hit, face = enter, box, axis
        depth[pixel] = nearest
        if hit < 0:
            light[pixel] += 215
            continue
        across, up, density = 1 if face == 0 else 0, 1 if face == 2 else 2, boxes[hit, BOX.density]
        u = (pose[across, 3] - boxes[hit, BOX.shift + across] + nearest * ray[across]) * density
        v = -(pose[up, 3] - boxes[hit, BOX.shift + up] + nearest * ray[up]) * density
        footprint = nearest * density / focal / max(abs(ray[face]), 0.02) ** 0.7
        blur = min(max(math.log(footprint) / math.log(2), 0.0), MIP_LEVELS - 1.001)
        level, texture = np.int64(blur), (np.int64(boxes[hit, BOX.texture]) + face) % len(textures)
        fine, coarse = _texel(textures, texture, level, u, v), _texel(textures, texture, level + 1, u, v)
        light[pixel] += (fine + (coarse - fine) * (blur - level)) * (0.8 + 0.1 * face)
