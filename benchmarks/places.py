"""Place recognition's figures: revisits, hard views, look-alikes, false loops, and a large map."""

import copy
import dataclasses
import itertools
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from beblid_ros import Frame, FrontEnd, Places
from beblid_ros.evaluation.flight import Flight, dead_leaves
from beblid_ros.evaluation.replay.trajectory_error import trajectory_error
from beblid_ros.formats.inputs import open_recording
from beblid_ros.formats.pictures import read_gray
from beblid_ros.geometry.poses import from_motion, inverse, lengths, rigid
from beblid_ros.places.contents import joined_poses
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_file import PlaceMap, save_map
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.recogniser import PLACE_FEATURES, Recogniser
from beblid_ros.places.view import View, view_of
from beblid_ros.places.warmup import warm_up_places
from beblid_ros.settings.places import PlacesSettings
from beblid_ros.tracking.stream import CameraStream
from benchmarks.odometry import replayed
from benchmarks.tables import Table, print_tables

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


def revisits(data: Path) -> Table:
    keyframes = frames_with_truth(data / "sequences" / "euroc_v101_keyframes")
    for name, score in (
        ("RTAB-Map's sample images, without calibration", labelled_revisits(data / "places" / "rtabmap_samples")),
        ("100 stereo frames of EuRoC V1_01", posed_revisits(keyframes)),
    ):
        yield f"Revisits found in {name}", f"{score.found} of {score.revisits}, and {score.false} false loops"


def corrected(data: Path) -> Table:
    for name, folder in (
        ("those frames, up to 7 s apart", "euroc_v101_keyframes"),
        ("TUM fr1/xyz", "tum_fr1_xyz_whole"),
    ):
        run = replayed(data / "sequences" / folder, "--loops")
        yield (
            f"ATE on {name}: odometry, corrected",
            f"{1e3 * run['ate_m']:.1f} mm, {1e3 * run['loops']['ate_m']:.1f} mm",
        )


@dataclasses.dataclass(frozen=True)
class Astray(Flight):
    """Each view is up to 2.5 m and 50 degrees from the flight's."""

    def pose(self, number: float) -> np.ndarray:
        rng, pose = np.random.default_rng(round(number)), super().pose(number)
        way, axis = rng.normal(size=(2, 3)) * ((1, 1, 0.15), (0.35, 0.35, 1))
        way, axis = way / np.linalg.norm(way), axis / np.linalg.norm(axis)
        turn = from_motion(np.r_[0, 0, 0, axis * np.radians(rng.uniform(5, 50))])[:3, :3]
        return rigid(turn @ pose[:3, :3], pose[:3, 3] + way * rng.uniform(0.3, 2.5))


def hard(_: Path) -> Table:
    """A lap of the rendered yard is the map. Its walls repeat nine photographs."""
    flight, astray, places, rng = Flight(fps=4), Astray(fps=8), Places(), np.random.default_rng(0)
    poses = {flight.stamp_ns(number): flight.pose(number) for number in range(42)}

    def frame(images: list[np.ndarray], stamp_ns: int = 0) -> Frame:
        return FrontEnd(camera=flight.cameras[0], right_camera=flight.cameras[1]).process(
            images[0], stamp_ns, right=images[1]
        )

    for number, stamp_ns in enumerate(poses):
        places.add(frame([flight.view(number, side)[0] for side in (0, 1)], stamp_ns))
    views = [[astray.view(number, side)[0] for side in (0, 1)] for number in range(84)]
    for name, spoilt in (
        ("clear", lambda image: image),
        ("blurred", lambda image: cv2.GaussianBlur(image, (0, 0), 2.5)),
        ("dark", lambda image: (0.2 * image + rng.normal(0, 3, image.shape)).clip(0, 255).astype(np.uint8)),
    ):
        loops = [places.find(frame([spoilt(image) for image in images])) for images in views]
        right = [
            loop.pose is not None
            and within(inverse(poses[loop.train_stamp_ns] @ loop.pose) @ astray.pose(n), FALSE_METRES, FALSE_DEGREES)
            for n, loop in enumerate(loops)
            if loop
        ]
        placed = f"{sum(right)} of {len(views)} placed, and {len(right) - sum(right)} wrongly"
        yield f"Rendered views up to 2.5 m and 50° from a mapped one, {name}", placed


def false_loops(data: Path) -> Table:
    """False loops go straight into a real flight's graph, past every check. Each has the measurement of a true one."""
    frames = frames_with_truth(data / "sequences" / "euroc_v101_keyframes")
    truth, mapper = {frame.stamp_ns: pose for frame, pose in frames}, Mapper(PlacesSettings(), Optimiser())
    for frame, _ in frames:
        mapper.belief.move(None)
        mapper.look(view_of(frame), np.eye(4), extend=True)

    def ate(mapper: Mapper) -> float:
        mapper.solve()
        stamps, poses = joined_poses(mapper.map)
        return trajectory_error(poses, np.array([truth[stamp_ns] for stamp_ns in stamps.tolist()])).ate_m

    clean, edges, errors = ate(mapper), mapper.map.graph.edges, []
    for rng in map(np.random.default_rng, range(TRIALS)):
        spoilt = Mapper(PlacesSettings(), Optimiser(), mapper.map._replace(graph=copy.deepcopy(mapper.map.graph)))
        graph = spoilt.map.graph
        while len(graph.table) < len(edges) / 0.9:
            source, target = rng.choice(len(graph.poses), 2, replace=False).tolist()
            if target not in graph.neighbours(source):
                graph.connect(edges[rng.integers(len(edges))]._replace(source=source, target=target, support=1))
        errors.append(ate(spoilt))
    yield (
        f"ATE of the EuRoC places: as they are, and with one edge in ten false, at worst in {TRIALS} trials",
        f"{1e3 * clean:.0f} mm, {1e3 * max(errors):.0f} mm",
    )


def from_elsewhere(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    corners = np.float32([(0, 0), (640, 0), (640, 480), (0, 480)])
    warp = cv2.getPerspectiveTransform(corners, corners + rng.uniform(-60, 60, (4, 2)).astype(np.float32))
    return cv2.add(cv2.warpPerspective(image, warp, (640, 480)), rng.integers(0, 6, (480, 640), np.uint8))


def lookalikes(_: Path) -> Table:
    """Two walls share a patch, which covers a share of the view."""
    rng = np.random.default_rng(0)
    rooms = [dead_leaves(rng, 640)[:480] for _ in range(TRIALS + 1)]

    def loops(pairs: list[tuple[np.ndarray, np.ndarray]]) -> int:
        count = 0
        for first, second in pairs:
            (places := Places()).add(still(first))
            count += places.find(still(from_elsewhere(second, rng))) is not None
        return count

    for share in (0.5, 0.7):
        pairs, (height, width) = [], np.rint(np.sqrt(share) * np.array([480, 640])).astype(int)
        for first, other in itertools.pairwise(rooms):
            top, left, second = rng.integers(481 - height), rng.integers(641 - width), other.copy()
            second[top : top + height, left : left + width] = first[top : top + height, left : left + width]
            pairs.append((first, second))
        yield f"Loops between two walls that share {share:.0%} of the view", f"{loops(pairs)} in {TRIALS}"
    walls = [np.tile(room[:side, :side], (30, 30)) for room, side in zip(rooms, rng.integers(50, 220, TRIALS))]
    found = loops([(wall[:480, :640], wall[700:1180, 710:1350]) for wall in walls])
    yield "Loops between different tiles of one pattern", f"{found} in {TRIALS}"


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


def scale(data: Path) -> Table:
    """Every second frame of a real flight is a place, among many others. The frames between are the queries."""
    yield "Measure", "Result"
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
            seconds = time.perf_counter() - started
    yield (
        f"A map of {count:,} places",
        f"Loads in {seconds:.1f} s. A place has {sizes[0]:.1f} KB in the file, and {sizes[1]:.1f} KB in memory",
    )
    yield from queries(maps, frames[1::2])


def queries(maps: dict[int, Places], frames: list[Frame]) -> Table:
    times, found = {count: [] for count in maps}, dict.fromkeys(maps, 0)
    for frame, (count, places) in itertools.product(frames * 3, maps.items()):
        started = time.perf_counter()
        found[count] += places.find(frame) is not None
        times[count].append((time.perf_counter() - started) * 1e3)
    for count in maps:
        median, slow = np.percentile(times[count], (50, 95))
        result = f"Median {median:.1f} ms, 95% under {slow:.1f} ms. {found[count] // 3} of {len(frames)} found"
        yield f"`find` among {count:,} places", result


def recognition(data: Path) -> Table:
    yield "Measure", "Result"
    for part in (revisits, corrected, false_loops, hard, lookalikes):
        yield from part(data)


if __name__ == "__main__":
    print_tables(recognition, scale)
