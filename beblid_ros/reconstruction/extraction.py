"""The steps from a folder to its matches, in order."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from beblid_ros.errors import BeblidError, FileError
from beblid_ros.features.describer import Describer
from beblid_ros.features.detector import Detector
from beblid_ros.features.matcher import Matcher
from beblid_ros.features.pyramid import Pyramid
from beblid_ros.formats.pictures import SUFFIXES, list_pictures
from beblid_ros.formats.unused import listed
from beblid_ros.reconstruction.pairs import METHODS, choose_pairs, read_pairs
from beblid_ros.reconstruction.photos import Photo
from beblid_ros.reconstruction.refinement import refine
from beblid_ros.reconstruction.three_views import drop_misplaced
from beblid_ros.reconstruction.tracks import drop_contradictions
from beblid_ros.reconstruction.two_views import PairMatches, aligned_links, on_epipolar_lines, verified_matches
from beblid_ros.settings.extract import ExtractSettings
from beblid_ros.settings.front_end import DetectorSettings, MatcherSettings

# Takes the items of a step and what they are called, and yields them as it shows how far the step is.
Progress = Callable[[Sequence[Any], str], Iterable[Any]]
# Pairs are matched in square blocks, so that this many photographs and as many again stay in memory.
_BLOCK = 16
_UNREAD_SUFFIXES = (".heic", ".heif", ".avif", ".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2")


@dataclasses.dataclass
class Extraction:
    """`pairs` are those that have matches, of the `tried`. `notes` are for the user."""

    folder: Path
    photos: list[Photo]
    pairs: list[PairMatches]
    tried: int
    notes: list[str]


def find_photographs(folder: Path, out: Path) -> list[Path]:
    """Subfolders count, except hidden ones and the output's, where COLMAP leaves copies."""
    if not folder.is_dir():
        raise FileError(f"{folder} {'is not a folder' if folder.exists() else 'does not exist'}")
    own = out.resolve() if out.resolve() != folder.resolve() and folder.resolve() in out.resolve().parents else None
    files = [
        file
        for file in list_pictures(folder, recursive=True)
        if own not in (folder.resolve() / file.relative_to(folder)).parents
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]
    if len(files) < 2:
        raise FileError(f"matches need two photographs, and {folder} has {len(files)} ({', '.join(SUFFIXES)})")
    return files


def _read_photos(
    folder: Path, files: Sequence[Path], settings: ExtractSettings, progress: Progress, notes: list[str]
) -> list[Photo]:
    detector, describer, photos = Detector(**settings.values(DetectorSettings)), Describer(settings.weights), []
    for file in progress(files, "photographs"):
        try:
            photos.append(Photo.of(folder, file, detector, describer, settings.max_size))
        except BeblidError as error:
            notes.append(f"left out: {error}")
    if len(photos) < 2:
        raise FileError(f"matches need two photographs, and only {len(photos)} can be read: {notes[-1]}")
    if unread := sorted(file.name for file in folder.rglob("*") if file.suffix.lower() in _UNREAD_SUFFIXES):
        notes.append(f"left out, as their format is not read: {listed(unread)}. Convert them to JPEG")
    return photos


def _groups(count: int, pairs: Sequence[PairMatches]) -> list[list[int]]:
    """Return the connected components of the photographs, the largest first."""
    members = {number: [number] for number in range(count)}
    for pair in pairs:
        smaller, larger = sorted((members[pair.first], members[pair.second]), key=len)
        if smaller is not larger:
            larger += smaller
            members.update(dict.fromkeys(smaller, larger))
    return sorted({id(group): group for group in members.values()}.values(), key=len, reverse=True)


def extract(folder: Path, files: Sequence[Path], settings: ExtractSettings, progress: Progress) -> Extraction:
    names, notes = [file.relative_to(folder).as_posix() for file in files], list[str]()
    method = settings.pairs if settings.pairs in METHODS else read_pairs(settings.pairs, names)
    photos = _read_photos(folder, files, settings, progress, notes)
    wanted = choose_pairs(photos, method, settings.neighbours)
    matcher, pairs = Matcher(**settings.values(MatcherSettings)), []

    @lru_cache(maxsize=2 * _BLOCK)
    def pyramid(number: int) -> Pyramid:
        filled = Pyramid().load(photos[number].image())
        filled.fill(0)
        return filled

    for first, second in progress(sorted(wanted, key=lambda pair: (pair[0] // _BLOCK, pair[1])), "pairs"):
        if len(matches := verified_matches(photos[first], photos[second], matcher)):
            pairs.append(PairMatches(first, second, matches))
            if settings.refine:
                ends = photos[first].keypoints[matches["query"]], photos[second].keypoints[matches["train"]]
                pairs[-1].links = aligned_links(pyramid(first), pyramid(second), *ends)
                pairs[-1].keep(on_epipolar_lines(pairs[-1].links))
    if settings.refine:
        drop_misplaced(photos, pairs)
    drop_contradictions(photos, pairs)
    if settings.refine and pairs:
        refine(photos, pairs)
    pairs = sorted((pair for pair in pairs if len(pair.matches)), key=lambda pair: (pair.first, pair.second))
    if not pairs:
        raise BeblidError(
            f"none of the {len(wanted)} pairs that were tried shows the same scene. Do the views overlap?"
        )
    _, *apart = _groups(len(photos), pairs)
    if apart:
        names = [photos[number].name for number in sorted(number for group in apart for number in group)]
        more = (
            "--pairs all, or more --max-features"
            if len(wanted) < len(photos) * (len(photos) - 1) / 2
            else "more --max-features"
        )
        notes.append(f"{len(names)} photographs have no matches with the largest group: {listed(names)}. Try {more}")
    return Extraction(folder, photos, pairs, len(wanted), notes)
