"""The hot kernels with warm caches, beside the limit that a count of their 512-bit operations gives."""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from beblid_ros import Describer, Detector, FrontEnd, Matcher
from beblid_ros.features import detector
from beblid_ros.formats.inputs import open_recording
from beblid_ros.kernels.description import patches
from beblid_ros.kernels.jit import describe_target
from beblid_ros.kernels.matching import hamming
from beblid_ros.kernels.tracking import follow
from beblid_ros.kernels.vector import counts_wide_lanes
from beblid_ros.tracking.stages import stereo
from benchmarks.tables import Table, print_tables

# What a core issues in a cycle: scalar loads, and vector operations in units of 512 bits. The default is a Zen 3's.
ISSUED = {"znver5": (4, 4), "skylake-avx512": (2, 2), "cascadelake": (2, 2), "icelake-server": (2, 2)}
(LOADS_A_CYCLE, OPERATIONS_A_CYCLE), ROUNDS = ISSUED.get(describe_target().split()[0], (3, 2)), 50
# Ten of the operations are popcounts, which take six without an instruction of their own.
HAMMING = 50 if counts_wide_lanes() else 100
# In each of a patch's 8 vectors: laying out its template, sampling the image once, and the residual's moments.
TEMPLATE, IMAGE, RESIDUAL = 8 * 40, 8 * 21, 8 * 17
# A patch is also cut anew, in two passes over 18 rows of 256 bits. A position of the sweep takes four such rows.
CUT, POSITION = 2 * 18 * 11, 14


@contextlib.contextmanager
def calls_of(module: Any, name: str) -> Iterator[list[tuple]]:
    """Collect a kernel's arguments, with copies of the tables that it changes."""
    kernel, calls = getattr(module, name), []

    def recording(*arguments: Any) -> Any:
        calls.append(tuple(a.copy() if isinstance(a, np.ndarray) and a.flags.writeable else a for a in arguments))
        return kernel(*arguments)

    setattr(module, name, recording)
    try:
        yield calls
    finally:
        setattr(module, name, kernel)


def least_ns(kernel: Callable[..., Any], arguments: tuple) -> float:
    times = []
    for _ in range(ROUNDS):
        fresh = [a.copy() if isinstance(a, np.ndarray) and a.dtype.names else a for a in arguments]
        started = time.perf_counter_ns()
        kernel(*fresh)
        times.append(time.perf_counter_ns() - started)
    return min(times)


@numba.njit
def two_cycles_each(value: int, count: int) -> int:
    for _ in range(count):
        value ^= value >> 1
    return value


def limits(data: Path) -> Table:
    recording = open_recording(data / "sequences" / "euroc_mh01")
    first, *between, last = itertools.islice(recording.image_sets(), 20)

    cycles_a_ns = 2e6 / least_ns(two_cycles_each, (12345, 10**6))

    def row(work: str, count: int, measured_ns: float, are_loads: bool = False) -> tuple[str, ...]:
        bound, rate = ("scalar loads", LOADS_A_CYCLE) if are_loads else ("operations", OPERATIONS_A_CYCLE)
        limit, measured = count / rate, measured_ns * cycles_a_ns
        return work, f"{count} {bound}", f"{limit:.0f}", f"{measured:.0f}", f"{measured / limit:.1f}"

    yield "Kernel, for each", "Bound by", "Limit, cycles", f"Measured at {cycles_a_ns:.1f} GHz", "Ratio"
    with calls_of(detector, "scan_levels") as calls:
        keypoints = Detector(2000).detect(first.image)
    pixels = first.image.size * sum(0.64**level for level in range(7))
    measured = least_ns(detector.scan_levels, calls[0]) / pixels * 64
    yield row("FAST and its corners, 64 pixels", 98, measured)
    with calls_of(patches, "describe") as calls:
        rows = Describer().compute(first.image, keypoints)
    # 1.5 loads for each of 256 samples, and 4 for each of 512 tests, which 32 keypoints share.
    measured = least_ns(patches.describe, calls[0]) / len(rows)
    yield row("Description, keypoint", 448, measured, are_loads=True)
    with calls_of(hamming, "search") as calls:
        Matcher().match(rows, rows)
    measured = least_ns(hamming.search, calls[0]) / len(rows) ** 2 * 16
    yield row("Hamming, 16 pairs", HAMMING, measured)

    front_end, attempt = FrontEnd(camera=first.cameras[0], right_camera=first.cameras[1]), TEMPLATE + IMAGE + RESIDUAL
    with calls_of(stereo, "find_right") as calls:
        front_end.process(first.image, right=first.right)
    # From half the focal length of disparity, on a level whose pixels are 2.44 wide.
    swept, positions = least_ns(stereo.find_right, calls[0]) / len(calls[0][4]), round(first.cameras[0].fx / 2 / 2.44)
    for images in between:
        front_end.process(images.image, right=images.right)
    with calls_of(stereo, "find_right") as calls, calls_of(follow, "follow") as alignments:
        front_end.process(last.image, right=last.right)
    known = calls[0][4][calls[0][4]["trusted_misfit"] * calls[0][4]["disparity"] > 0]
    for work, operations, measured in (
        ("Alignment, track", attempt, least_ns(follow.follow, alignments[1]) / len(alignments[1][5])),
        (
            "Stereo, known disparity",
            CUT + attempt,
            least_ns(stereo.find_right, (*calls[0][:4], known, calls[0][5])) / len(known),
        ),
        ("Stereo, new keypoint", CUT + attempt + positions * POSITION, swept),
    ):
        yield row(work, operations, measured)


if __name__ == "__main__":
    print_tables(limits)
