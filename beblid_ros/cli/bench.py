"""beblid bench"""

from __future__ import annotations

import argparse
import itertools
import platform
from pathlib import Path

import cv2
import numba
import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.evaluation.flight import Flight
from beblid_ros.evaluation.speed.benchmark import run_benchmark
from beblid_ros.evaluation.speed.rates import IN_TIME, held_rates
from beblid_ros.features.gray import to_gray
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import list_pictures, read_gray
from beblid_ros.kernels.jit import describe_target
from beblid_ros.tracking.stream import ImageSet

_MOST_FRAMES = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sequence",
        action="append",
        default=[],
        type=Path,
        help="frames to time, in place of rendered ones. May repeat",
    )
    parser.add_argument("--photos", type=Path, help="a folder of images to describe, in place of rendered ones")
    parser.add_argument(
        "--rounds", type=int, default=1, choices=range(1, 101), metavar="N", help="passes over the inputs"
    )
    parser.add_argument(
        "--all", action="store_true", help="also time SIFT, BRISK, FREAK, LATCH, BinBoost and the other peers"
    )


def first_image_sets(path: Path) -> list[ImageSet]:
    image_sets = [
        image_set
        for image_set in itertools.islice(open_recording(path).image_sets(), _MOST_FRAMES)
        if image_set.image is not None
    ]
    if not image_sets:
        raise FileError(f"{path} has no usable frames")
    return [
        ImageSet(image_set.stamp_ns, to_gray(image_set.image), image_set.right, cameras=image_set.cameras)
        for image_set in image_sets
    ]


def first_photographs(folder: Path) -> list[np.ndarray]:
    return [read_gray(path) for path in list_pictures(folder, recursive=True)[:_MOST_FRAMES]]


def run(options: argparse.Namespace) -> None:
    sequences = {path.name: first_image_sets(path) for path in options.sequence} or {
        "rendered": list(Flight(frames=20).image_sets())
    }
    if options.photos:
        photographs = first_photographs(options.photos)
    else:
        photographs = [Flight(seed=seed, size=(800, 640)).view(0)[0] for seed in range(8)]
    if not photographs:
        raise FileError(f"{options.photos} holds no images")
    print(f"{platform.machine()} {describe_target()}, Numba {numba.__version__}, OpenCV {cv2.__version__}. Mean ms.")
    print(f"{'Work':52}{'Ours':>8}  {'Against':38}{'Theirs':>8}{'Ratio':>8}")
    for timing in run_benchmark(sequences, photographs, options.rounds, options.all):
        against = (
            f"{timing.peer:38}{timing.peer_ms:8.2f}{timing.peer_ms / timing.ours_ms:7.1f}x"
            if timing.peer
            else "no peer installed"
        )
        print(f"{timing.work:52}{timing.ours_ms:8.2f}  {against}", flush=True)
    _print_rates(Flight(frames=90, with_imu=True))


def _print_rates(flight: Flight) -> None:
    print("\nOn one thread, with rendered {}x{} images and default settings:".format(*flight.size))
    for mode, mean_ms, held_hz in held_rates(flight):
        print(f"{mode:32}{mean_ms:8.2f} ms a frame, holds {held_hz:4.0f} Hz", flush=True)
    print(f"At that rate {IN_TIME:.0%} of the frames are done in time. A camera's driver and ROS take their own share.")
