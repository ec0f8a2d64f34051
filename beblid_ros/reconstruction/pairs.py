"""Which pairs of photographs are worth matching."""

from __future__ import annotations

import itertools
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError, SettingError, suggestion
from beblid_ros.features.matcher import Matcher
from beblid_ros.files import read_text
from beblid_ros.reconstruction.photos import Photo

Pair = tuple[int, int]
METHODS = ("auto", "all", "sequential", "similar")
# Up to so many photographs, `auto` matches all pairs. Beyond, it adds this many of the next ones to the similar.
_MOST_FOR_ALL, _NEXT_ONES = 60, 3
_CLUSTERS, _SAMPLES, _ROUNDS = 64, 20_000, 5
_BLOCK = 256


def _signs(descriptors: np.ndarray) -> np.ndarray:
    return np.unpackbits(descriptors, axis=1).astype(np.float32) * 2 - 1


def _binary(descriptors: np.ndarray) -> np.ndarray:
    return descriptors if descriptors.dtype == np.uint8 else np.packbits(descriptors > 0, axis=1)


def _cluster_sums(descriptors: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the descriptors that are nearest to each centre, and their count."""
    members = np.zeros((len(centres), len(descriptors)), np.float32)
    nearest = Matcher(ratio=1, cross_check=False).match(descriptors, np.packbits(centres > 0, axis=1))
    members[nearest["train"], nearest["query"]] = 1
    return members @ _signs(descriptors), members.sum(1, keepdims=True)


def _signatures(photos: Sequence[Photo]) -> np.ndarray:
    """Return a VLAD vector for each photograph (Jégou et al., 2010), on clusters of the folder's own descriptors."""
    rng, share = np.random.default_rng(0), -(-_SAMPLES // len(photos))
    sample = np.concatenate([rng.permutation(_binary(photo.descriptors))[:share] for photo in photos])
    centres = _signs(rng.permutation(sample)[:_CLUSTERS])
    for _ in range(_ROUNDS):
        sums, counts = _cluster_sums(sample, centres)
        centres = sums / np.maximum(counts, 1)
    signatures = np.empty((len(photos), centres.size), np.float16)
    for row, photo in enumerate(photos):
        sums, counts = _cluster_sums(_binary(photo.descriptors), centres)
        # Each cluster counts the same, so that a repeated texture does not decide (Arandjelović and Zisserman, 2013).
        residuals = sums - counts * centres
        signatures[row] = (residuals / (np.linalg.norm(residuals, axis=1, keepdims=True) + 1e-6)).ravel()
    return signatures


def _similar(photos: Sequence[Photo], neighbours: int) -> Iterable[Pair]:
    signatures = _signatures(photos)
    blocks = [slice(start, start + _BLOCK) for start in range(0, len(photos), _BLOCK)]
    for block in blocks:
        ours = signatures[block].astype(np.float32)
        scores = np.hstack([ours @ signatures[other].astype(np.float32).T for other in blocks])
        for first, row in enumerate(scores, block.start):
            row[first] = -np.inf
            yield from ((first, second) for second in np.argsort(-row, kind="stable")[:neighbours].tolist())


def _sequential(count: int, neighbours: int) -> Iterable[Pair]:
    return (
        (first, second) for first in range(count) for second in range(first + 1, min(first + 1 + neighbours, count))
    )


def read_pairs(path: str, names: Sequence[str]) -> list[tuple[str, str]]:
    """Read two names a line, as COLMAP and hloc do. A name with spaces is quoted, or set apart by a tab or a comma."""
    if not Path(path).is_file():
        raise SettingError(f"pairs is neither a file nor a method: '{path}'. {suggestion(path, METHODS)}")
    known, pairs = set(names), []
    for number, line in enumerate(read_text(path).replace("\\", "/").split("\n"), 1):
        if not (line := line.strip(" \t\r,;")) or line.startswith("#"):
            continue
        readings = [line.split(), *(line.split(mark) for mark in "\t,;")]
        readings += [shlex.split(line)] if line.count('"') in (2, 4) and "'" not in line else []
        cells = [
            [cell.strip(' \t"').removeprefix("./") for cell in reading] for reading in readings if len(reading) == 2
        ]
        if not cells:
            raise FileError(f"{path}, line {number} must hold the names of two photographs")
        first, second = max(cells, key=lambda pair: len(known.intersection(pair)))
        if unknown := [name for name in (first, second) if name not in known]:
            raise FileError(f"{path}, line {number}: the folder has no '{unknown[0]}'. Names are paths within it")
        pairs.append((first, second))
    if not pairs:
        raise FileError(f"{path} lists no pairs")
    return pairs


def choose_pairs(photos: Sequence[Photo], method: str | list[tuple[str, str]], neighbours: int) -> list[Pair]:
    """Take one of `METHODS`, or pairs of names. Return each pair once, in order."""
    count, numbers = len(photos), {photo.name: number for number, photo in enumerate(photos)}
    pairs: Iterable[Pair]
    if isinstance(method, list):
        pairs = ((numbers[first], numbers[second]) for first, second in method if {first, second} <= numbers.keys())
    elif method == "all" or (method == "auto" and count <= _MOST_FOR_ALL):
        pairs = itertools.combinations(range(count), 2)
    elif method == "sequential":
        pairs = _sequential(count, neighbours)
    else:
        pairs = itertools.chain(_similar(photos, neighbours), _sequential(count, _NEXT_ONES * (method == "auto")))
    return sorted({(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]})
