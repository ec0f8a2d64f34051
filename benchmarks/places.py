"""Place recognition's figures: revisits on real data, look-alikes, and the cost of a large map.

python -m benchmarks.places [revisits] [lookalikes] [scale] [--data FOLDER]

Only `scale` needs a quiet machine.
"""

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cv2
import numpy as np

from beblid_ros import Frame, FrontEnd, Places, set_threads
from beblid_ros.evaluation.flight import dead_leaves
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import read_gray
from beblid_ros.geometry.poses import inverse, lengths
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_file import PlaceMap, save_map
from beblid_ros.places.recogniser import PLACE_FEATURES, Recogniser
from beblid_ros.places.view import View, view_of
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.tracking.stream import CameraStream

SECOND, MIN_AGE_S = 10**9, 15
# A frame is a revisit if an old one is this near, and a loop is false if its pose is this far off.
REVISIT_METRES, REVISIT_DEGREES, FALSE_METRES, FALSE_DEGREES = 1.5, 30, 0.3, 5
PLACES_PER_PHOTO, TRIALS = 20, 40


class Score(NamedTuple):
    found: int
    revisits: int
    false: int


def still(image: np.ndarray, second: int = 0) -> Frame:
    return FrontEnd().process(image, stamp_ns=second * SECOND)


def labelled_revisits(folder: Path) -> Score:
    """Images a second apart. A loop is right if its place is labelled, or is the image next to one that is."""
    truth: dict[int, set[int]] = {}
    for line in (folder / "loops.txt").read_text().splitlines():
        if not line.startswith("#"):
            later, earlier = sorted((int(Path(word).stem) for word in line.split()), reverse=True)
            truth.setdefault(later, set()).update((earlier - 1, earlier, earlier + 1))
    places, front_end, found, false = Places(MIN_AGE_S), FrontEnd(), 0, 0
    for path in sorted((folder / "images").iterdir(), key=lambda path: int(path.stem)):
        if loop := places.add(front_end.process(read_gray(path), stamp_ns=int(path.stem) * SECOND)):
            right = loop.train_stamp_ns // SECOND in truth.get(int(path.stem), ())
            found, false = found + right, false + (not right)
    return Score(found, len(truth), false)


def frames_with_truth(sequence: Path) -> list[tuple[Frame, np.ndarray]]:
    recording, stream = open_recording(sequence), CameraStream(FrontEnd())
    numbered = enumerate(recording.image_sets())
    return [(stream.process(images), recording.truth_or_nan(images.stamp_ns, n)) for n, images in numbered]


def within(motion: np.ndarray, metres: float, degrees: float) -> bool:
    return bool(np.less(lengths(motion), (metres, np.radians(degrees))).all())


def posed_revisits(frames: list[tuple[Frame, np.ndarray]]) -> Score:
    places, poses, (found, revisits, false) = Places(MIN_AGE_S), {}, (0, 0, 0)
    for frame, pose in frames:
        old = [then for stamp_ns, then in poses.items() if frame.stamp_ns - stamp_ns >= MIN_AGE_S * SECOND]
        is_revisit = any(within(inverse(then) @ pose, REVISIT_METRES, REVISIT_DEGREES) for then in old)
        revisits, poses[frame.stamp_ns] = revisits + is_revisit, pose
        if loop := places.add(frame):
            truth = inverse(poses[loop.train_stamp_ns]) @ pose
            right = loop.pose is not None and within(inverse(loop.pose) @ truth, FALSE_METRES, FALSE_DEGREES)
            found, false = found + (right and is_revisit), false + (not right)
    return Score(found, revisits, false)


def revisits(data: Path) -> None:
    print("rtabmap_samples", labelled_revisits(data / "places" / "rtabmap_samples"))
    print("euroc_v101_keyframes", posed_revisits(frames_with_truth(data / "sequences" / "euroc_v101_keyframes")))


def from_elsewhere(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    corners = np.float32([(0, 0), (640, 0), (640, 480), (0, 480)])
    warp = cv2.getPerspectiveTransform(corners, corners + rng.uniform(-60, 60, (4, 2)).astype(np.float32))
    return cv2.add(cv2.warpPerspective(image, warp, (640, 480)), rng.integers(0, 6, (480, 640), np.uint8))


def lookalikes(_: Path) -> None:
    """Two walls share a patch, which covers a share of the view."""
    rng = np.random.default_rng(0)
    rooms = [dead_leaves(rng, 640)[:480] for _ in range(TRIALS + 1)]

    def loops(pairs: list[tuple[np.ndarray, np.ndarray]]) -> int:
        count = 0
        for first, second in pairs:
            (places := Places()).add(still(first))
            count += places.find(still(from_elsewhere(second, rng))) is not None
        return count

    for share in (0.2, 0.35, 0.5, 0.7, 1.0):
        pairs, (height, width) = [], np.rint(np.sqrt(share) * np.array([480, 640])).astype(int)
        for first, other in itertools.pairwise(rooms):
            top, left, second = rng.integers(481 - height), rng.integers(641 - width), other.copy()
            second[top : top + height, left : left + width] = first[top : top + height, left : left + width]
            pairs.append((first, second))
        print(f"{share:.0%} of the view is the same: {loops(pairs)} loops in {TRIALS}")
    walls = [np.tile(room[:side, :side], (30, 30)) for room, side in zip(rooms, rng.integers(50, 220, TRIALS))]
    print(f"Other tiles of one pattern: {loops([(w[:480, :640], w[700:1180, 710:1350]) for w in walls])} in {TRIALS}")


def other_places(data: Path) -> Iterator[View]:
    """Yield views of the training photographs without end, each cut, turned and perhaps mirrored in its own way."""
    rng = np.random.default_rng(0)
    for path in itertools.cycle(sorted((data / "photos").rglob("*.jpg"))):
        photo = cv2.resize(read_gray(path), (640, 480))
        for _ in range(PLACES_PER_PHOTO):
            turn = cv2.getRotationMatrix2D(
                rng.uniform((200, 150), (440, 330)), rng.uniform(0, 360), rng.uniform(0.7, 2)
            )
            image = cv2.warpAffine(photo[:, :: rng.choice([1, -1])], turn, (640, 480), borderMode=cv2.BORDER_REFLECT)
            yield view_of(still(image)).first(PLACE_FEATURES)


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")


def scale(data: Path) -> None:
    """Every second frame of a real flight is a place, among many others. The frames between are the queries."""
    frames = [frame for frame, _ in frames_with_truth(data / "sequences" / "euroc_v101_keyframes")]
    warm_up_places()
    content, maps = PlaceMap(Recogniser(), PoseGraph(), MIN_AGE_S), {}
    views = itertools.chain((view_of(frame).first(PLACE_FEATURES) for frame in frames[::2]), other_places(data))
    with tempfile.TemporaryDirectory() as folder:
        for count in (1_000, 10_000):
            for view in itertools.islice((v for v in views if content.places.usable(v)), count - len(content.places)):
                content.places.keep(view)
                content.graph.add_place(np.eye(4))
            save_map(path := Path(folder, "map"), content)
            before, started = resident_bytes(), time.perf_counter()
            maps[count] = Places.load(path)
            sizes = np.array([path.stat().st_size, resident_bytes() - before]) / count / 1000
            print(f"{count} places load in {time.perf_counter() - started:.1f} s.", end=" ")
            print(f"A place has {sizes[0]:.1f} KB in the file, and {sizes[1]:.1f} KB in memory")
    queries(maps, frames[1::2])


def queries(maps: dict[int, Places], frames: list[Frame]) -> None:
    times, found = {count: [] for count in maps}, dict.fromkeys(maps, 0)
    for frame, (count, places) in itertools.product(frames * 3, maps.items()):
        started = time.perf_counter()
        found[count] += places.find(frame) is not None
        times[count].append((time.perf_counter() - started) * 1e3)
    for count in maps:
        median, slow = np.percentile(times[count], (50, 95))
        print(
            f"{count} places: median {median:.1f} ms, 95% under {slow:.1f}. {found[count] // 3} of {len(frames)} found"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (revisits, lookalikes, scale)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    options = parser.parse_args()
    set_threads(1)
    for name in options.parts or parts:
        parts[name](options.data)
