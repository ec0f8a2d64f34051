"""Recognising places, for programs that bring their own back end."""

from __future__ import annotations

import dataclasses
import threading
from pathlib import Path

import numpy as np

from beblid_ros.places.comparison import Recognition
from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_file import PlaceMap, load_map, save_map
from beblid_ros.places.recogniser import PLACE_FEATURES, Found, Recogniser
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


def _best_loop(found: Found) -> Loop | None:
    return Loop.of(found.old[0]) if found.old else None


class Places:
    """Keeps the frames that show something new, and finds them again. Safe to share between threads.

    A frame is a `Frame`, or the records of a `features` message with its stamp. Bad input changes nothing.
    """

    def __init__(
        self, min_age_s: float = PlacesSettings.min_age_s, max_places: int = PlacesSettings.max_places
    ) -> None:
        settings = PlacesSettings(min_age_s, max_places)
        self._map, self._most = PlaceMap(Recogniser(), PoseGraph(), settings.min_age_s), settings.max_places
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._map.places)

    def add(self, frame: FeatureFrame | Frame | np.ndarray, stamp_ns: int | None = None) -> Loop | None:
        """Look for the frame among the older places, then keep it if it adds something."""
        view, (places, graph, min_age_s) = view_of(frame, stamp_ns), self._map
        with self._lock:
            if not places.usable(view):
                return None
            found = places.search(view, places.first_young(view.stamp_ns, min_age_s), 1)
            if found.is_new() and len(places) < self._most:
                places.keep(view.first(PLACE_FEATURES))
                graph.add_place(np.eye(4))
        return _best_loop(found)

    def find(self, frame: FeatureFrame | Frame | np.ndarray) -> Loop | None:
        """Look for the frame among all places, and keep nothing."""
        view, places = view_of(frame, 0), self._map.places
        with self._lock:
            return _best_loop(places.search(view, len(places), 1)) if places.usable(view) else None

    def save(self, path: str | Path) -> None:
        """Write the places, so that a crash leaves the old file or the new."""
        with self._lock:
            save_map(path, self._map)

    @classmethod
    def load(cls, path: str | Path, max_places: int = PlacesSettings.max_places) -> Places:
        """Read what `save` or place_node wrote, with the `min_age_s` that it had."""
        places = cls(max_places=max_places)
        places._map = load_map(path)
        return places
