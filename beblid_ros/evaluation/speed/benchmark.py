"""Speed against OpenCV and faiss: one thread each, taking turns on the same input, with nothing hidden.

Times are means, so a garbage collection counts. The kernels are loaded first, as the nodes do it.
"""

from __future__ import annotations

import dataclasses
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import cv2
import numpy as np

from beblid_ros.errors import BeblidError, require
from beblid_ros.evaluation.peers import installed_peers, peer_extractor, peer_keypoints
from beblid_ros.evaluation.replay.runner import ReplayPipeline
from beblid_ros.evaluation.speed.klt import KltTracker, Tracks, mature_tracks
from beblid_ros.features.describer import Describer
from beblid_ros.features.detector import Detector
from beblid_ros.features.keypoints import positions
from beblid_ros.features.matcher import Matcher
from beblid_ros.features.opencv_import import recover
from beblid_ros.geometry.camera import Camera
from beblid_ros.odometry.warmup import warm_up_odometry
from beblid_ros.settings.front_end import DEFAULT_WEIGHTS, FrontEndSettings
from beblid_ros.threads import available_cores, set_threads
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.tracking.stream import ImageSet
from beblid_ros.tracking.warmup import warm_up

_OPENCV: Any = cv2
_BEBLID = "opencv-beblid-512"


@dataclasses.dataclass(frozen=True)
class Timing:
    work: str
    ours_ms: float
    peer: str = ""
    peer_ms: float = 0.0


def in_turn(contenders: Mapping[str, Callable[[Any], object]], inputs: Sequence[Any], rounds: int) -> dict[str, float]:
    """Return each contender's mean ms per input. They alternate, so that all meet the same noise and cold caches."""
    totals = dict.fromkeys(contenders, 0.0)
    for run in contenders.values():
        run(inputs[0])
        run(inputs[min(1, len(inputs) - 1)])
    for item in list(inputs) * rounds:
        for name, run in contenders.items():
            started = time.perf_counter()
            run(item)
            totals[name] += time.perf_counter() - started
    return {name: total * 1e3 / (len(inputs) * rounds) for name, total in totals.items()}


def _race(
    work: str,
    ours: Callable[[Any], object],
    peers: Mapping[str, Callable[[Any], object]],
    inputs: Sequence[Any],
    rounds: int,
) -> list[Timing]:
    times = in_turn({"": ours, **peers}, inputs, rounds)
    return [Timing(work, times[""], name, times[name]) for name in peers] or [Timing(work, times[""])]


class _OpenCvFrames:
    """The usual way: ORB's detector, a descriptor, and the two nearest rows of the last frame."""

    def __init__(self, descriptor: str) -> None:
        self._orb, self._matcher = _OPENCV.ORB_create(1000), cv2.BFMatcher(cv2.NORM_HAMMING)
        self._extractor = None if descriptor == "orb" else peer_extractor(descriptor)
        self._previous = None

    def __call__(self, image: np.ndarray) -> None:
        _, rows = (
            self._extractor.compute(image, self._orb.detect(image))
            if self._extractor
            else self._orb.detectAndCompute(image, None)
        )
        if rows is not None and self._previous is not None:
            self._matcher.knnMatch(rows, self._previous, 2)
        self._previous = rows


def _there_and_back(items: Sequence[Any]) -> list[Any]:
    """A sequence that can repeat without a jump."""
    return [*items, *items[-2:0:-1]]


def frame_timings(name: str, image_sets: Sequence[ImageSet], rounds: int) -> Iterator[Timing]:
    images = _there_and_back([image_set.image for image_set in image_sets])
    peers: dict[str, Callable[[Any], object]] = {"ORB + BFMatcher": _OpenCvFrames("orb")}
    if _BEBLID in installed_peers():
        peers = {"ORB detect + BEBLID-512 + BFMatcher": _OpenCvFrames(_BEBLID), **peers}
    yield from _race(f"Frame, {name}", FrontEnd().process, peers, images, rounds)
    orb = _OPENCV.ORB_create(1000)
    yield from _race(f"Detect, {name}", Detector().detect, {"ORB detect": orb.detect}, images, rounds)
    if image_sets[0].cameras:
        yield from _tracking_timings(name, images, image_sets[0].cameras[0], rounds)
    if image_sets[0].right is not None and len(image_sets[0].cameras) == 2:
        yield from _stereo_timings(name, _there_and_back([one for one in image_sets if one.right is not None]), rounds)


def _tracking_timings(name: str, images: Sequence[np.ndarray], camera: Camera, rounds: int) -> list[Timing]:
    forward, shape = images[: len(images) // 2 + 1], images[0].shape
    frames = map(FrontEnd(camera=camera).process, forward)
    ours = mature_tracks((Tracks(frame.ids, positions(frame.keypoints)) for frame in frames), shape)
    peer = {f"KLT as in VINS: {mature_tracks(map(KltTracker(camera), forward), shape):.0f} mature": KltTracker(camera)}
    return _race(
        f"Calibrated frame, {name}: {ours:.0f} mature tracks", FrontEnd(camera=camera).process, peer, images, rounds
    )


def _on_threads(count: int, work: Callable[[Any], object], item: Any) -> None:
    set_threads(count)
    work(item)
    set_threads(1)


def _stereo_timings(name: str, image_sets: Sequence[ImageSet], rounds: int) -> Iterator[Timing]:
    def stereo() -> Callable[[ImageSet], object]:
        front_end = FrontEnd(camera=image_sets[0].cameras[0], right_camera=image_sets[0].cameras[1])
        return lambda one: front_end.process(np.asarray(one.image), right=one.right)

    orb, pipeline, stamps = (
        _OPENCV.ORB_create(1000),
        ReplayPipeline(with_odometry=True, depth_scale=FrontEndSettings.depth_scale),
        itertools.count(1, 10**8),
    )
    peer = {
        "ORB detect + describe, two images": lambda one: [orb.detectAndCompute(i, None) for i in (one.image, one.right)]
    }
    yield from _race(f"Stereo frame, {name}", stereo(), peer, image_sets, rounds)
    yield from _race(
        f"Stereo frame with odometry, {name}",
        lambda one: pipeline.run(dataclasses.replace(one, stamp_ns=next(stamps))),
        peer,
        image_sets,
        rounds,
    )
    if available_cores() > 1:
        two = partial(_on_threads, 2, stereo())
        yield from _race(f"Stereo frame, {name}, two threads", two, {"one thread": stereo()}, image_sets, rounds)


def _imported_describer() -> Describer | None:
    try:
        return Describer(_BEBLID)
    except BeblidError:
        return Describer(recover(_BEBLID)) if _BEBLID in installed_peers() else None


def descriptor_timings(images: Sequence[np.ndarray], rounds: int, classics: bool) -> Iterator[Timing]:
    """Each side gets the same 2000 ORB keypoints in its own form, and pays for its own pyramid or integral."""
    names = [name for name in installed_peers() if classics or name == _BEBLID]
    keypoints = [Detector(2000, detector="orb").detect(image) for image in images]
    inputs = [
        (image, found, {name: peer_keypoints(name, found) for name in names}) for image, found in zip(images, keypoints)
    ]

    def theirs(name: str, extractor: Any, item: Any) -> object:
        return extractor.compute(item[0], item[2][name])

    peers = {name: partial(theirs, name, peer_extractor(name)) for name in names}
    beblid = {"BEBLID-512": peers.pop(_BEBLID)} if _BEBLID in peers else {}
    describer = Describer()
    yield from _race("Describe 512 bits", lambda item: describer.compute(*item[:2]), beblid, inputs, 3 * rounds)
    if peers:
        yield from _race("Describe 512 bits", lambda item: describer.compute(*item[:2]), peers, inputs, 1)
    if exact := _imported_describer():
        yield from _race(
            "Describe OpenCV's exact bits", lambda item: exact.compute(*item[:2]), beblid, inputs, 2 * rounds
        )

    rows = [describer.compute(*item[:2]) for item in inputs]
    pairs, matcher, brute_force = list(zip(rows, rows[1:] + rows[:1])), Matcher(), cv2.BFMatcher(cv2.NORM_HAMMING)
    matchers: dict[str, Callable[[Any], object]] = {"BFMatcher": lambda pair: brute_force.knnMatch(*pair, 2)}
    if importlib.util.find_spec("faiss"):
        faiss = require("faiss", "the benchmark")
        faiss.omp_set_num_threads(1)
        matchers["faiss knn_hamming"] = lambda pair: faiss.knn_hamming(*pair, 2)
    yield from _race("Match 2000 x 2000", lambda pair: matcher.match(*pair), matchers, pairs, rounds)


def _pan(photographs: Sequence[np.ndarray], width: int, height: int) -> list[np.ndarray]:
    """Return a camera's frames as it pans and turns over a wall of photographs."""
    tiles = [
        cv2.resize(image, (800, 600), interpolation=cv2.INTER_AREA)
        for image in photographs[:: max(len(photographs) // 8, 1)]
    ]
    # Mirrored copies, because repeated ones would be a test of ambiguity and not of size.
    supply = itertools.cycle([*tiles, *(tile[:, ::-1] for tile in tiles)])
    wall = np.block([[next(supply) for _ in range(width // 800 + 1)] for _ in range(height // 600 + 1)])
    motions = [
        cv2.getRotationMatrix2D((width / 2, height / 2), 0.3 * n, 1 + 0.004 * n) - [[0, 0, 6 * n], [0, 0, 3 * n]]
        for n in range(10)
    ]
    return _there_and_back(
        [cv2.warpAffine(wall, motion, (width, height), borderMode=cv2.BORDER_REFLECT) for motion in motions]
    )


def scaling_timings(photographs: Sequence[np.ndarray], rounds: int) -> Iterator[Timing]:
    """Two threads against one on 1080p, and ten times the pixels and keypoints against ten usual frames."""

    if available_cores() > 1:
        one, two = FrontEnd().process, partial(_on_threads, 2, FrontEnd().process)
        yield from _race(
            "Frame, 1080p, two threads", two, {"one thread": one}, _pan(photographs, 1920, 1080), 4 * rounds
        )
    usual, tenfold = [FrontEnd() for _ in range(10)], FrontEnd(10_000)

    def one_by_one(image: np.ndarray) -> None:
        for front_end, tile in zip(usual, (tile for row in np.vsplit(image, 2) for tile in np.hsplit(row, 5))):
            front_end.process(tile)

    huge = _pan(photographs, 5 * 752, 2 * 480)
    yield from _race(
        "Frame, ten times the pixels and keypoints",
        tenfold.process,
        {"its ten tiles in turn": one_by_one},
        huge,
        rounds,
    )


def run_benchmark(
    sequences: Mapping[str, Sequence[ImageSet]], photographs: Sequence[np.ndarray], rounds: int, classics: bool
) -> Iterator[Timing]:
    cv2.setNumThreads(1)
    set_threads(1)
    warm_up(DEFAULT_WEIGHTS)
    warm_up_odometry()
    for name, image_sets in sequences.items():
        yield from frame_timings(name, image_sets, rounds)
    yield from descriptor_timings(photographs, rounds, classics)
    yield from scaling_timings(photographs, rounds)
