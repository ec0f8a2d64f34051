"""beblid map"""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path

import cv2
import numpy as np

from beblid_ros.cli.common import print_table
from beblid_ros.errors import InputError, MissingDependencyError
from beblid_ros.files import check_output, write_atomically
from beblid_ros.formats.g2o import g2o_text
from beblid_ros.formats.ply import ply_bytes
from beblid_ros.formats.trajectories import tum_row
from beblid_ros.places.audit import Auditor
from beblid_ros.places.contents import PlaceMap, joined_landmarks, joined_poses
from beblid_ros.places.map_file import load_map
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.top_view import draw_top_view

_FILES = ("map.png", "poses.tum", "landmarks.ply", "graph.g2o")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="a map that place_node or Places saved. It is only read")
    parser.add_argument("--out", type=Path, metavar="FOLDER", help=f"write {', '.join(_FILES)} there")
    parser.add_argument("--overwrite", action="store_true", help="replace those files if they exist")


def _facts(path: Path, content: PlaceMap, poses: np.ndarray, landmarks: np.ndarray) -> list[tuple[str, str]]:
    places, graph, min_age_s, source = content
    facts = [("File", f"{path}, version {source and source.version}, {path.stat().st_size / 1e6:.2f} MB")]
    if not len(places):
        return [*facts, ("Places", "0")]
    stamps, seen = [head.stamp_ns / 1e9 for head in places.heads], int(graph.table["seen"].sum())
    extent = np.ptp(poses[:, :3, 3], axis=0)
    return [
        *facts,
        ("Places", f"{len(places)}, of which {len(poses)} are joined to the origin"),
        ("Components", str(len(set(graph.components)))),
        ("Edges", f"{len(graph.table) - seen} from odometry, {seen} from images"),
        ("Landmarks", str(len(landmarks))),
        ("Extent", " x ".join(f"{metres:.1f}" for metres in extent) + " m"),
        ("Level", "yes, by an IMU" if graph.ups else "not measured"),
        ("Stamps", f"{min(stamps):.3f} to {max(stamps):.3f} s"),
        ("Descriptors", str(places.model)),
        ("min_age_s", f"{min_age_s:g}"),
    ]


def run(options: argparse.Namespace) -> None:
    content = load_map(options.file)
    for name in _FILES if options.out else ():
        check_output(options.out / name, options.overwrite)
    if len(content.graph.table):
        # The file may have edges that its poses do not show yet.
        with contextlib.suppress(MissingDependencyError):
            Auditor(content.graph).solve(Optimiser())
    (stamps, poses), landmarks = joined_poses(content), joined_landmarks(content)
    print_table(_facts(options.file, content, poses, landmarks))
    if not options.out:
        print(f"With --out FOLDER, this writes {', '.join(_FILES)}")
        return
    if not len(poses):
        raise InputError(f"{options.file} has no places, so there is nothing to draw or export")
    picture = cv2.imencode(".png", draw_top_view(content, landmarks))[1].tobytes()
    rows = "".join(tum_row(*row) + "\n" for row in sorted(zip(stamps.tolist(), poses), key=lambda row: row[0]))
    for name, data in zip(_FILES, (picture, rows, ply_bytes(landmarks), g2o_text(content.graph))):
        write_atomically(options.out / name, data)  # type: ignore[arg-type]
        print(f"Wrote {options.out / name}")
