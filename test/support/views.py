"""Views of one wall with exact sub-pixel motion."""

from functools import cache

import cv2
import numpy as np

from support import texture

_CENTRE = np.array([159.5, 119.5])


@cache
def _wall():
    return cv2.GaussianBlur(cv2.resize(texture(640, 480), None, fx=3, fy=3).astype(np.float32), (0, 0), 1.0)


def _linear(turn, zoom):
    cosine, sine = zoom * np.cos(np.radians(turn)), zoom * np.sin(np.radians(turn))
    return np.array([[cosine, -sine], [sine, cosine]])


def seen_at(points, dx=0.0, dy=0.0, turn=0.0, zoom=1.0):
    """Return where points of filmed() are in filmed(dx, dy, turn, zoom)."""
    return (points - _CENTRE) @ _linear(turn, zoom).T + _CENTRE + (dx, dy)


def filmed(dx=0.0, dy=0.0, turn=0.0, zoom=1.0, gain=1.0, offset=0.0, noise=0.0, seed=0):
    """Return a 320x240 view, rendered at three times the size."""
    back = np.linalg.inv(_linear(turn, zoom))
    shift = 3 * (np.array([319.5, 239.5]) - back @ (_CENTRE + (dx, dy))) + 1 - back @ (1, 1)
    large = cv2.warpAffine(_wall(), np.c_[back, shift], (960, 720), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    view = cv2.resize(large, (320, 240), interpolation=cv2.INTER_AREA) * gain + offset
    return np.clip(view + np.random.default_rng(seed).normal(0.5, noise, view.shape), 0, 255).astype(np.uint8)
