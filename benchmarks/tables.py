"""A benchmark is a function that takes the data's folder, and yields a table's heading and then its rows."""

import argparse
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import cv2

from beblid_ros import set_threads
from support import DATA

Table = Iterator[Sequence[object]]


def print_tables(*benchmarks: Callable[[Path], Table]) -> None:
    """Run those that the command line names, or all, on one thread."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("names", nargs="*", metavar="|".join(by_name))
    parser.add_argument("--data", type=Path, default=DATA)
    options = parser.parse_args()
    if unknown := set(options.names) - set(by_name):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    for name in options.names or by_name:
        set_threads(1)
        cv2.setNumThreads(1)
        for number, row in enumerate(by_name[name](options.data)):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            if not number:
                print("|", " --- |" * len(row), sep="")
        print()
