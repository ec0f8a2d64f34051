"""The places' poses, and the measured relative poses between them. Plain data: `optimiser.py` solves it."""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Container, Iterable
from typing import NamedTuple

import numpy as np

from beblid_ros.geometry.poses import continuing, inverse, lengths, orthonormal
from beblid_ros.geometry.relative_pose import RelativePose

# As in `Edge`. A `serial` is never given twice, and `variance` is that of `RelativePose`.
EDGE_DTYPE = np.dtype(
    [
        *((name, np.int32) for name in ("source", "target", "support")),
        ("seen", bool),
        ("serial", np.int64),
        ("variance", np.float64),
        ("pose", np.float64, (4, 4)),
        ("covariance", np.float64, (6, 6)),
    ],
    align=True,
)
# A second measurement of an edge replaces the first if its variance is below this share.
_MUCH_BETTER = 0.5
_LEAST_VARIANCE = 1e-10
# As in `RelativePose.variance`.
_WEIGHTS = np.repeat([1.0, 4.0], 3)
NOWHERE = -1


class Edge(NamedTuple):
    """`relative` is the place `target` in the place `source`. An edge of odometry alone is not `seen`.

    `support` counts the places that were recognised in agreement with it.
    """

    source: int
    target: int
    relative: RelativePose
    seen: bool
    support: int = 1


class Route(NamedTuple):
    """One place in another by the surest chain of edges, the chain's length, and its rows in the table."""

    relative: RelativePose
    metres: float
    radians: float
    rows: list[int]


class Transfer(NamedTuple):
    """What was known relative to `place` is now relative to `heir`, which may be `NOWHERE`."""

    place: int
    heir: int
    in_heir: RelativePose


def tidied(relative: RelativePose) -> RelativePose:
    """Take out what rounding has added, so that it can be an edge's."""
    pose, covariance = relative
    return RelativePose(orthonormal(pose), (covariance + covariance.T) / 2 + _LEAST_VARIANCE * np.eye(6))


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    if rows <= len(array):
        return array
    larger = np.zeros((2 * rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


class PoseGraph:
    """Each connected component is named by the one place in it whose pose is held fixed.

    Two places have at most one edge of each kind, so the graph grows with the places and not with time.
    """

    def __init__(self) -> None:
        self.components: list[int] = []
        # The vertical on a place's own axes, where an IMU has given it.
        self.ups: dict[int, np.ndarray] = {}
        # This place's component is the map's frame: it never moves. The first run leaves it open which one that is.
        self.home, self.is_settled = 0, False
        # Counts the changes.
        self.revision = 0
        self._poses, self._table, self._edges = np.zeros((0, 4, 4)), np.zeros(0, EDGE_DTYPE), 0
        # For each place, its edges' rows by twice the other place plus `seen`.
        self._rows: list[dict[int, int]] = []

    @property
    def poses(self) -> np.ndarray:
        return self._poses[: len(self.components)]

    @property
    def table(self) -> np.ndarray:
        """The edges, in no order. Dropping one renumbers another."""
        return self._table[: self._edges]

    @property
    def edges(self) -> list[Edge]:
        return [self.edge(row) for row in range(self._edges)]

    def edge(self, row: int) -> Edge:
        source, target, support, seen, _, _, pose, covariance = self._table[row].tolist()
        return Edge(source, target, RelativePose(pose.copy(), covariance.copy()), seen, support)

    def step(self, place: int, row: int) -> tuple[int, RelativePose]:
        """Return the place at an edge's other end, and its pose in this one."""
        edge = self.edge(row)
        return (edge.target, edge.relative) if edge.source == place else (edge.source, edge.relative.inverse())

    def neighbours(self, place: int) -> set[int]:
        return {key >> 1 for key in self._rows[place]}

    def add_place(self, pose: np.ndarray) -> None:
        place = len(self.components)
        self._poses = _with_room(self._poses, place + 1)
        self.components.append(place)
        self._rows.append({})
        self._poses[place], self.revision = pose, self.revision + 1

    def restore(self, poses: np.ndarray, table: np.ndarray) -> None:
        """Fill an empty graph. Of the edges that share their places and kind, the table must have one."""
        self._poses, self._table, self._edges, self.revision = poses, table, len(table), len(table)
        table["serial"], table["variance"] = np.arange(len(table)), table["covariance"].diagonal(0, 1, 2) @ _WEIGHTS
        self.components, self._rows = list(range(len(poses))), [{} for _ in poses]
        for row, ends in enumerate(zip(*(table[name].tolist() for name in ("source", "target", "seen")))):
            self._list(row, *ends)
        self.regroup()

    def _list(self, row: int, source: int, target: int, seen: bool) -> None:
        self._rows[source][2 * target + seen] = self._rows[target][2 * source + seen] = row

    def connect(self, edge: Edge) -> bool:
        """Add an edge, unless one nearly as good is there. If it joins two components, one moves to fit."""
        source, target, relative, seen, support = edge
        row = self._rows[source].get(2 * target + seen)
        if row is not None and relative.variance > _MUCH_BETTER * self._table["variance"][row]:
            return False
        if self.components[source] != self.components[target]:
            self._join(edge)
        if row is None:
            row, self._edges, self._table = self._edges, self._edges + 1, _with_room(self._table, self._edges + 1)
            self._list(row, source, target, seen)
        else:
            support = max(support, int(self._table["support"][row]))
        self._table[row] = source, target, support, seen, self.revision, relative.variance, *relative
        self.revision += 1
        return True

    def _join(self, edge: Edge) -> None:
        source, target = self.components[edge.source], self.components[edge.target]
        staying = min(source, target, key=lambda component: (component != self.components[self.home], component))
        if staying == source:
            moving, end, wanted = target, edge.target, self.poses[edge.source] @ edge.relative.pose
        else:
            moving, end, wanted = source, edge.source, self.poses[edge.target] @ inverse(edge.relative.pose)
        is_level = staying in self.ups and moving in self.ups
        change = continuing(wanted, self.poses[end]) if is_level else wanted @ inverse(self.poses[end])
        for place in self.members(moving) if self._rows[moving] else [moving]:
            self.poses[place], self.components[place] = orthonormal(change @ self.poses[place]), staying

    def members(self, component: int) -> list[int]:
        return [place for place, own in enumerate(self.components) if own == component]

    def drop(self, rows: Iterable[int]) -> list[Edge]:
        """Take edges out, and return them. If that may have split a component, call `regroup`."""
        dropped = []
        for row in sorted(rows, reverse=True):
            dropped.append(edge := self.edge(row))
            del (
                self._rows[edge.source][2 * edge.target + edge.seen],
                self._rows[edge.target][2 * edge.source + edge.seen],
            )
            self._edges, self.revision = self._edges - 1, self.revision + 1
            if row < self._edges:
                self._table[row] = self._table[self._edges]
                self._list(row, *(self._table[name].item(row) for name in ("source", "target", "seen")))
        return dropped

    def regroup(self, doubts: np.ndarray | None = None) -> None:
        """Find the components anew. With a doubt for each edge, also set the poses along the least doubted tree."""
        count = len(self.components)
        components, costs = [NOWHERE] * count, [0.0] * self._edges if doubts is None else doubts.tolist()
        for root in [self.home, *range(count)] if count else []:
            queue = [(0.0, root, NOWHERE)]
            while queue:
                _, place, row = heapq.heappop(queue)
                if components[place] != NOWHERE:
                    continue
                components[place] = root
                if doubts is not None and row != NOWHERE:
                    parent, relative = self.step(place, row)
                    self.poses[place] = orthonormal(self.poses[parent] @ inverse(relative.pose))
                for key, row in self._rows[place].items():
                    if components[key >> 1] == NOWHERE:
                        heapq.heappush(queue, (costs[row], key >> 1, row))
        self.components[:] = components

    def origin(self) -> int:
        """Return the component that is the map's frame, or will be once the first run is over: its largest."""
        return self.components[self.home] if self.is_settled else Counter(self.components).most_common(1)[0][0]

    def move_place(self, place: int, new: RelativePose) -> Transfer:
        """Put a place where `new` says, relative to itself. Its edges keep their meaning."""
        transfer = Transfer(place, place, new.inverse())
        self._relink(transfer)
        self.poses[place] = orthonormal(self.poses[place] @ new.pose)
        if place in self.ups:
            self.ups[place] = self.ups[place] @ new.pose[:3, :3]
        return transfer

    def surest_neighbour(self, place: int) -> Transfer | None:
        if not self._rows[place]:
            return None
        heir, relative = self.step(place, min(self._rows[place].values(), key=self._table["variance"].item))
        return Transfer(place, heir, relative.inverse())

    def vacate(self, place: int) -> Transfer:
        """Give a place's edges to its surest neighbour, so that its number is free for a new one."""
        transfer, variances = Transfer(place, NOWHERE, RelativePose.exact()), self._table["variance"]
        if self._rows[place]:
            # Odometry first, which keeps its chain whole.
            key = min(self._rows[place], key=lambda key: (key & 1, variances[self._rows[place][key]]))
            heir, relative = self.step(place, self._rows[place][key])
            self._relink(transfer := Transfer(place, heir, relative.inverse()), bool(key & 1))
            if self.components[place] == place:
                self.components[:] = [heir if own == place else own for own in self.components]
        self.components[place], self.revision = place, self.revision + 1
        self.ups.pop(place, None)
        return transfer

    def _relink(self, transfer: Transfer, seen: bool = False) -> None:
        place, heir, in_heir = transfer
        for edge in self.drop(list(self._rows[place].values())):
            other, relative = (
                (edge.target, edge.relative) if edge.source == place else (edge.source, edge.relative.inverse())
            )
            if other != heir:
                self.connect(Edge(heir, other, tidied(in_heir.then(relative)), seen or edge.seen, edge.support))
        self.revision += 1

    def mahalanobis(self, edge: Edge) -> float:
        """Return the squared Mahalanobis distance of the poses from an edge."""
        return edge.relative.mahalanobis(inverse(self.poses[edge.source]) @ self.poses[edge.target])

    def errors(self, slack: np.ndarray | float = 0.0) -> np.ndarray:
        """Return that for all edges, with a covariance added to theirs."""
        table = self.table
        misses = np.linalg.solve(self.poses[table["source"]] @ table["pose"], self.poses[table["target"]])
        turns = misses[:, :3, :3]
        axes = (turns - turns.transpose(0, 2, 1))[:, (2, 0, 1), (1, 2, 0)]
        sines = np.linalg.norm(axes, axis=1, keepdims=True) + 1e-300
        motions = np.c_[misses[:, :3, 3], axes / sines * np.arctan2(sines, turns.trace(0, 1, 2)[:, None] - 1)]
        return (motions * np.linalg.solve(table["covariance"] + slack, motions[..., None])[..., 0]).sum(1)

    def route(self, source: int, target: int, without: Container[int] = ()) -> Route | None:
        """Search by Dijkstra's method, in which an edge is as long as it is uncertain. Rows can be left out."""
        onward, variance_of = dict[int, int](), self._table["variance"].item
        queue = [(0.0, target, NOWHERE)] if self.components[source] == self.components[target] else []
        while source not in onward:
            if not queue:
                return None
            variance, place, by = heapq.heappop(queue)
            if place not in onward:
                onward[place] = by
                for key, row in self._rows[place].items():
                    if key >> 1 not in onward and row not in without:
                        heapq.heappush(queue, (variance + variance_of(row), key >> 1, row))
        relative, way, rows, place = RelativePose.exact(), np.zeros(2), [], source
        while place != target:
            rows.append(onward[place])
            place, step = self.step(place, rows[-1])
            relative, way = relative.then(step), way + lengths(step.pose)
        return Route(relative, float(way[0]), float(way[1]), rows)
