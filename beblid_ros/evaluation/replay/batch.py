"""Many replays at once, in local processes or on a Dask cluster."""

from __future__ import annotations

import csv
import dataclasses
import io
import itertools
import multiprocessing
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from beblid_ros.errors import BeblidError, first_line, require
from beblid_ros.evaluation.replay.frame_table import as_text
from beblid_ros.evaluation.replay.report import HEADINGS, summary_cells
from beblid_ros.evaluation.replay.runner import ReplaySettings, replay
from beblid_ros.files import write_atomically
from beblid_ros.formats.inputs import open_recording
from beblid_ros.threads import set_threads


@dataclasses.dataclass(frozen=True)
class Job:
    input: str
    settings: ReplaySettings
    swept: str
    out: Path
    compare: Sequence[str]
    record: bool
    loops: bool = False


# A summary, or why there is none.
Outcome = dict[str, Any] | str


def plan_jobs(
    inputs: Sequence[str],
    settings: ReplaySettings,
    sweep: Mapping[str, Sequence[str]],
    out: Path,
    compare: Sequence[str],
    record: bool,
    loops: bool = False,
) -> list[Job]:
    """Return a job for each input and combination of swept values. A wrong value is refused before any runs."""
    combinations = [dict(zip(sweep, values)) for values in itertools.product(*sweep.values())]
    return [
        Job(
            path,
            settings.changed(**changes),
            " ".join(f"{k}={v}" for k, v in changes.items()),
            out / f"run-{n:03}",
            compare,
            record,
            loops,
        )
        for n, (path, changes) in enumerate(itertools.product(inputs, combinations))
    ]


def run_job(job: Job) -> Outcome:
    set_threads(1)
    try:
        recording = open_recording(job.input, job.settings)
        return replay(recording, job.settings, job.out, job.compare, job.record, loops=job.loops)
    except (BeblidError, OSError) as error:
        return first_line(error)


def _in_own_process(job: Job) -> Outcome:
    """A pool for each job, because one process that dies breaks its whole pool."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(run_job, job).result()


def _outcome(future: Any) -> Outcome:
    try:
        return future.result()
    except Exception as error:  # One failed input must not stop the rest.
        return f"{type(error).__name__}: {first_line(error)}"


def run_locally(jobs: Sequence[Job], workers: int) -> Iterator[tuple[Job, Outcome]]:
    pool = ThreadPoolExecutor(workers)
    try:
        futures = {pool.submit(_in_own_process, job): job for job in jobs}
        yield from ((futures[future], _outcome(future)) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_dask(jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Outcome]]:
    """Workers need this package, and must see the inputs and the output folder at the same paths."""
    distributed = require("distributed", "--dask", "dask[distributed]")
    try:
        client = distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise BeblidError(f"no Dask scheduler answers at {scheduler}: {first_line(error)}") from error
    with client:
        futures = {client.submit(run_job, _with_absolute_paths(job), pure=False): job for job in jobs}
        yield from ((futures[future], _outcome(future)) for future in distributed.as_completed(futures))


def _with_absolute_paths(job: Job) -> Job:
    def absolute(name: str) -> str:
        return str(Path(name).resolve()) if name and Path(name).is_file() else name

    files = {
        name: absolute(value)
        for name, value in job.settings.given().items()
        if name in ("weights", "calibration", "right_calibration", "depth_calibration", "mask", "truth")
    }
    compare = [absolute(name) for name in job.compare]
    settings, source = job.settings.changed(**files), str(Path(job.input).resolve())
    return dataclasses.replace(job, input=source, settings=settings, out=job.out.resolve(), compare=compare)


def write_table(outcomes: Sequence[tuple[Job, Outcome]], path: Path) -> list[list[str]]:
    """Write one row per run and front end, and return the rows."""
    rows = [["Run", "Input", "Swept", "Front end", *HEADINGS, "Error", "Outcome"]]
    for job, outcome in sorted(outcomes, key=lambda pair: pair[0].out):
        start = [job.out.name, job.input, job.swept]
        if isinstance(outcome, str):
            rows.append([*start, *[""] * (len(HEADINGS) + 1), outcome, "failed"])
        else:
            rows += [
                [*start, summary["front_end"], *summary_cells(summary), "", summary.get("outcome", "")]
                for summary in (outcome, *outcome["compared"])
            ]
    text = io.StringIO()
    csv.writer(text).writerows([["" if cell == "-" else as_text(cell) for cell in row] for row in rows])
    write_atomically(path, text.getvalue())
    return rows
