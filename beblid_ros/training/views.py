"""Two views of one scene, with a map from the first to the second."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.files import read_text
from beblid_ros.formats.pictures import read_gray

Transfer = Callable[[np.ndarray], np.ndarray]
# Larger photographs are reduced to about a robot camera's size.
_LONGEST_SIDE = 1024


@dataclasses.dataclass(frozen=True)
class ViewPair:
    """`transfer` maps (N, 2) pixels of `first` into `second`, and gives NaN where it cannot."""

    first: np.ndarray
    second: np.ndarray
    transfer: Transfer


def projective(homography: np.ndarray) -> Transfer:
    def transfer(points: np.ndarray) -> np.ndarray:
        mapped = np.c_[points, np.ones(len(points))] @ homography.T
        return mapped[:, :2] / mapped[:, 2:]

    return transfer


def _dense(field: np.ndarray) -> Transfer:
    """Transfer by an (H, W, 2) field of displacements."""

    def transfer(points: np.ndarray) -> np.ndarray:
        x, y = np.clip(np.rint(points), 0, np.array(field.shape[1::-1]) - 1).astype(int).T
        return points + field[y, x]

    return transfer


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def degrade(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Imitate another exposure: defocus, motion blur, response curve, shading, noise, compression."""
    light = image.astype(np.float32) / 255
    if rng.random() < 0.4:
        light = cv2.GaussianBlur(light, (0, 0), 0.4 + 2.2 * rng.random() ** 2)
    if rng.random() < 0.2:
        stroke = np.zeros((15, 15), np.float32)
        reach = _rotation(rng.uniform(0, np.pi))[0] * rng.uniform(1, 5)
        start, end = (tuple(np.rint((7 + sign * reach) * 16).astype(int).tolist()) for sign in (-1, 1))
        cv2.line(stroke, start, end, 1.0, shift=4)
        light = cv2.filter2D(light, -1, stroke / stroke.sum())
    shading = cv2.resize(rng.uniform(0.8, 1.2, (3, 4)).astype(np.float32), image.shape[::-1])
    light = (
        cv2.pow(np.maximum(light, 0), np.exp(rng.uniform(-0.4, 0.4)))
        * shading
        * np.float32(255 * rng.uniform(0.45, 1.25))
    )
    noise = rng.standard_normal(image.shape, np.float32) * np.float32(6 * rng.random() ** 2)
    result = np.clip(light + noise + 0.5, 0, 255).astype(np.uint8)
    if rng.random() < 0.2:
        packed = cv2.imencode(".jpg", result, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(8, 70))])[1]
        return np.asarray(cv2.imdecode(packed, cv2.IMREAD_GRAYSCALE))
    return result


def warped(views: ViewPair, rng: np.random.Generator, max_tilt: float) -> ViewPair:
    """Move the second camera at random, as if the scene were flat, and expose both views anew."""
    height, width = views.second.shape
    tilt, zoom = max_tilt ** rng.random(), np.exp(rng.uniform(-0.5, 0.4))
    linear = _rotation(rng.uniform(0, 2 * np.pi)) @ np.diag([tilt**0.5, tilt**-0.5]) @ _rotation(rng.uniform(0, np.pi))
    homography = np.eye(3)
    homography[:2, :2], homography[2, :2] = zoom * linear, rng.uniform(-0.15, 0.15, 2) / max(width, height)
    homography = homography @ np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, 1]])
    size = (np.array([width, height]) * max(zoom, 0.8)).astype(int)
    homography = np.array([[1, 0, size[0] / 2], [0, 1, size[1] / 2], [0, 0, 1]]) @ homography
    # Interpolation alone would alias where the view shrinks.
    smooth = 0.5 * np.sqrt(max(zoom**-2 - 1, 0))
    source = cv2.GaussianBlur(views.second, (0, 0), smooth) if smooth > 0.2 else views.second
    second = cv2.warpPerspective(
        source, homography, tuple(size.tolist()), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
    )
    first = degrade(views.first, rng) if rng.random() < 0.5 else views.first
    return ViewPair(first, degrade(second, rng), lambda points: projective(homography)(views.transfer(points)))


def photograph(image: np.ndarray) -> ViewPair:
    scale = _LONGEST_SIDE / max(image.shape)
    if scale < 1:
        size = tuple(max(round(side * scale), 1) for side in image.shape[::-1])
        image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return ViewPair(image, image, lambda points: points)


def middlebury(folder: Path) -> ViewPair:
    """Read a third-size Middlebury 2006 scene."""
    disparity = read_gray(folder / "disp1.png").astype(np.float32)
    field = np.dstack([np.where(disparity > 0, -disparity / 3, np.nan), np.zeros_like(disparity)])
    return ViewPair(read_gray(folder / "view1.png"), read_gray(folder / "view5.png"), _dense(field))


def _strecha_camera(picture: Path, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a view's K R^T, for pictures of this width, and its centre."""
    path = picture.with_name(picture.name + ".camera")
    try:
        values = np.array(read_text(path).split(), float)
        scale = width / values[24]
    except (ValueError, IndexError) as error:
        raise FileError(f"{path} is not a camera file of 26 numbers") from error
    resize = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2], [0, 0, 1]])
    return resize @ values[:9].reshape(3, 3) @ values[12:21].reshape(3, 3).T, values[21:24]


def strecha(first_path: Path, second_path: Path) -> ViewPair:
    """Map one calibrated view to another by dense flow, kept where the cameras and the way back agree.

    Flow does not depend on any descriptor, so the pairs are not only those that are easy to match.
    """
    opencv: Any = cv2
    first, second = read_gray(first_path), read_gray(second_path)
    height, width = first.shape
    (points_a, rows_a), (points_b, rows_b) = (
        opencv.SIFT_create(1500).detectAndCompute(i, None) for i in (first, second)
    )
    unknown = ViewPair(first, second, lambda points: np.full(points.shape, np.nan))
    if min(len(points_a), len(points_b)) < 20:
        return unknown
    good = [m for m, n in cv2.BFMatcher().knnMatch(rows_a, rows_b, 2) if m.distance < 0.8 * n.distance]
    ends = np.array([(points_a[m.queryIdx].pt, points_b[m.trainIdx].pt) for m in good]).reshape(-1, 2, 2)
    plane = cv2.findHomography(ends[:, 0], ends[:, 1], cv2.RANSAC, 8.0)[0] if len(good) >= 20 else None
    if plane is None:
        return unknown
    aligned = cv2.warpPerspective(second, plane, (width, height), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP)
    flow = opencv.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    forward, backward = flow.calc(first, aligned, None), flow.calc(aligned, first, None)
    grid = np.dstack(np.meshgrid(np.arange(width), np.arange(height))).astype(np.float32)
    returns = np.linalg.norm(forward + opencv.remap(backward, grid + forward, None, cv2.INTER_LINEAR), axis=2) < 1
    start, end = grid.reshape(-1, 2), projective(plane)((grid + forward).reshape(-1, 2))
    (project_a, centre_a), (project_b, centre_b) = (
        _strecha_camera(first_path, width),
        _strecha_camera(second_path, width),
    )
    lines = np.cross(
        project_b @ (centre_a - centre_b), np.c_[start, np.ones(len(start))] @ (project_b @ np.linalg.inv(project_a)).T
    )
    off_line = np.abs((lines[:, :2] * end).sum(1) + lines[:, 2]) / np.linalg.norm(lines[:, :2], axis=1)
    field = np.where((returns.ravel() & (off_line < 1))[:, None], end - start, np.nan)
    return ViewPair(first, second, _dense(field.reshape(height, width, 2).astype(np.float32)))
