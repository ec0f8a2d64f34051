"""beblid weights"""

from __future__ import annotations

import argparse

from beblid_ros.cli.common import print_table
from beblid_ros.errors import BeblidError
from beblid_ros.features.opencv_import import MODELS, create_extractor, recover
from beblid_ros.features.weights import SUFFIX, load_weights, named_weights
from beblid_ros.files import check_output, user_weights_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        nargs="?",
        default="list",
        choices=("list", "import-opencv"),
        help=f"list what is known by name, or recover OpenCV's four models into {user_weights_folder()}".replace(
            "%", "%%"
        ),
    )


def _row(name: str) -> list[str]:
    try:
        weights = load_weights(name)
    except BeblidError as error:
        return [name, "", "", "", str(error)]
    length = len(weights.boxes) if weights.projection is None else weights.projection.shape[1]
    size = f"{length} {'bits' if weights.binary else 'floats'}"
    return [name, size, weights.geometry, f"{weights.fingerprint:08x}", str(named_weights()[name])]


def run(options: argparse.Namespace) -> None:
    if options.action == "list":
        print_table([["Name", "Size", "Geometry", "Fingerprint", "File"], *map(_row, sorted(named_weights()))])
        return
    for name in MODELS:
        path = user_weights_folder() / (name + SUFFIX)
        create_extractor(name)
        check_output(path, overwrite=True)
        recover(name).save(path)
        print(f"Recovered and verified {path}", flush=True)
