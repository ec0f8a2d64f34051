"""Speed against OpenCV, and the cost of starting. Both need a quiet machine."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from beblid_ros.cli.bench import first_image_sets, first_photographs
from beblid_ros.evaluation.speed.benchmark import run_benchmark
from benchmarks.tables import Table, print_tables

FIRST_POSE = """
import sys
from beblid_ros import Pipeline
from beblid_ros.formats.inputs import open_recording
recording = open_recording(sys.argv[1])
images = next(recording.image_sets())
assert Pipeline(*recording.cameras).process(images.image, images.stamp_ns, images.right).tracking
"""


def peers(data: Path) -> Table:
    yield "Work", "Ours, ms", "Against", "Theirs, ms", "Ratio"
    folders = {"EuRoC": "euroc_mh01", "KITTI": "kitti_06"}
    sequences = {name: first_image_sets(data / "sequences" / folder) for name, folder in folders.items()}
    last = None
    for row in run_benchmark(sequences, first_photographs(data / "oxford"), rounds=2, classics=False):
        work, last = ("", "") if row.work == last else (row.work, f"{row.ours_ms:.2f}"), row.work
        yield *work, row.peer, f"{row.peer_ms:.2f}", f"{row.peer_ms / row.ours_ms:.1f}"


def cost(cache: str, *arguments: object) -> tuple[str, str]:
    command, settings = [sys.executable, *map(str, arguments)], {**os.environ, "NUMBA_CACHE_DIR": cache}
    _, status, usage = os.wait4(subprocess.Popen(command, env=settings, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return f"{usage.ru_utime + usage.ru_stime:.1f}", f"{usage.ru_maxrss / 1024:.0f}"


def start(data: Path) -> Table:
    yield "Work", "CPU s", "Peak resident MB"
    photos, sequence = sorted((data / "oxford" / "graf").glob("img*"))[:2], data / "sequences" / "euroc_mh01"
    with tempfile.TemporaryDirectory() as cache:
        picture = Path(cache, "matches.png")
        yield "The first `beblid match`", *cost(cache, "-m", "beblid_ros", "match", *photos, "--out", picture)
    with tempfile.TemporaryDirectory() as cache:
        yield "The first stereo pose, with nothing compiled", *cost(cache, "-c", FIRST_POSE, sequence)
        yield "The same from the cache", *cost(cache, "-c", FIRST_POSE, sequence)


if __name__ == "__main__":
    print_tables(peers, start)
