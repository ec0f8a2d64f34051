"""Recovers OpenCV's BEBLID and TEBLID tests from the installed build, through its public `compute` alone.

Random patches show where each test's boxes are. Images that give one test any chosen response
then bisect its threshold. Last, fresh images must give OpenCV's own bits.
"""

from __future__ import annotations

from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import BeblidError, MissingDependencyError
from beblid_ros.features.describer import Describer
from beblid_ros.features.weights import Weights

# Family and OpenCV's n_bits constant.
MODELS = {
    "opencv-beblid-256": ("BEBLID", 101),
    "opencv-beblid-512": ("BEBLID", 100),
    "opencv-teblid-256": ("TEBLID", 102),
    "opencv-teblid-512": ("TEBLID", 103),
}
_GRID, _MARGIN = 32, 4
_TILE = _GRID + 2 * _MARGIN
_MAX_SIDE = 21
_PROBES, _PROBES_ACROSS = 40_000, 200
_ZOOM = 16


def create_extractor(name: str, scale_factor: float = 1.0) -> Any:
    family, bits = MODELS[name]
    create = getattr(getattr(cv2, "xfeatures2d", None), f"{family}_create", None)
    if create is None:
        raise MissingDependencyError(
            f"this OpenCV ({cv2.__version__}) has no {family}. In an environment of its own: "
            "pip install opencv-contrib-python-headless"
        )
    return create(scale_factor, bits)


def _probe(extractor: Any, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return random tiles, and the bits of an upright keypoint whose cells are the tile's pixels."""
    side = _PROBES_ACROSS * _TILE
    # Black and white blobs of several sizes, so that large boxes reach large thresholds too.
    strips = []
    for blob in (1, 2, 4, 8):
        noise = rng.integers(0, 256, (side // 4 // blob + 1, side // blob + 1), np.uint8)
        strips.append(
            cv2.resize(noise, (side, side // 4), interpolation=cv2.INTER_LINEAR if blob > 1 else cv2.INTER_NEAREST)
        )
    image = np.where(np.concatenate(strips) > 127, np.uint8(255), np.uint8(0))
    image ^= rng.integers(0, 32, image.shape, np.uint8)
    bits = []
    for top in range(0, side, _TILE):
        row = cv2.copyMakeBorder(image[top : top + _TILE], 16, 16, 16, 16, cv2.BORDER_CONSTANT)
        keypoints = [
            cv2.KeyPoint(16.0 + left + _TILE // 2, 16.0 + _TILE // 2, _GRID, -1) for left in range(0, side, _TILE)
        ]
        bits.append(np.unpackbits(extractor.compute(row, keypoints)[1], axis=1))
    tiles = image.reshape(_PROBES_ACROSS, _TILE, _PROBES_ACROSS, _TILE).swapaxes(1, 2).reshape(_PROBES, _TILE, _TILE)
    return tiles, np.concatenate(bits).T.astype(bool)


def _box_sums(integral: np.ndarray, box: Any) -> np.ndarray:
    """Return a test's difference of sums on an integral whose first two axes are y and x."""
    x1, y1, x2, y2, side = box
    first, second = (
        integral[y + side, x + side] - integral[y, x + side] - integral[y + side, x] + integral[y, x]
        for x, y in ((x1, y1), (x2, y2))
    )
    return first - second


def _candidates(template: np.ndarray) -> list[tuple[int, ...]]:
    """Return the box pairs that look most like a test's linear template, best first."""
    scored = []
    integral = cv2.integral(template.astype(np.float64))
    for side in range(1, _MAX_SIDE + 1, 2):
        sums = integral[side:, side:] - integral[:-side, side:] - integral[side:, :-side] + integral[:-side, :-side]
        order, width = np.argsort(sums, axis=None), sums.shape[1]
        (y1, x1), (y2, x2) = np.divmod(order[:40, None], width), np.divmod(order[-40:], width)
        overlap = np.maximum(side - np.abs(x1 - x2), 0) * np.maximum(side - np.abs(y1 - y2), 0)
        likeness = (sums[y2, x2] - sums[y1, x1]) / np.sqrt(2 * (side * side - overlap) + 1e-9)
        for a, b in zip(*np.unravel_index(np.argsort(-likeness, axis=None)[:12], likeness.shape)):
            scored.append((-likeness[a, b], (int(x1[a, 0]), int(y1[a, 0]), int(x2[b]), int(y2[b]), side)))
    return [box for _, box in sorted(scored)]


def _locate_boxes(extractor: Any) -> np.ndarray:
    """A test's boxes are those whose response sorts the probes' bits perfectly."""
    tiles, bits = _probe(extractor, np.random.default_rng(0))
    pixels = tiles.reshape(_PROBES, -1).astype(np.float32) - np.float32(127.5)
    signs = bits - bits.mean(1, keepdims=True, dtype=np.float32)
    templates = np.linalg.solve((pixels.T @ pixels).astype(np.float64), (signs @ pixels).T.astype(np.float64)).T
    integral = np.zeros((_TILE + 1, _TILE + 1, _PROBES), np.int32)
    integral[1:, 1:] = tiles.transpose(1, 2, 0)
    for axis in (0, 1):
        np.cumsum(integral, axis, out=integral)
    boxes = []
    for number, (template, ones) in enumerate(zip(templates, bits)):
        for box in _candidates(template.reshape(_TILE, _TILE)):
            response = _box_sums(integral, box)
            if ones.any() and not ones.all() and response[ones].max() < response[~ones].min():
                boxes.append(box)
                break
        else:
            raise BeblidError(f"bit {number} of this OpenCV's descriptor is no box test that can be recovered")
    return np.array(boxes, np.int32) - np.array([_MARGIN] * 4 + [0], np.int32)


def _threshold(extractor: Any, number: int, box: np.ndarray) -> float:
    """Bisect on a magnified keypoint, whose large boxes resolve small steps. Returns the shortest decimal that fits."""
    size, side = _TILE * _ZOOM * 3 // 2, (box[4] - 1) * _ZOOM + 1
    corners = (box[:4] + box[4] // 2 - _GRID // 2) * _ZOOM + size // 2 - side // 2
    masks = np.zeros((2, size, size), bool)
    for mask, (x, y) in zip(masks, corners.reshape(2, 2)):
        mask[y : y + side, x : x + side] = True
    own = [np.flatnonzero(masks[0] & ~masks[1]), np.flatnonzero(masks[1] & ~masks[0])]
    keypoints, image = [cv2.KeyPoint(size // 2, size // 2, _GRID * _ZOOM, -1)], np.zeros(size * size, np.uint8)
    low, high = -255 * len(own[1]), 255 * len(own[0])
    while high - low > 1:
        middle = (low + high) // 2
        lit, dark = own[::-1] if middle < 0 else own
        level, extra = divmod(abs(middle), len(lit))
        image[dark], image[lit] = 0, level
        image[lit[:extra]] += 1
        passed = np.unpackbits(extractor.compute(image.reshape(size, size), keypoints)[1])[number]
        low, high = (middle, high) if passed else (low, middle)
    area = np.float32(side * side)
    for decimals in range(8):
        for value in sorted({round(bound / float(area), decimals) for bound in (low, high)}):
            if low <= np.float32(value) * area < high:
                return value
    return low / float(area)


def differing_bits(weights: Weights, image: np.ndarray, keypoints: list[Any], scale_factor: float = 1.0) -> int:
    theirs = create_extractor(weights.name, scale_factor).compute(image, keypoints)[1]
    return int(np.unpackbits(theirs ^ Describer(weights, scale_factor).compute(image, keypoints)).sum())


def recover(name: str) -> Weights:
    extractor = create_extractor(name)
    boxes = _locate_boxes(extractor)
    thresholds = np.array([_threshold(extractor, *test) for test in enumerate(boxes)], np.float32)
    source = {
        "name": f"OpenCV {cv2.__version__}, xfeatures2d",
        "credit": "Suárez, Sfeir, Buenaposada, Baumela. OpenCV's licence applies",
    }
    weights = Weights(
        name, "image", _GRID, 1.0, boxes, thresholds, recipe={"method": "imported"}, training_data=[source]
    )
    rng = np.random.default_rng(1)
    image = cv2.resize(rng.integers(0, 256, (60, 80), np.uint8), (640, 480), interpolation=cv2.INTER_CUBIC)
    keypoints = [cv2.KeyPoint(*row) for row in rng.uniform((0, 0, 20, 0), (640, 480, 120, 360), (8000, 4)).tolist()]
    wrong, total = differing_bits(weights, image, keypoints), len(keypoints) * len(boxes)
    # A build that fuses multiplications and additions rounds a few box centres the other way.
    if wrong > total * 1e-5:
        raise BeblidError(f"{name} was recovered, but {wrong} of {total} bits differ on a fresh image")
    return weights
