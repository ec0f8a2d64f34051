"""The paper's three experiments, and training on half a sequence. The data is ours: neither Brown nor HPatches."""

import itertools
import tempfile
from pathlib import Path

import numpy as np

from beblid_ros import Describer, Detector, Matcher
from beblid_ros.evaluation.descriptors.accuracy import scorer
from beblid_ros.evaluation.peers import Contender
from beblid_ros.features.keypoints import positions
from beblid_ros.formats.inputs import open_recording
from beblid_ros.geometry.poses import cross_matrix, inverse
from beblid_ros.training.checkpoint import Checkpoint
from beblid_ros.training.pipeline import fit, train
from beblid_ros.training.recipe import load_recipe
from beblid_ros.training.sources import gather_pairs
from benchmarks.tables import Table, print_tables

# A tenth of the paper's pairs and of its locations, so that all runs take minutes.
SMALL = {"pairs": 100_000, "locations": 50, "warps": 2}
RUNS = {
    "Learner search": [
        # Random search tries one candidate a location, so it gets seven times the locations.
        ("belid-u-ada-rand", {"locations": 350}),
        *((name, {}) for name in ("belid-u-ada", "belid-u-ada-balanced", "belid-u", "belid")),
    ],
    "Share of positives": [
        (name, {"positives": share}) for name in ("belid-u-ada", "beblid-512") for share in (0.5, 0.2, 0.05)
    ],
    "Learning rate": [("beblid-512", {"gamma": gamma}) for gamma in (0.0015, 0.0055, 0.011, 0.03)],
}


def quietly(*_: object) -> None:
    pass


def paper(root: Path) -> Table:
    yield "Experiment", "Recipe", "Changed", "Tests", "Matching mAP", "FPR95"
    recipe, data = load_recipe("beblid-512", SMALL, data_root=root)
    pairs, score = gather_pairs(data, recipe, quietly), scorer(root / "photos" / "kodak")
    for title, runs in RUNS.items():
        for number, (name, changes) in enumerate(runs):
            weights = fit(pairs, Checkpoint(load_recipe(name, SMALL | changes, data_root=root)[0]), quietly)
            scores = score(Contender(name, Describer(weights).compute, weights.scale_factor)).scores
            changed = ", ".join(f"`{setting}` {value}" for setting, value in changes.items())
            mean_precision, false_positives, _ = scores.values()
            yield (
                title * (not number),
                f"`{name}`",
                changed,
                len(weights.boxes),
                f"{mean_precision:.1f}",
                f"{false_positives:.2f}",
            )


def correct_matches(
    sequence: Path, describer: Describer, detector: Detector, first: int, gap: int
) -> tuple[float, float]:
    """Return the mean number of matches within 3 px of their true epipolar line, and their share of all."""
    recording, views, counts = open_recording(sequence), [], []
    camera = recording.cameras[0]
    for number, image_set in itertools.islice(enumerate(recording.image_sets()), first, None):
        keypoints = detector.detect(image_set.image)
        rays = np.c_[camera.normalize(positions(keypoints)), np.ones(len(keypoints))]
        views.append(
            (rays, describer.compute(image_set.image, keypoints), recording.truth.at(image_set.stamp_ns, number))
        )
    for (then, train_rows, before), (now, rows, pose) in zip(views, views[gap:]):
        matches, motion = Matcher().match(rows, train_rows), inverse(pose) @ before
        lines = then[matches["train"]] @ (cross_matrix(motion[:3, 3]) @ motion[:3, :3]).T
        pixels = np.abs((now[matches["query"]] * lines).sum(1)) / np.linalg.norm(lines[:, :2], axis=1) * camera.fx
        counts.append(((pixels < 3).sum(), len(matches)))
    right, found = np.mean(counts, 0)
    return right, right / found


def own_camera(root: Path) -> Table:
    """These weights see a measuring sequence, so they are thrown away."""
    sequence = root / "sequences" / "euroc_mh01"
    with tempfile.TemporaryDirectory() as folder:
        own = train(*load_recipe("own-camera", {"frames": 60}, [str(sequence)]), Path(folder, "own.weights"), quietly)
    yield "Weights", "Correct matches to the next frame", "Ten frames apart"
    for name, describer in (("The default", Describer()), ("`own-camera`", Describer(own))):
        yield name, *(f"{correct_matches(sequence, describer, Detector(), 60, gap)[0]:.0f}" for gap in (1, 10))


if __name__ == "__main__":
    print_tables(paper, own_camera)
