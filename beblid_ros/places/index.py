"""Which places a view may show. It holds every place's descriptors, and its cost hardly grows with their number."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.places import tree as kernels
from beblid_ros.kernels.places.tree import BLOCK_SIZE, BRANCHES, NODE, UINT32S, USED, Tree

# Descriptors that differ in this share of their bits say nothing of each other.
_FAR_SHARE = 0.3
_GROWTH = 1.05


def _make_room(array: np.ndarray, rows: int) -> None:
    """Grow in place, which spares a large map a copy. So no view of the array may outlive a call."""
    if len(array) < rows:
        array.resize((int(rows * _GROWTH) + 256, *array.shape[1:]), refcheck=False)


class Index:
    """Places are numbered as they are added."""

    def __init__(self) -> None:
        self._descriptors, self._owners = np.zeros((0, UINT32S), np.uint32), np.zeros(0, np.int32)
        self._starts = [0]
        used = np.zeros(len(USED), np.int64)
        used[USED.nodes] = used[USED.blocks] = 1
        nodes, centres = np.zeros((1, len(NODE)), np.int32), np.zeros((1, UINT32S), np.uint32)
        self._tree = Tree(nodes, centres, np.zeros((1, BLOCK_SIZE), np.int32), used)

    def add(self, descriptors: np.ndarray) -> None:
        start, tree = self._starts[-1], self._tree
        stop = start + len(descriptors)
        _make_room(self._descriptors, stop)
        _make_room(self._owners, stop)
        self._descriptors[start:stop], self._owners[start:stop] = descriptors, len(self._starts) - 1
        self._starts.append(stop)
        while (start := kernels.insert(tree, self._descriptors, start, stop)) < stop:
            for array, used in ((tree.nodes, USED.nodes), (tree.centres, USED.nodes), (tree.blocks, USED.blocks)):
                _make_room(array, tree.used[used] + BRANCHES + 1)

    def descriptors_of(self, place: int) -> np.ndarray:
        return self._descriptors[self._starts[place] : self._starts[place + 1]].copy()

    def votes(self, descriptors: np.ndarray, bits: int, first_young: int) -> np.ndarray:
        """Return each place's votes. Those from `first_young` on compare only with each other."""
        votes, young = np.zeros(len(self._starts) - 1, np.int64), self._starts[first_young]
        kernels.vote(self._tree, self._descriptors, self._owners, descriptors, young, round(_FAR_SHARE * bits), votes)
        return votes
