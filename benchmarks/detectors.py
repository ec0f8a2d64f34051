"""Descriptors on Oxford, and our detector against ORB's and SIFT: by the poses of distant views, and by matches."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import poselib

from beblid_ros import Describer, Detector, Matcher
from beblid_ros.evaluation.descriptors.accuracy import scorer
from beblid_ros.evaluation.descriptors.image_matching import Trial, homography_views
from beblid_ros.evaluation.peers import contender, installed_peers
from beblid_ros.evaluation.replay.runlog import coverage
from beblid_ros.features.keypoints import positions
from beblid_ros.formats.inputs import open_recording
from beblid_ros.geometry.poses import inverse, rigid, to_motion
from benchmarks.experiments import correct_matches
from benchmarks.tables import Table, print_tables

KEYPOINTS, PAIRS = 1000, 300
# An image's keypoints as pixels, and their descriptors.
Extract = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def with_our_descriptor(detector: Detector, describer: Describer, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keypoints = detector.detect(image)
    return positions(keypoints), describer.compute(image, keypoints)


def with_opencv(extractor: Any, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keypoints, descriptors = extractor.detectAndCompute(image, None)
    return cv2.KeyPoint_convert(keypoints), descriptors


def turn_degrees(motion: np.ndarray) -> float:
    return math.degrees(np.linalg.norm(to_motion(motion)[3:]))


def distant_pairs(poses: list[np.ndarray]) -> list[tuple[int, int, np.ndarray]]:
    """Return a seeded choice of frames that are far apart, with the motion from the first to the second."""
    every = [(a, b, inverse(poses[b]) @ poses[a]) for a, b in itertools.combinations(range(len(poses)), 2)]
    far = [pair for pair in every if 0.2 < np.linalg.norm(pair[2][:3, 3]) < 2 and 10 < turn_degrees(pair[2]) < 45]
    return [far[number] for number in np.random.default_rng(0).permutation(len(far))[:PAIRS]]


def pose_error(first: np.ndarray, second: np.ndarray, focal_length: float, truth: np.ndarray) -> float:
    """Fit a pose to matched rays. Return the worse of its errors in rotation and in direction, in degrees."""
    if len(first) < 8:
        return math.inf
    camera = {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [focal_length, 0, 0]}
    limits = {"max_epipolar_error": 1.0, "max_iterations": 2000}
    fit, _ = poselib.estimate_relative_pose(first * focal_length, second * focal_length, camera, camera, limits, {})
    if not fit.t.any():
        return math.inf
    off_course = math.atan2(np.linalg.norm(np.cross(fit.t, truth[:3, 3])), fit.t @ truth[:3, 3])
    return max(turn_degrees(inverse(truth) @ rigid(fit.R, fit.t)), math.degrees(off_course))


def pose_errors(sequence: Path, extract: Extract) -> np.ndarray:
    recording, matcher = open_recording(sequence), Matcher(ratio=0.85)
    camera, poses, rays, descriptors = recording.cameras[0], [], [], []
    for number, image_set in enumerate(recording.image_sets()):
        if (pose := recording.truth.at(image_set.stamp_ns, number)) is not None:
            pixels, rows = extract(image_set.image)
            poses.append(pose)
            rays.append(camera.normalize(pixels))
            descriptors.append(rows)
    errors = []
    for a, b, truth in distant_pairs(poses):
        matches = matcher.match(descriptors[a], descriptors[b])
        errors.append(pose_error(rays[a][matches["query"]], rays[b][matches["train"]], camera.fx, truth))
    return np.array(errors)


def oxford(data: Path) -> Table:
    yield "Ours", "mAP", "OpenCV's", "mAP", "Others", "mAP"
    score, peers = scorer(data / "oxford"), installed_peers()
    ours, learnt = ("triplet-512", "triplet-256", "beblid-512", "beblid-256"), [n for n in peers if "opencv" in n]
    columns = [
        sorted(((round(score(contender(name)).scores["matching_map"], 1), name) for name in names), reverse=True)
        for names in (ours, learnt, [name for name in peers if name not in learnt])
    ]
    for row in itertools.zip_longest(*columns):
        yield [cell for entry in row for cell in ((f"`{entry[1]}`", entry[0]) if entry else ("", ""))]


def distant_views(data: Path) -> Table:
    yield "Features", "Up to 5°", "10°", "20°"
    sequence, describer = data / "sequences" / "euroc_v101_keyframes", Describer()
    methods: dict[str, Extract] = {
        "Ours": partial(with_our_descriptor, Detector(KEYPOINTS), describer),
        "ORB's detector, our descriptor": partial(with_our_descriptor, Detector(KEYPOINTS, detector="orb"), describer),
        # Both with low thresholds, so that they too find their keypoints in a dim room.
        "ORB": partial(with_opencv, cv2.ORB_create(KEYPOINTS, fastThreshold=7)),
        "SIFT": partial(with_opencv, cv2.SIFT_create(KEYPOINTS, contrastThreshold=0.01)),
    }
    for name, extract in methods.items():
        errors = pose_errors(sequence, extract)
        yield name, *(f"{100 * np.mean(1 - np.minimum(errors / top, 1)):.1f}" for top in (5, 10, 20))


def covered(detector: Detector, images: list[np.ndarray]) -> float:
    return np.mean([coverage((found := detector.detect(image))["x"], found["y"], image.shape) for image in images])


def neighbours(data: Path) -> Table:
    yield "Data", "Our matches", "ORB's", "Our coverage", "ORB's"
    describer, views = Describer(), list(homography_views(data / "oxford"))
    detectors = [Detector(KEYPOINTS, detector=name) for name in ("native", "orb")]

    def correct(trial: Trial) -> int:
        rows = describer.compute(trial.views.first, trial.first), describer.compute(trial.views.second, trial.second)
        return trial.correct(Matcher().match(*rows)).sum()

    def row(name: str, counts: list[float], images: list[np.ndarray]) -> tuple[str, ...]:
        return name, *(f"{count:.0f}" for count in counts), *(f"{covered(one, images):.0%}" for one in detectors)

    counts = [np.mean([correct(Trial.of(pair, one)) for pair in views]) for one in detectors]
    yield row("Oxford", counts, [pair.second for pair in views])
    for name, folder in (("EuRoC MH01", "euroc_mh01"), ("KITTI 06", "kitti_06"), ("TUM fr1/xyz", "tum_fr1_xyz")):
        sequence = data / "sequences" / folder
        counts = [correct_matches(sequence, describer, one, 0, 1)[0] for one in detectors]
        yield row(name, counts, [images.image for images in open_recording(sequence).image_sets()])


if __name__ == "__main__":
    print_tables(oxford, distant_views, neighbours)
