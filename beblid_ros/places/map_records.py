"""The records of a map file. Each sets places, edges or poses, so a later one overrides an earlier."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from beblid_ros.kernels.places.tree import UINT32S
from beblid_ros.places.contents import Extent, PlaceMap
from beblid_ros.places.graph import EDGE_DTYPE, PoseGraph
from beblid_ros.places.packing import PACKED_DTYPE
from beblid_ros.places.recogniser import Head, Recogniser
from beblid_ros.places.view import DESCRIPTOR_BYTES, MOST_FEATURES, Model

Record = tuple[bytes, bytes]
_VIEW, _LINKS, _SPOTS = b"VIEW", b"LINK", b"SPOT"
# The place's number, the fingerprint, the model's descriptor bytes, and a `Head`. Features and descriptors follow.
_VIEW_HEAD = struct.Struct("<IIIqdddq")
# An edge of no support is dropped. The covariance is its upper triangle.
LINK_DTYPE = np.dtype(
    [
        ("source", "<u4"),
        ("target", "<u4"),
        ("seen", "u1"),
        ("support", "u1"),
        ("pose", "<f8", (3, 4)),
        ("covariance", "<f8", 21),
    ]
)
# The graph's home, and whether that is settled. Spots follow, whose `up` is zero where it is not known.
_SPOTS_HEAD = struct.Struct("<I?")
_SPOT_DTYPE = np.dtype(
    [("place", "<u4"), ("visits", "<u4"), ("last_used", "<i8"), ("pose", "<f8", (3, 4)), ("up", "<f8", 3)]
)
UPPER = np.triu_indices(6)
# A pose is written again once it has moved by this many metres or radians.
_MOVED = 0.002


def _keys(edges: np.ndarray) -> np.ndarray:
    """Name each edge by its two places and its kind."""
    ends = edges["source"].astype(np.int64), edges["target"].astype(np.int64)
    return np.minimum(*ends) << 32 | np.maximum(*ends) << 1 | (edges["seen"] > 0)


def _spots(content: PlaceMap) -> np.ndarray:
    places, graph, spots = content.places, content.graph, np.zeros(len(content.places), _SPOT_DTYPE)
    spots["place"], spots["visits"], spots["last_used"] = np.arange(len(spots)), places.visits, places.last_used
    spots["pose"], spots["up"][list(graph.ups)] = graph.poses[:, :3], np.reshape(list(graph.ups.values()), (-1, 3))
    return spots


def extent_of(content: PlaceMap) -> Extent:
    return Extent(content.places.taken, content.graph.revision, _keys(content.graph.table), _spots(content))


def live_bytes(content: PlaceMap) -> int:
    """Return about how long the records are when none overrides another."""
    of_places = len(content.places) * (_VIEW_HEAD.size + _SPOT_DTYPE.itemsize) + content.places.stored_bytes()
    return of_places + len(content.graph.table) * LINK_DTYPE.itemsize


def changes(content: PlaceMap, since: Extent) -> tuple[Iterator[Record], Extent]:
    """Return the records that bring a file up to date, and what it then holds."""
    places, table, now = content.places, content.graph.table, extent_of(content)
    new = [number for number, head in enumerate(places.heads) if head.serial >= since.taken]
    gone, added = np.setdiff1d(since.edge_keys, now.edge_keys), table[table["serial"] >= since.revision]
    links = np.zeros(len(gone) + len(added), LINK_DTYPE)
    dropped, kept = links[: len(gone)], links[len(gone) :]
    dropped["source"], dropped["target"], dropped["seen"] = gone >> 32, (gone & 0xFFFFFFFF) >> 1, gone & 1
    for name in ("source", "target", "seen", "support"):
        kept[name] = added[name]
    kept["pose"], kept["covariance"] = added["pose"][:, :3], added["covariance"][:, UPPER[0], UPPER[1]]
    assert now.spots is not None
    spots, differs = now.spots, np.ones(len(places), bool)
    if (written := since.spots) is not None:
        same, moved = spots[: len(written)], differs[: len(written)]
        moved[:] = (np.abs(same["pose"] - written["pose"]) > _MOVED).any((1, 2)) | (same["visits"] != written["visits"])
        differs[new] = True
        same[~moved] = written[~moved]

    def records() -> Iterator[Record]:
        for number in new:
            assert places.model is not None
            head, arrays = _VIEW_HEAD.pack(number, *places.model, *places.heads[number]), places.packed(number)
            yield _VIEW, head + b"".join(array.tobytes() for array in arrays)
        yield _LINKS, links.tobytes()
        yield _SPOTS, _SPOTS_HEAD.pack(content.graph.home, content.graph.is_settled) + spots[differs].tobytes()

    return records(), now


def read_records(records: Iterable[Record], places: Recogniser) -> PoseGraph:
    """Fill `places`, and return their graph. Raise ValueError for what cannot be."""
    links, spots, graph = [np.zeros(0, LINK_DTYPE)], [np.zeros(0, _SPOT_DTYPE)], PoseGraph()
    for kind, payload in records:
        if kind == _VIEW:
            _put_place(payload, places)
        elif kind == _LINKS:
            links.append(np.frombuffer(payload, LINK_DTYPE))
        elif kind == _SPOTS:
            graph.home, graph.is_settled = _SPOTS_HEAD.unpack_from(payload)
            spots.append(np.frombuffer(payload, _SPOT_DTYPE, offset=_SPOTS_HEAD.size))
        else:
            raise ValueError(f"it has a record of the unknown kind {kind!r}")
    newest = _last_of(every := np.concatenate(spots), every["place"])
    if not np.array_equal(newest["place"], np.arange(len(places))):
        raise ValueError(f"it has {len(newest)} poses for {len(places)} places")
    restore_graph(graph, newest["pose"], np.concatenate(links))
    known = np.flatnonzero(newest["up"].any(1))
    if not (np.abs(newest["up"]) < 2).all() or not np.allclose((newest["up"][known] ** 2).sum(1), 1, atol=1e-3):
        raise ValueError("a vertical is no direction")
    graph.ups = dict(zip(known.tolist(), newest["up"][known]))
    places.visits, places.last_used = newest["visits"].tolist(), newest["last_used"].clip(0, places.taken).tolist()
    places.sort_by_age()
    return graph


def _last_of(records: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the last record of each key, in the keys' order."""
    return records[len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]]


def split_features(payload: bytes, start: int, layout: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Return the features and the descriptors that follow a place's head."""
    count, spare = divmod(len(payload) - start, layout.itemsize + DESCRIPTOR_BYTES)
    if spare or not 0 < count <= MOST_FEATURES:
        raise ValueError(f"a place has the impossible length {len(payload)}")
    features = np.frombuffer(payload, layout, count, start)
    # As bits, because half floats are slow. From 0x7C00 on they are infinite, NaN or negative.
    halves = features.view(np.uint16).reshape(count, -1)[:, -4:-1]
    if (halves & (0x7FFF, 0x7FFF, 0xFFFF)).max() >= 0x7C00:
        raise ValueError("a place has impossible numbers")
    return features, np.frombuffer(payload, np.uint32, offset=start + features.nbytes).reshape(count, UINT32S)


def _put_place(payload: bytes, places: Recogniser) -> None:
    number, fingerprint, descriptor_bytes, *fields = _VIEW_HEAD.unpack_from(payload)
    head, model = Head(*fields), Model(fingerprint, descriptor_bytes)
    if number > len(places) or not all(0 <= value < 2**62 for value in head[1:]) or not head.step < 3:
        raise ValueError("a place has impossible numbers")
    places.check(model)
    places.model = model
    places.put(number, head, *split_features(payload, _VIEW_HEAD.size, PACKED_DTYPE))


def _whole_poses(rows: np.ndarray) -> np.ndarray:
    turns, poses = rows[:, :, :3], np.zeros((len(rows), 4, 4))
    if not (np.abs(rows) < 1e12).all() or not np.allclose(turns @ turns.transpose(0, 2, 1), np.eye(3), atol=1e-6):
        raise ValueError("a pose is no rigid motion")
    poses[:, :3], poses[:, 3, 3] = rows, 1
    return poses


def restore_graph(graph: PoseGraph, poses: np.ndarray, links: np.ndarray) -> None:
    """Fill a graph that has its home from 3x4 poses, and from links in the order in which they were written."""
    links = _last_of(links, _keys(links))
    links = links[links["support"] > 0]
    if graph.home >= max(len(poses), 1):
        raise ValueError(f"its origin is at place {graph.home}, of {len(poses)}")
    wrong = links[(links["source"] == links["target"]) | (np.maximum(links["source"], links["target"]) >= len(poses))]
    if len(wrong):
        raise ValueError(f"an edge leads from place {wrong['source'][0]} to {wrong['target'][0]}, of {len(poses)}")
    table = np.zeros(len(links), EDGE_DTYPE)
    for name in ("source", "target", "seen", "support"):
        table[name] = links[name]
    table["pose"], covariances = _whole_poses(links["pose"]), table["covariance"]
    covariances[:, UPPER[0], UPPER[1]] = covariances[:, UPPER[1], UPPER[0]] = links["covariance"]
    if not (np.abs(covariances) < 1e30).all() or (np.linalg.eigvalsh(covariances)[:, 0] <= 0).any():
        raise ValueError("an edge's covariance is not positive")
    graph.restore(_whole_poses(poses), table)
