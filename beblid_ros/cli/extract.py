"""beblid extract"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from beblid_ros.cli.common import add_settings, given_settings, progress_bar
from beblid_ros.files import check_output
from beblid_ros.reconstruction.colmap import ColmapWriter
from beblid_ros.reconstruction.extraction import extract, find_photographs
from beblid_ros.reconstruction.hloc import HlocWriter
from beblid_ros.settings.extract import ExtractSettings
from beblid_ros.threads import set_threads

_WRITERS: dict[str, type[ColmapWriter | HlocWriter]] = {"colmap": ColmapWriter, "hloc": HlocWriter}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="of photographs, which may lie in subfolders")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--format", choices=_WRITERS, default="colmap", help="what to write (default: %(default)s)")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    parser.add_argument("--threads", type=int, default=0, help="threads (default: one for each core, up to 4)")
    add_settings(parser, ExtractSettings)


def _progress(items: Sequence[Any], unit: str) -> Iterator[Any]:
    with progress_bar(len(items), f" {unit}") as bar:
        for item in items:
            yield item
            bar.update()


def run(options: argparse.Namespace) -> None:
    settings, folder, out = ExtractSettings.parse(given_settings(options, ExtractSettings)), options.folder, options.out
    set_threads(options.threads)
    files = find_photographs(folder, out)
    writer = _WRITERS[options.format](settings, [file.relative_to(folder).as_posix() for file in files])
    for name in writer.FILES:
        check_output(out / name, options.overwrite)
    found = extract(folder, files, settings, _progress)
    writer.write(found, out, _progress)
    keypoints, matches = sum(len(p.keypoints) for p in found.photos), sum(len(p.matches) for p in found.pairs)
    print(
        f"{len(found.photos)} photographs have {keypoints} keypoints. "
        f"{len(found.pairs)} of the {found.tried} pairs that were tried have {matches} verified matches."
    )
    print(
        *(f"Note: {note}" for note in found.notes), f"Wrote {', '.join(str(out / n) for n in writer.FILES)}", sep="\n"
    )
