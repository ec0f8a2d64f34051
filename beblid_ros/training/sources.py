"""Any kind of training data to matching pairs. Each source is a list of jobs, one for each scene."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from beblid_ros.errors import FileError
from beblid_ros.features.gray import GrayConverter
from beblid_ros.features.keypoints import positions
from beblid_ros.features.weights import PatchShape
from beblid_ros.formats.datasets import patch_sets
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import list_pictures, read_gray
from beblid_ros.formats.recording import Recording
from beblid_ros.settings.inputs import InputSettings
from beblid_ros.threads import get_threads, run_tasks
from beblid_ros.tracking.frame import Frame
from beblid_ros.tracking.frontend import FrontEnd
from beblid_ros.training import views
from beblid_ros.training.pairs import Pairs, cut_patches, pairs_from_views, resample_patches
from beblid_ros.training.recipe import DataSet, Recipe

Job = Callable[[np.random.Generator], Pairs]
# Called with the stage, the steps done and their total, which is 0 if unknown. It may raise to cancel.
Progress = Callable[[str, int, int], None]

# Real viewpoint changes bring their own foreshortening.
_TILT_OF_REAL_PAIRS = 1.3
# In a sequence, every so many frames one is paired with its warps and with the frames up to the next.
_REFERENCE_EVERY = 6
_MOST_PAIRS = 4_000_000
# Far enough apart that patches of different points never count as one point.
_POINT_SPACING = 32


def view_loaders(path: Path) -> list[Callable[[], views.ViewPair]]:
    """Return the scenes of a Middlebury or Strecha folder, or of a folder of photographs."""
    if scenes := sorted(path.rglob("disp1.png")):
        return [partial(views.middlebury, scene.parent) for scene in scenes]
    pictures = list_pictures(path, recursive=True)
    posed = [picture for picture in pictures if Path(f"{picture}.camera").is_file()]
    if posed:
        return [
            partial(views.strecha, a, b) for gap in (1, 2) for a, b in zip(posed, posed[gap:]) if a.parent == b.parent
        ]
    return [partial(_photograph, picture) for picture in pictures]


def _photograph(path: Path) -> views.ViewPair:
    return views.photograph(read_gray(path))


def random_view(scene: views.ViewPair, recipe: Recipe, rng: np.random.Generator) -> views.ViewPair:
    return views.warped(scene, rng, recipe.max_tilt if scene.first is scene.second else _TILT_OF_REAL_PAIRS)


def _warp_pairs(load: Callable[[], views.ViewPair], recipe: Recipe, rng: np.random.Generator) -> Pairs:
    """Half of the warps use our detector and half ORB's, so that the weights suit both."""
    scene = load()
    detectors = itertools.islice(itertools.cycle(("native", "orb")), recipe.warps)
    parts = [pairs_from_views(random_view(scene, recipe, rng), name, recipe.shape) for name in detectors]
    return Pairs.join(parts, one_scene=True)


def _track_pairs(run: list[tuple[np.ndarray, Frame]], recipe: Recipe, rng: np.random.Generator) -> Pairs:
    """Pair a frame with its warps, and with the later sightings of its verified tracks."""
    image, frame = run[0]
    photograph = views.ViewPair(image, image, lambda points: points)
    parts, patches = [_warp_pairs(lambda: photograph, recipe, rng)], cut_patches(image, frame.keypoints, recipe.shape)
    for later_image, later in run[1:]:
        _, first, second = np.intersect1d(frame.ids, later.ids, return_indices=True)
        seen_again = cut_patches(later_image, later.keypoints[second], recipe.shape)
        parts.append(Pairs.of_one_scene(patches[first], seen_again, positions(frame.keypoints)[first]))
    return Pairs.join(parts, one_scene=True)


def _sequence_jobs(recording: Recording, recipe: Recipe) -> Iterator[Job]:
    front_end, gray = FrontEnd(verify="always"), GrayConverter()
    image_sets = itertools.islice(recording.image_sets(), recipe.frames or None)
    images = ((gray(image_set.image), image_set.stamp_ns) for image_set in image_sets if image_set.image is not None)
    while run := [
        (image, front_end.process(image, stamp)) for image, stamp in itertools.islice(images, _REFERENCE_EVERY)
    ]:
        yield partial(_track_pairs, run, recipe)


def _labelled_pairs(
    patches: np.ndarray, first: np.ndarray, second: np.ndarray, points: np.ndarray, shape: PatchShape
) -> Pairs:
    cells = resample_patches(patches, shape)
    return Pairs.of_one_scene(cells[first], cells[second], np.c_[np.zeros(len(points)), points * _POINT_SPACING])


def _brown_pairs(path: Path, recipe: Recipe, _: np.random.Generator) -> Pairs:
    patches, points = patch_sets.read_brown(path)
    first = np.concatenate([np.flatnonzero(points[:-gap] == points[gap:]) for gap in (1, 2)])
    second = np.concatenate([np.flatnonzero(points[:-gap] == points[gap:]) + gap for gap in (1, 2)])
    return _labelled_pairs(patches, first, second, np.unique(points, return_inverse=True)[1][first], recipe.shape)


def _hpatches_pairs(path: Path, recipe: Recipe, _: np.random.Generator) -> Pairs:
    patches = patch_sets.read_hpatches(path)
    count = patches.shape[1]
    second = np.arange(count, len(patches) * count)
    return _labelled_pairs(
        patches.reshape(-1, *patches.shape[2:]), second % count, second, second % count, recipe.shape
    )


def _jobs(path: Path, recipe: Recipe) -> tuple[Iterator[Job], int]:
    """Return a data set's jobs and their number. Data that cannot be used is refused here, at once."""
    jobs: list[Job] = []
    if path.is_dir() and patch_sets.is_brown(path):
        jobs = [partial(_brown_pairs, path, recipe)]
    elif path.is_dir() and (sequences := patch_sets.hpatches_sequences(path)):
        jobs = [partial(_hpatches_pairs, sequence, recipe) for sequence in sequences]
    else:
        try:
            recording = open_recording(
                path, InputSettings(mode="mono", topic=recipe.topic if not _has_pictures(path) else "")
            )
            if recording.kind != "images":
                frames = min(recording.frame_count or 0, recipe.frames or 2**62)
                return _sequence_jobs(recording, recipe), -(-frames // _REFERENCE_EVERY)
        except FileError:
            if not _has_pictures(path):
                raise
        jobs = [partial(_warp_pairs, load, recipe) for load in view_loaders(path)]
    return iter(jobs), len(jobs)


def _has_pictures(path: Path) -> bool:
    return path.is_dir() and bool(list_pictures(path, recursive=True))


def gather_pairs(data: Sequence[DataSet], recipe: Recipe, progress: Progress) -> Pairs:
    sources = [_jobs(data_set.path, recipe) for data_set in data]
    jobs, total = enumerate(itertools.chain(*(jobs for jobs, _ in sources))), sum(count for _, count in sources)
    # An even share of the limit for each scene keeps memory bounded on a long bag.
    share = _MOST_PAIRS // max(total, 1)

    def run(number: int, job: Job) -> Pairs:
        rng = np.random.default_rng([recipe.seed, 0, number])
        pairs = job(rng)
        kept = np.sort(rng.permutation(len(pairs))[:share])
        return Pairs(pairs.patches[kept], pairs.scene[kept], pairs.position[kept])

    parts: list[Pairs] = []
    while batch := list(itertools.islice(jobs, 4 * get_threads())):
        progress("pairs", len(parts), total)
        parts += run_tasks([partial(run, *job) for job in batch])
    if not parts:
        raise FileError(f"{', '.join(str(data_set.path) for data_set in data)} holds no usable images")
    # Shuffled, because neighbouring scenes are searched for non-matches, and neighbouring frames show the same points.
    return Pairs.join([parts[index] for index in np.random.default_rng(recipe.seed).permutation(len(parts))])
