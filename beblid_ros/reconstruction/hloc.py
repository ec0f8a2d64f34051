"""The files of hloc, the Hierarchical Localization toolbox: features, matches and the list of pairs."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from beblid_ros.errors import FileError, SettingError, require
from beblid_ros.reconstruction.extraction import Extraction, Progress
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.settings.extract import ExtractSettings


class HlocWriter:
    """It is made before the long work, so that what is missing shows at once."""

    FILES = ("features.h5", "matches.h5", "pairs.txt")

    def __init__(self, settings: ExtractSettings, names: list[str]) -> None:
        self._h5py = require("h5py", "hloc's files")
        if given := [name for name in ("cameras", "calibration") if name in settings.given()]:
            raise SettingError(f"hloc's files hold no cameras, so {given[0]} is for --format colmap only")
        if spaced := [name for name in names if len(name.split()) > 1 or not name.isprintable()]:
            raise FileError(f"hloc's list of pairs cannot hold a name with spaces, such as {spaced[0]!r}. Rename it")

    def write(self, found: Extraction, out: Path, progress: Progress) -> None:
        with tempfile.TemporaryDirectory(prefix=".partial", dir=out) as folder:
            features, matches, pairs = (Path(folder, name) for name in self.FILES)
            with self._h5py.File(features, "w") as file:
                for photo in progress(found.photos, "photographs written"):
                    _write_features(file.create_group(photo.name), photo)
            with self._h5py.File(matches, "w") as file:
                for pair in found.pairs:
                    first, second = found.photos[pair.first], found.photos[pair.second]
                    group = file.create_group("/".join(photo.name.replace("/", "-") for photo in (first, second)))
                    _write_matches(group, first, second, pair.matches)
            lines = (f"{found.photos[pair.first].name} {found.photos[pair.second].name}" for pair in found.pairs)
            pairs.write_text("\n".join(lines), encoding="utf-8")
            for name in self.FILES:
                os.replace(Path(folder, name), out / name)


def _unit_vectors(descriptors: np.ndarray) -> np.ndarray:
    """hloc compares descriptors by their dot product. For signs, that orders them as the Hamming distance does."""
    rows = np.unpackbits(descriptors, axis=1) * np.float32(2) - 1 if descriptors.dtype == np.uint8 else descriptors
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)


def _write_features(group: Any, photo: Photo) -> None:
    group["keypoints"], group["scores"] = photo.pixels(), photo.keypoints["response"]
    group["descriptors"], group["image_size"] = _unit_vectors(photo.descriptors).T.astype(np.float16), photo.size
    group["keypoints"].attrs["uncertainty"] = photo.zoom.mean()


def _write_matches(group: Any, first: Photo, second: Photo, matches: np.ndarray) -> None:
    partners, scores = np.full(len(first.keypoints), -1, np.int32), np.zeros(len(first.keypoints), np.float16)
    ours, theirs = (
        _unit_vectors(first.descriptors[matches["query"]]),
        _unit_vectors(second.descriptors[matches["train"]]),
    )
    partners[matches["query"]], scores[matches["query"]] = matches["train"], ((ours * theirs).sum(1) + 1) / 2
    group["matches0"], group["matching_scores0"] = partners, scores
