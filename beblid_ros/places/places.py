"""Recognising places, for programs that bring their own back end."""

from __future__ import annotations

import contextlib
import dataclasses
import threading
from pathlib import Path

import numpy as np

from beblid_ros.errors import MissingDependencyError
from beblid_ros.places.comparison import Recognition
from beblid_ros.places.contents import PlaceMap, joined_landmarks, joined_poses
from beblid_ros.places.map_file import load_map, save_map
from beblid_ros.places.mapper import Mapper
from beblid_ros.places.optimiser import Optimiser
from beblid_ros.places.view import view_of
from beblid_ros.settings.places import PlacesSettings
from beblid_ros.tracking.feature_frame import FeatureFrame
from beblid_ros.tracking.frame import Frame


@dataclasses.dataclass(frozen=True, eq=False)
class Loop:
    """A frame shows the place of `train_stamp_ns`. `matches` and `train_pixels` are as in a `Frame`, all verified.

    With depths, `pose` is this optical frame in the place's, and `covariance` is in this one: translation, then
    rotation. Without, both are None.
    """

    train_stamp_ns: int
    matches: np.ndarray
    train_pixels: np.ndarray
    pose: np.ndarray | None
    covariance: np.ndarray | None

    @staticmethod
    def of(seen: Recognition) -> Loop:
        return Loop(seen.train_stamp_ns, seen.matches, seen.train_pixels, *(seen.relative or (None, None)))


class Places:
    """Keeps the frames that show something new, and finds them again. Safe to share between threads.

    A frame is a `Frame`, or the records of a `features` message with its stamp. Bad input changes nothing.
    """

    def __init__(
        self, min_age_s: float = PlacesSettings.min_age_s, max_places: int = PlacesSettings.max_places
    ) -> None:
        self._mapper = Mapper(PlacesSettings(min_age_s, max_places), None, loops=1)
        self._lock, self._solved = threading.Lock(), 0

    def __len__(self) -> int:
        return len(self._mapper.map.places)

    def add(self, frame: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None) -> Loop | None:
        """Look for the frame among the older places, then keep it if it adds something."""
        view = view_of(frame, stamp_ns)
        with self._lock:
            # This raises for other weights, before anything has changed.
            self._mapper.map.places.usable(view)
            self._mapper.belief.move(None)
            loops = self._mapper.look(view, np.eye(4), extend=True)
        return Loop.of(loops[0]) if loops else None

    def find(self, frame: FeatureFrame | Frame | np.ndarray) -> Loop | None:
        """Look for the frame among all places, and keep nothing."""
        view = view_of(frame, 0, to_keep=False)
        with self._lock:
            seen = self._mapper.find(view)
        return seen and Loop.of(seen)

    def _corrected(self) -> PlaceMap:
        graph = self._mapper.map.graph
        if graph.revision != self._solved and len(graph.table):
            with contextlib.suppress(MissingDependencyError):
                self._mapper.auditor.solve(Optimiser())
        self._solved = graph.revision
        return self._mapper.map

    def poses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the stamps of the places that are joined to the origin, and their (N, 4, 4) poses after all loops."""
        with self._lock:
            return joined_poses(self._corrected())

    def landmarks(self) -> np.ndarray:
        """Return the (N, 3) points that those places have depths for, in the same frame."""
        with self._lock:
            return joined_landmarks(self._corrected())

    def save(self, path: str | Path) -> None:
        """Write the places, so that a crash leaves the old file or the new."""
        with self._lock:
            save_map(path, self._mapper.map)

    @classmethod
    def load(cls, path: str | Path, max_places: int = PlacesSettings.max_places) -> Places:
        """Read what `save` or place_node wrote, with the `min_age_s` that it had."""
        places, content = cls(max_places=max_places), load_map(path)
        places._mapper = Mapper(PlacesSettings(content.min_age_s, max_places), None, content, loops=1)
        # The frames may go on where the saved ones ended.
        places._mapper.first_serial = 0
        return places
