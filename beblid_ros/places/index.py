"""Which places a view may show. It holds each place's best descriptors, and its cost hardly grows with their number."""

from __future__ import annotations

import numpy as np

from beblid_ros.kernels.places import tree as kernels
from beblid_ros.kernels.places.tree import BLOCK_SIZE, BRANCHES, NODE, PER_PLACE, UINT32S, USED, Tree

# Descriptors that differ in this share of their bits say nothing of each other.
_FAR_SHARE = 0.3
_GROWTH = 1.02


def _make_room(array: np.ndarray, rows: int) -> None:
    """Grow in place, which spares a large map a copy. So no view of the array may outlive a call."""
    if len(array) < rows:
        array.resize((int(rows * _GROWTH) + 256, *array.shape[1:]), refcheck=False)


class Index:
    """`places` is how many to make room for at once."""

    def __init__(self, places: int = 0) -> None:
        self._descriptors, self._counts = np.zeros((places * PER_PLACE, UINT32S), np.uint32), list[int]()
        used = np.zeros(len(USED), np.int64)
        used[USED.nodes], used[USED.blocks] = BRANCHES, 1
        nodes, centres = np.zeros((BRANCHES, len(NODE)), np.int32), np.zeros((BRANCHES, UINT32S), np.uint32)
        self._tree = Tree(nodes, centres, np.zeros((1, BLOCK_SIZE), np.int32), used)
        self._scratch = kernels.new_scratch()

    @property
    def size(self) -> int:
        return sum(self._counts)

    def put(self, place: int, descriptors: np.ndarray) -> None:
        """Take up to `PER_PLACE` descriptors of the next place, or of a known one in place of those it had."""
        start, tree = place * PER_PLACE, self._tree
        stop = start + len(descriptors)
        if place < len(self._counts):
            kernels.remove(tree, self._descriptors, start, start + self._counts[place])
        self._counts[place : place + 1] = [len(descriptors)]
        _make_room(self._descriptors, start + PER_PLACE)
        self._descriptors[start:stop] = descriptors
        while (start := kernels.insert(tree, self._descriptors, start, stop, self._scratch)) < stop:
            for array, used in ((tree.nodes, USED.nodes), (tree.centres, USED.nodes), (tree.blocks, USED.blocks)):
                _make_room(array, tree.used[used] + BRANCHES + 1)

    def descriptors_of(self, place: int) -> np.ndarray:
        return self._descriptors[place * PER_PLACE :][: self._counts[place]].copy()

    def votes(self, descriptors: np.ndarray, bits: int, young: np.ndarray) -> np.ndarray:
        """Return each place's votes. Those that are flagged as `young` compare only with each other."""
        votes = np.zeros(len(self._counts), np.int64)
        kernels.vote(self._tree, self._descriptors, descriptors, young, round(_FAR_SHARE * bits), votes)
        return votes
