"""Our detector against ORB's, with the same descriptor and 1000 keypoints.

python -m benchmarks.detectors DATA_ROOT
"""

import sys
from pathlib import Path

import numpy as np

from beblid_ros import Describer, Detector, Matcher
from beblid_ros.evaluation.descriptors.image_matching import Trial, homography_views
from beblid_ros.evaluation.replay.runlog import coverage
from beblid_ros.formats.inputs import open_recording
from benchmarks.experiments import correct_matches


def covered(detector: Detector, images: list[np.ndarray]) -> float:
    return np.mean([coverage((found := detector.detect(image))["x"], found["y"], image.shape) for image in images])


if __name__ == "__main__":
    root, describer = Path(sys.argv[1]), Describer()
    print("Correct matches a pair, and the share of the image covered")
    for name in ("native", "orb"):
        detector, views, counts = Detector(1000, detector=name), list(homography_views(root / "oxford")), []
        for trial in (Trial.of(pair, detector) for pair in views):
            rows = (
                describer.compute(trial.views.first, trial.first),
                describer.compute(trial.views.second, trial.second),
            )
            counts.append(trial.correct(Matcher().match(*rows)).sum())
        print(f"{name:7}{'oxford':13}{np.mean(counts):7.0f}{covered(detector, [pair.second for pair in views]):7.0%}")
        for sequence in sorted((root / "sequences").iterdir()):
            count, images = (
                correct_matches(sequence, describer, detector, 0, 1)[0],
                [s.image for s in open_recording(sequence).image_sets()],
            )
            print(f"{name:7}{sequence.name:13}{count:7.0f}{covered(detector, images):7.0%}")
