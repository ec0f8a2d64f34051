"""A vehicle that circles among points at 0.6 m/s, and its camera's features."""

import numpy as np

from beblid_ros.formats.messages.tf import BODY_FROM_OPTICAL
from beblid_ros.geometry.poses import from_motion, inverse
from support.point_scene import PointScene

FPS = 20


def stamp_at(number):
    return 10**12 + round(number * 1e9 / FPS)


def base_at(number):
    """It starts at the origin, stays level, and keeps its heading but for a slow swing."""
    angle = number / FPS * 0.75
    return from_motion(np.array([0.8 * np.sin(angle), 0.8 * (1 - np.cos(angle)), 0, 0, 0, 0.2 * np.sin(angle / 2)]))


def features_of(frames, dark=(), mount=lambda number: BODY_FROM_OPTICAL):
    scene = PointScene()
    for number in range(frames):
        records = scene.features(inverse(BODY_FROM_OPTICAL) @ base_at(number) @ mount(number))
        if number in dark:
            scene.ids += len(scene.ids)
        yield records[: 0 if number in dark else None]
