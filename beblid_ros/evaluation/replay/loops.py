"""What place_node does, over a run's results: its loops, and the trajectory that they correct."""

from __future__ import annotations

import time
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.errors import InputError, MissingDependencyError
from beblid_ros.evaluation.replay.runlog import Paths, Result, aligned_paths
from beblid_ros.files import write_atomically
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import tum_row
from beblid_ros.geometry.poses import inverse, to_quaternion
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.dead_reckoning import Reading
from beblid_ros.places.graph import g2o_text
from beblid_ros.places.loop_closer import LoopCloser, Pace, Waypoint
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.odometry_buffer import OdometryBuffer
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.view import view_of
from beblid_ros.settings.nodes import LoopSettings

TRAJECTORY, TABLE, GRAPH = "trajectory-corrected.tum", "loops.csv", "graph.g2o"
_HEADINGS = "frame,stamp_ns,train_frame,train_stamp_ns,matches,x,y,z,qx,qy,qz,qw"


class FoundLoop(NamedTuple):
    """`pose` is the frame's camera in the place's."""

    frame: int
    stamp_ns: int
    train_frame: int
    train_stamp_ns: int
    matches: int
    pose: np.ndarray | None

    def row(self) -> str:
        pose = [] if self.pose is None else [*self.pose[:3, 3], *to_quaternion(self.pose)]
        return ",".join([*map(str, self[:-1]), *([f"{value:.6f}" for value in pose] or [""] * 7)])


class LoopLog:
    """`finish` solves the graph, writes the files, and fills in `paths` and `frames`."""

    def __init__(self, recording: Recording, settings: LoopSettings) -> None:
        self._recording, self._settings, self.notes = recording, settings, list[str]()
        self._optimiser = None
        try:
            self._optimiser = Optimiser()
        except MissingDependencyError as error:
            self.notes += [f"loops are found, but {error}"] if recording.depth_source else []
        self._closer, self._pace = LoopCloser(Mapper(settings, self._optimiser)), Pace()
        self._odometry = OdometryBuffer()
        self._frame_of_place: list[int] = []
        self._waypoints: dict[int, Waypoint] = {}
        # The last waypoint's place in odom, while the odometry has not been lost since.
        self._held: Waypoint | None = None
        self._search_ms: list[float] = []
        self.loops: list[FoundLoop] = []
        self.paths, self.frames = Paths(np.empty((0, 3)), np.empty((0, 3)), None), list[int]()

    def add(self, number: int, stamp_ns: int, result: Result) -> None:
        reading = result.reading
        if reading:
            self._odometry.add(reading)
        if self._pace.is_due(stamp_ns, self._settings.search_hz):
            try:
                self._search(number, stamp_ns, result.features, reading)
            except InputError as error:
                self.notes += [] if f"no loops: {error}" in self.notes else [f"no loops: {error}"]
        elif reading and not reading.is_lost and self._held:
            self._waypoints[number] = Waypoint(stamp_ns, self._held.place, self._held.in_place @ reading.pose)
        elif reading:
            self._held = None

    def _search(self, number: int, stamp_ns: int, features: np.ndarray, reading: Reading | None) -> None:
        started, self._held = time.perf_counter(), None
        loops = self._closer.look(view_of(features, stamp_ns), self._odometry.travel_to(stamp_ns), np.eye(4))
        self._search_ms.append((time.perf_counter() - started) * 1e3)
        self._frame_of_place += [number] * (len(self._closer.mapper.map.places) - len(self._frame_of_place))
        self.loops += [self._found(number, stamp_ns, loop) for loop in loops[:1]]
        if reading and (here := self._closer.here):
            self._waypoints[number], self._held = here, here._replace(in_place=here.in_place @ inverse(reading.pose))

    def _found(self, number: int, stamp_ns: int, loop: Recognition) -> FoundLoop:
        place = self._frame_of_place[loop.place], loop.train_stamp_ns
        return FoundLoop(number, stamp_ns, *place, len(loop.matches), loop.relative and loop.relative.pose)

    def finish(self, folder: Path) -> dict[str, Any]:
        """Return the summary. The trajectory has the frames of the graph's component that holds the most."""
        closer = self._closer
        closer.mapper.solve()
        write_atomically(folder / TABLE, "".join(row + "\n" for row in [_HEADINGS, *map(FoundLoop.row, self.loops)]))
        if closer.mapper.map.graph.edges:
            write_atomically(folder / GRAPH, g2o_text(closer.mapper.map.graph))
        if self._optimiser and self._waypoints:
            component = Counter(map(closer.component_of, self._waypoints.values())).most_common(1)[0][0]
            joined = {number: at for number, at in self._waypoints.items() if closer.component_of(at) == component}
            poses, stamps = (
                np.array(list(map(closer.pose_of, joined.values()))),
                [at.stamp_ns for at in joined.values()],
            )
            write_atomically(folder / TRAJECTORY, "".join(tum_row(*row) + "\n" for row in zip(stamps, poses)))
            truths = np.array([self._recording.truth_or_nan(*frame) for frame in zip(stamps, joined)])
            self.paths, self.frames = aligned_paths(poses, truths, self._recording), list(joined)
        return {
            "places": len(closer.mapper.map.places),
            "searches": len(self._search_ms),
            "frames_with_loops": len(self.loops),
            "refused": closer.mapper.refused,
            "median_ms": round(float(np.median(self._search_ms)), 4) if self._search_ms else None,
            "trajectory": TRAJECTORY if self.frames else None,
            "frames_joined": len(self.frames) or None,
            "ate_m": self.paths.error and round(self.paths.error.ate_m, 6),
        }

    def links(self) -> np.ndarray:
        """Return both ends of the loops on the corrected path, as (N, 2, 3)."""
        at = dict(zip(self.frames, self.paths.estimate))
        ends = [
            (at[loop.frame], at[loop.train_frame]) for loop in self.loops if loop.frame in at and loop.train_frame in at
        ]
        return np.reshape(ends, (-1, 2, 3))
