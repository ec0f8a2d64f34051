"""Runs as aarch64: a recording through `Pipeline`, with a mark for count.c at the end of each stage."""

import ctypes
import json
import sys
from pathlib import Path

import cv2

from beblid_ros import Pipeline, set_threads
from beblid_ros.formats.inputs import open_recording
from beblid_ros.tracking.stopwatch import Stopwatch

STAGES = ["", "checks", "pyramid", "align", "detect", "describe", "match", "right", "verify", "track", "depth", "pose"]
MARK, FIRST_FRAMES = 4000, 20
system_call, counting = ctypes.CDLL(None).syscall, False


def mark(stage: str) -> None:
    system_call(MARK, STAGES.index(stage) * counting)


def begin(clock: Stopwatch) -> None:
    clock.laps_ms = {}
    mark("checks")


Stopwatch.__init__, Stopwatch.lap = begin, lambda _, stage: mark(stage)
set_threads(1)
cv2.setNumThreads(1)
recording = open_recording(sys.argv[1])
pipeline = Pipeline(*recording.cameras, depth_scale=recording.depth_scale)
for number, images in enumerate(recording.image_sets()):
    counting = number >= FIRST_FRAMES
    mark("")
    pipeline.process(images.image, images.stamp_ns, images.right, images.depth)
    mark("pose")
# Kernels are the only code that comes from no file.
lines = [line.split() for line in Path("/proc/self/maps").read_text().splitlines()]
files = [[int(end, 16) for end in line[0].split("-")] for line in lines if line[5:] and line[5].startswith("/")]
print(json.dumps({"stages": STAGES, "frames": number + 1 - FIRST_FRAMES, "files": files}), flush=True)
