"""What place_node does, over a run's results: its loops, and the trajectory that they correct."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.evaluation.replay.runlog import Paths, Result, aligned_paths
from beblid_ros.files import write_atomically
from beblid_ros.formats.g2o import g2o_text
from beblid_ros.formats.recording import Recording
from beblid_ros.formats.trajectories import tum_row
from beblid_ros.geometry.poses import to_quaternion
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.loop_closer import InlineLoopCloser
from beblid_ros.settings.places import LoopSettings
from beblid_ros.tracking.feature_frame import FeatureFrame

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
        self._recording, self._closer = recording, InlineLoopCloser(settings)
        # The frame of each place by its number, and of each waypoint.
        self._frame_of_place, self._frame_of_waypoint = dict[int, int](), list[int]()
        self._search_ms, self._has_odometry = list[float](), False
        self.loops: list[FoundLoop] = []
        self.paths, self.frames = Paths(np.empty((0, 3)), np.empty((0, 3)), None), list[int]()

    @property
    def notes(self) -> list[str]:
        """Without odometry there is no trajectory that the optimiser could have corrected."""
        return self._closer.notes[not self._closer.corrects and not self._recording.has_odometry :]

    def add(self, number: int, stamp_ns: int, result: Result) -> None:
        closer, started = self._closer, time.perf_counter()
        places = closer.mapper.map.places
        taken = places.taken
        loops = closer.take(FeatureFrame.of(result.features, stamp_ns).with_depths(result.depths), result.reading)
        self._search_ms += [(time.perf_counter() - started) * 1e3] * (closer.searches - len(self._search_ms))
        self._frame_of_waypoint += [number] * (len(closer.trajectory.waypoints) - len(self._frame_of_waypoint))
        self._has_odometry = self._has_odometry or result.reading is not None
        self.loops += [self._found(number, stamp_ns, loop) for loop in loops[:1]]
        if places.taken > taken:
            self._frame_of_place[places.newest] = number

    def _found(self, number: int, stamp_ns: int, loop: Recognition) -> FoundLoop:
        place = self._frame_of_place[loop.place], loop.train_stamp_ns
        return FoundLoop(number, stamp_ns, *place, len(loop.matches), loop.relative and loop.relative.pose)

    def finish(self, folder: Path) -> dict[str, Any]:
        """Return the summary. The trajectory has the frames of the graph's component that holds the most."""
        closer = self._closer
        closer.mapper.solve()
        write_atomically(folder / TABLE, "".join(row + "\n" for row in [_HEADINGS, *map(FoundLoop.row, self.loops)]))
        if len(closer.mapper.map.graph.table):
            write_atomically(folder / GRAPH, g2o_text(closer.mapper.map.graph))
        rows, stamps, poses = closer.trajectory.joined()
        if closer.corrects and self._has_odometry and rows:
            self.frames = [self._frame_of_waypoint[row] for row in rows]
            write_atomically(folder / TRAJECTORY, "".join(tum_row(*row) + "\n" for row in zip(stamps, poses)))
            truths = np.array([self._recording.truth_or_nan(*frame) for frame in zip(stamps, self.frames)])
            self.paths = aligned_paths(poses, truths, self._recording)
        return {
            "places": len(closer.mapper.map.places),
            "searches": len(self._search_ms),
            "frames_with_loops": len(self.loops),
            "refused": closer.mapper.refused,
            "dropped": closer.mapper.auditor.dropped,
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
