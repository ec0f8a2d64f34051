"""Reads the records that release 1.1 wrote. Every place keeps all its features."""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Iterable

import numpy as np

from beblid_ros.places.graph import PoseGraph
from beblid_ros.places.map_records import LINK_DTYPE, UPPER, Record, restore_graph, split_features
from beblid_ros.places.recogniser import Recogniser
from beblid_ros.places.view import FEATURE_DTYPE, Model, View

# The stamp, the fingerprint, the model's descriptor bytes and the focal length. Features and descriptors follow.
_PLACE_HEAD = struct.Struct("<qIId")
_EDGE_DTYPE = np.dtype(
    [("source", "<u4"), ("target", "<u4"), ("seen", "?"), ("pose", "<f8", (3, 4)), ("covariance", "<f8", (6, 6))]
)
# The graph's home, and the first place. Poses follow.
_POSES_HEAD, _POSE_BYTES = struct.Struct("<II"), 12 * 8
# Stamps that go back, or on by more than this, belong to another run.
_PAUSE_NS = 600 * 10**9


def read_records(records: Iterable[Record], places: Recogniser) -> PoseGraph:
    """Fill `places`, and return their graph. Raise ValueError for what cannot be."""
    edges, poses, graph = bytearray(), bytearray(), PoseGraph()
    for kind, payload in records:
        if kind == b"PLAC":
            places.check((place := _place_of(payload)).model)
            places.keep(place)
        elif kind == b"EDGE" and len(payload) == _EDGE_DTYPE.itemsize:
            edges += payload
        elif kind == b"POSE":
            graph.home, first = _POSES_HEAD.unpack_from(payload)
            poses[first * _POSE_BYTES :] = payload[_POSES_HEAD.size :]
        else:
            raise ValueError(f"it has a record of the unknown kind {kind!r} and length {len(payload)}")
    if len(poses) != len(places) * _POSE_BYTES:
        raise ValueError(f"it has {len(poses) // _POSE_BYTES} poses for {len(places)} places")
    stored = np.frombuffer(edges, _EDGE_DTYPE)
    links = np.ones(len(stored), LINK_DTYPE)
    for name in ("source", "target", "seen", "pose"):
        links[name] = stored[name]
    links["covariance"] = stored["covariance"][:, UPPER[0], UPPER[1]]
    restore_graph(graph, np.frombuffer(poses, "<f8").reshape(-1, 3, 4), links)
    _settle_origin(graph, places)
    return graph


def _place_of(payload: bytes) -> View:
    stamp_ns, fingerprint, descriptor_bytes, focal = _PLACE_HEAD.unpack_from(payload)
    features, descriptors = split_features(payload, _PLACE_HEAD.size, FEATURE_DTYPE)
    if not (0 <= focal < np.inf and all((np.abs(features[name]) < 1 << 16).all() for name in "xy")):
        raise ValueError("a place has impossible numbers")
    return View(stamp_ns, Model(fingerprint, descriptor_bytes), focal, features, descriptors)


def _settle_origin(graph: PoseGraph, places: Recogniser) -> None:
    """A home other than the first place is one that a later run has used. Otherwise the first run decides."""
    if len(places) and not graph.home:
        stamps = [head.stamp_ns for head in places.heads]
        ends = (n for n in range(1, len(stamps)) if not 0 <= stamps[n] - stamps[n - 1] <= _PAUSE_NS)
        graph.home = Counter(graph.components[: next(ends, None)]).most_common(1)[0][0]
    graph.is_settled = len(places) > 0
