"""beblid replay"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path
from typing import Any

from beblid_ros.cli.common import add_settings, assignments, comma_list, given_settings, print_table, progress_bar
from beblid_ros.errors import BeblidError
from beblid_ros.evaluation.replay import batch
from beblid_ros.evaluation.replay.report import HEADINGS, summary_cells
from beblid_ros.evaluation.replay.results import claim_folder
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.evaluation.replay.verdict import comparisons, remarks
from beblid_ros.formats.documents import read_yaml
from beblid_ros.formats.inputs import open_recording
from beblid_ros.launching.plans import file_parameters
from beblid_ros.settings.nodes import checked_parameters
from beblid_ros.threads import available_cores, set_threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs", nargs="+", metavar="INPUT", help="a bag, a data set's folder, a folder of images, a video"
    )
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    parser.add_argument("--config", help="settings as YAML: plain names and values, or a ROS parameter file")
    parser.add_argument(
        "--compare", type=comma_list, default=[], help="other front ends: orb, opencv-beblid-512, weights"
    )
    parser.add_argument("--loops", action="store_true", help="also recognise places, and correct the trajectory")
    parser.add_argument(
        "--record", action="store_true", help="also write features, poses, TF and small images as a ROS 2 bag"
    )
    parser.add_argument(
        "--sweep", action="append", default=[], metavar="NAME=A,B", help="run each value of a setting. May repeat"
    )
    parser.add_argument("--jobs", type=int, default=0, help="runs at a time (default: one per core)")
    parser.add_argument("--dask", metavar="ADDRESS", help="send the runs to this Dask scheduler")
    parser.add_argument("--threads", type=int, default=1, help="threads of a single run (default: 1, as its peers get)")
    add_settings(parser, ReplaySettings)


def _configured(path: str) -> dict[str, Any]:
    document = read_yaml(path)
    if any(isinstance(value, dict) for value in document.values()):
        given = file_parameters(path, "place_node", "") | file_parameters(path, "feature_node", "")
        return checked_parameters(ReplaySettings, given)
    return document


def print_summary(summary: dict[str, Any], out: Path) -> None:
    summaries = [summary, *summary["compared"]]
    print(*summary["verdict"], sep="\n")
    print_table([["Front end", *HEADINGS], *([s["front_end"], *summary_cells(s)] for s in summaries)])
    notes = (f"Note: {note}" for note in remarks(summary, most_problems=5))
    print(*comparisons(summaries), *notes, f"Wrote {out / 'report.html'}", sep="\n", flush=True)
    if summary["outcome"] == "failed":
        print("warning:", summary["verdict"][0], file=sys.stderr)


def _run_many(options: argparse.Namespace, settings: ReplaySettings) -> None:
    sweep = {name: comma_list(values) or [""] for name, values in assignments(options.sweep, "--sweep").items()}
    jobs = batch.plan_jobs(options.inputs, settings, sweep, options.out, options.compare, options.record, options.loops)
    claim_folder(options.out, options.overwrite)
    outcomes = []
    with progress_bar(len(jobs), " runs") as bar:
        for outcome in (
            batch.run_on_dask(jobs, options.dask)
            if options.dask
            else batch.run_locally(jobs, max(options.jobs, 0) or available_cores())
        ):
            outcomes.append(outcome)
            rows = batch.write_table(outcomes, options.out / "runs.csv")
            bar.update()
    print_table(rows)
    for job, summary in outcomes:
        if isinstance(summary, dict) and (summary["outcome"] != "worked" or summary["findings"]):
            print(f"{job.out.name}:", *summary["verdict"], file=sys.stderr)
    if failed := sum(isinstance(outcome, str) for _, outcome in outcomes):
        raise BeblidError(
            f"{failed} of {len(jobs)} runs failed. {options.out / 'runs.csv'} has the causes, and the others' results"
        )


def run(options: argparse.Namespace) -> None:
    settings = ReplaySettings.parse(
        {**(_configured(options.config) if options.config else {}), **given_settings(options, ReplaySettings)}
    )
    if len(options.inputs) > 1 or options.sweep or options.dask:
        _run_many(options, settings)
        return
    set_threads(options.threads)
    recording = open_recording(options.inputs[0], settings)
    with progress_bar(recording.frame_count, " frames") as bar:
        summary = replay(
            recording,
            settings,
            options.out,
            options.compare,
            options.record,
            options.overwrite,
            lambda *_: bar.update(),
            options.loops,
        )
    print_summary(summary, options.out)
