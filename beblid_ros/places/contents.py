"""What a map holds, and the same as plain arrays for people and other programs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.recogniser import Recogniser


class Extent(NamedTuple):
    """How much of a map a file holds: the counters and arrays as they were written, and the records' bytes."""

    taken: int = 0
    revision: int = -1
    edge_keys: np.ndarray = np.zeros(0, np.int64)
    spots: np.ndarray | None = None
    length: int = 0
    checksum: int = 0


class Source(NamedTuple):
    """The file that a map was read from. `identity` changes when anyone writes to it."""

    identity: tuple[int, ...]
    version: int
    extent: Extent


class PlaceMap(NamedTuple):
    """The graph has a pose for each place."""

    places: Recogniser
    graph: PoseGraph
    min_age_s: float
    source: Source | None = None


def joined_places(content: PlaceMap) -> list[int]:
    """Return the places that have a pose in the map's frame, oldest first."""
    members = content.graph.members(content.graph.origin()) if len(content.places) else []
    return sorted(members, key=lambda number: content.places.heads[number].serial)


def joined_poses(content: PlaceMap) -> tuple[np.ndarray, np.ndarray]:
    numbers = joined_places(content)
    return np.array([content.places.heads[n].stamp_ns for n in numbers], np.int64), content.graph.poses[numbers]


def joined_landmarks(content: PlaceMap) -> np.ndarray:
    """A corner comes once for each place that shows it."""
    parts = [np.empty((0, 3))]
    for number in joined_places(content):
        features = content.places.place(number).features
        features, pose = features[features["inverse_depth"] > 0], content.graph.poses[number]
        rays = np.array([features["x"], features["y"], np.ones(len(features))])
        parts.append((pose[:3, :3] @ (rays / features["inverse_depth"]) + pose[:3, 3:]).T)
    return np.concatenate(parts)
