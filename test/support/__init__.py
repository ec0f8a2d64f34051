"""What many tests share."""

import importlib.util
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("BEBLID_DATA", ROOT.parent / "shared" / "data"))
FIXTURES = ROOT / "test" / "fixtures"
SHIPPED = ("beblid-256", "beblid-512", "triplet-256", "triplet-512")


def missing(what):
    """A user may lack ROS, the public data or a browser. CI may not."""
    if os.environ.get("CI") == "true" and what not in os.environ.get("BEBLID_TEST_WITHOUT", "").split(","):
        pytest.fail(f"CI needs {what}", pytrace=False)
    pytest.skip(f"needs {what}", allow_module_level=True)


def need(*modules):
    for module in modules:
        if importlib.util.find_spec(module) is None:
            missing(module)


def need_contrib():
    import cv2

    if not hasattr(getattr(cv2, "xfeatures2d", None), "TEBLID_create"):
        missing("opencv-contrib")


def environment(**more):
    paths = [str(ROOT), str(ROOT / "test"), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(paths), **more}


def python(*arguments, **more):
    """Run Python in a process of its own, and return what it printed."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=environment(**more), capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def beblid(*arguments):
    """Run the command in this process, and return its exit status."""
    from beblid_ros.cli.main import main

    return main([str(argument) for argument in arguments])


def refusal(capsys, *arguments):
    """Return the one line with which a command fails."""
    capsys.readouterr()
    assert beblid(*arguments) == 1
    lines = capsys.readouterr().err.strip().split("\n")
    assert len(lines) == 1 and lines[0].startswith("error: ")
    return lines[0]


@cache
def texture(width=320, height=240, seed=0):
    """Overlapping rectangles, in integers alone, so that every machine and library version draws the same."""
    rng = np.random.RandomState(seed)
    image = np.full((height + 2, width + 2), 128)
    for size in sorted(3 + 600 // rng.randint(8, 150, width * height // 60 + 1), reverse=True):
        x, y = rng.randint(-10, width), rng.randint(-10, height)
        image[max(y, 0) : max(y + rng.randint(2, size), 0), max(x, 0) : max(x + rng.randint(2, size), 0)] = rng.randint(
            20, 236
        )
    image = image[:-2] + 2 * image[1:-1] + image[2:]
    image = ((image[:, :-2] + 2 * image[:, 1:-1] + image[:, 2:]) // 16).astype(np.uint8)
    image.flags.writeable = False
    return image


def panned(dx, dy=0, width=320, height=240):
    """A view of one wall. A point at x in panned(0) is at x - dx here."""
    return texture(width + 200, height + 100)[dy : dy + height, dx : dx + width]


@cache
def flight(kind="tour", frames=12, depth_source="right", **options):
    from beblid_ros.evaluation.flight import Flight

    return Flight(kind, frames, depth_source, **{"size": (480, 320), **options}).recording()
