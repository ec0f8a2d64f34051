"""beblid evaluate"""

from __future__ import annotations

import argparse
import json
from pathlib import Path

from beblid_ros.cli.common import comma_list, print_table, progress_bar
from beblid_ros.errors import require
from beblid_ros.evaluation.descriptors.accuracy import scorer
from beblid_ros.evaluation.descriptors.plots import plot_pattern, plot_roc
from beblid_ros.evaluation.peers import PEERS, contender, installed_peers
from beblid_ros.features.weights import load_weights
from beblid_ros.files import check_output, write_atomically
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, DetectorSettings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", type=Path, help="Oxford or HPatches sequences, the HPatches release, a Brown set, or photographs"
    )
    parser.add_argument(
        "--weights", type=comma_list, default=[DEFAULT_WEIGHTS], help="names or paths, separated by commas"
    )
    parser.add_argument(
        "--compare", type=comma_list, help=f"peers, or `none` (default: those installed of {', '.join(PEERS)})"
    )
    parser.add_argument(
        "--detector",
        default="orb",
        choices=DetectorSettings.declarations()["detector"].choices,
        help="for whole images",
    )
    parser.add_argument("--tasks", type=Path, help="the HPatches benchmark's `tasks` folder, for its published lists")
    parser.add_argument("--out", type=Path, help="a folder for scores.json, roc.png and the first weights' pattern.png")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier scores")


def run(options: argparse.Namespace) -> None:
    peers = installed_peers() if options.compare is None else [name for name in options.compare if name != "none"]
    contenders = [contender(name) for name in dict.fromkeys([*(options.weights or [DEFAULT_WEIGHTS]), *peers])]
    if options.out:
        require("matplotlib", "--out")
        check_output(options.out / "scores.json", options.overwrite)
    score, results = scorer(options.data, options.detector, options.tasks), {}
    with progress_bar(len(contenders), " descriptors") as bar:
        for entry in contenders:
            results[entry.name] = score(entry)
            bar.update()
    scores = {name: result.scores for name, result in results.items()}
    print_table(
        [
            ["In percent", *scores[contenders[0].name]],
            *([name, *(f"{v:.2f}" for v in row.values())] for name, row in scores.items()),
        ]
    )
    if options.out:
        write_atomically(options.out / "scores.json", json.dumps(scores, indent=2) + "\n")
        if curves := {name: result.roc for name, result in results.items() if result.roc}:
            plot_roc(curves, options.out / "roc.png")
        if contenders[0].name not in PEERS:
            plot_pattern(load_weights(contenders[0].name), options.out / "pattern.png")
