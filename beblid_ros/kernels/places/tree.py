"""A vocabulary tree that grows from the descriptors put into it, so it suits any weights and needs no training.

A leaf that is full is clustered into children by k-majority, which is k-means for bits. Leaves list their descriptors'
numbers in chains of blocks. A key is distance << 32 | number, so the smallest key is the nearest.
"""

from __future__ import annotations

from collections import namedtuple
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.vector import U64x4, bit_count, load, prefetch, store, total

# A descriptor's length in uint32.
UINT32S = 8
BRANCHES = 16
LEAF_SIZE = 120
# A block is one cache line of int32: its descriptors' numbers, then the next block.
BLOCK_SIZE = 16
_NEXT = _PER_BLOCK = BLOCK_SIZE - 1
# int32: a node's first child, and a leaf's newest block and its count of descriptors. Node 0 is the root and block 0
# is never used, so 0 means none.
_Node = namedtuple("_Node", "child block size")
NODE = _Node(*range(3))
# int64: the nodes and blocks handed out so far, and the first of a chain of freed blocks.
_Used = namedtuple("_Used", "nodes blocks freed")
USED = _Used(*range(3))
_NUMBER, _NO_KEY = 0xFFFFFFFF, 1 << 62
_CLUSTERING_ROUNDS = 3
# Paths that are followed at once: to file a descriptor, and to search.
_FILING_PATHS, _SEARCH_PATHS = 2, 4
# A search takes no further leaf after this many descriptors, which keeps its cost level as the tree grows.
_SEARCH_BUDGET = 80
_NEIGHBOURS = 10


class Tree(NamedTuple):
    """`centres` has a row of `UINT32S` for each row of `nodes`."""

    nodes: ndarray
    centres: ndarray
    blocks: ndarray
    used: ndarray


@inline
def _distance(first: ndarray, first_row: int, second: ndarray, second_row: int) -> int:
    return np.int64(
        total(bit_count(load(U64x4, first, first_row * UINT32S) ^ load(U64x4, second, second_row * UINT32S)))
    )


@inline
def _keep_smallest(keys: ndarray, key: int) -> None:
    at = len(keys) - 1
    if key < keys[at]:
        while at and keys[at - 1] > key:
            keys[at] = keys[at - 1]
            at -= 1
        keys[at] = key


@inline
def _forget(keys: ndarray) -> None:
    for at in range(len(keys)):
        keys[at] = _NO_KEY


@step
def _descend(tree: Tree, descriptors: ndarray, row: int, leaves: ndarray, parents: ndarray) -> None:
    """Write the keys of the nearest leaves, following as many paths as `leaves` has room for."""
    _forget(leaves)
    leaves[0], deeper = 0, True
    while deeper:
        deeper = False
        for at in range(len(leaves)):
            parents[at], leaves[at] = leaves[at], _NO_KEY
        for parent in parents:
            if parent == _NO_KEY:
                break
            first = tree.nodes[parent & _NUMBER, NODE.child]
            if not first:
                _keep_smallest(leaves, parent)
                continue
            deeper = True
            for child in range(first, first + BRANCHES):
                # The turn breaks ties differently for each row, or copies of one descriptor would make one long path.
                turn = (child + (row * 2654435761 >> (8 + first // BRANCHES % 16))) % BRANCHES
                _keep_smallest(
                    leaves, (_distance(descriptors, row, tree.centres, child) * BRANCHES + turn) << 32 | child
                )


@step
def _append(tree: Tree, leaf: int, number: int) -> None:
    at = tree.nodes[leaf, NODE.size] % _PER_BLOCK
    if not at:
        block = tree.used[USED.freed]
        if block:
            tree.used[USED.freed] = tree.blocks[block, _NEXT]
        else:
            block = tree.used[USED.blocks]
            tree.used[USED.blocks] += 1
        tree.blocks[block, _NEXT], tree.nodes[leaf, NODE.block] = tree.nodes[leaf, NODE.block], block
    tree.blocks[tree.nodes[leaf, NODE.block], at] = number
    tree.nodes[leaf, NODE.size] += 1


@step
def _list_members(tree: Tree, leaf: int, descriptors: ndarray, members: ndarray, count: int) -> int:
    """Write a leaf's descriptors' numbers from members[count] on, and return the new count."""
    block, filled = tree.nodes[leaf, NODE.block], (tree.nodes[leaf, NODE.size] - 1) % _PER_BLOCK + 1
    while block:
        for at in range(filled):
            members[count + at] = tree.blocks[block, at]
            prefetch(descriptors, np.int64(tree.blocks[block, at]) * UINT32S)
        block, count, filled = tree.blocks[block, _NEXT], count + filled, _PER_BLOCK
    return count


@step
def _nearest_child(tree: Tree, first: int, descriptors: ndarray, row: int, turn: int) -> int:
    best = _NO_KEY
    for child in range(turn, turn + BRANCHES):
        distance = _distance(descriptors, row, tree.centres, first + child % BRANCHES)
        best = min(best, distance << 32 | child)
    return (best & _NUMBER) % BRANCHES


@step
def _drop_copies(descriptors: ndarray, members: ndarray) -> int:
    """Keep as many copies of a descriptor as show it to be common. More would make the centres alike, for good."""
    count = 0
    for row in members:
        copies = 0
        for kept in range(count):
            copies += _distance(descriptors, row, descriptors, members[kept]) == 0
        members[count] = row
        count += copies < _NEIGHBOURS
    return count


@step
def _cluster(tree: Tree, first: int, descriptors: ndarray, members: ndarray, count: int, balance: ndarray) -> None:
    """Set the centres from `first` on. `balance` has room for each one's ones less its zeros, bit by bit."""
    for child in range(BRANCHES):
        store(
            tree.centres,
            (first + child) * UINT32S,
            load(U64x4, descriptors, members[child * count // BRANCHES] * UINT32S),
        )
    for _ in range(_CLUSTERING_ROUNDS):
        # The centre has a vote of its own, which settles ties and keeps a child without members where it is.
        for child in range(BRANCHES):
            for bit in range(32 * UINT32S):
                balance[child, bit] = 2 * (tree.centres[first + child, bit >> 5] >> (bit & 31) & 1) - 1
        for member in range(count):
            row = members[member]
            child = _nearest_child(tree, first, descriptors, row, member)
            for chunk in range(UINT32S):
                bits = descriptors[row, chunk]
                for bit in range(32):
                    balance[child, 32 * chunk + bit] += 4 * (bits >> bit & 1) - 2
        for child in range(BRANCHES):
            for chunk in range(UINT32S):
                bits = 0
                for bit in range(32):
                    bits |= (balance[child, 32 * chunk + bit] > 0) << bit
                tree.centres[first + child, chunk] = bits


@step
def _split(tree: Tree, leaf: int, descriptors: ndarray, members: ndarray, balance: ndarray) -> None:
    """Give a full leaf its children, unless it was full of copies."""
    _list_members(tree, leaf, descriptors, members, np.int64(0))
    count, block = _drop_copies(descriptors, members), tree.nodes[leaf, NODE.block]
    while block:
        following = tree.blocks[block, _NEXT]
        tree.blocks[block, _NEXT], tree.used[USED.freed], block = tree.used[USED.freed], block, following
    tree.nodes[leaf, NODE.block] = tree.nodes[leaf, NODE.size] = first = 0
    if count > LEAF_SIZE // 2:
        tree.nodes[leaf, NODE.child] = first = tree.used[USED.nodes]
        tree.used[USED.nodes] += BRANCHES
        _cluster(tree, first, descriptors, members, count, balance)
    for member in range(count):
        row = members[member]
        _append(tree, first + _nearest_child(tree, first, descriptors, row, member) if first else leaf, row)


@kernel
def insert(tree: Tree, descriptors: ndarray, start: int, stop: int) -> int:
    """File rows of `descriptors`, until the tree may lack room for a split. Return the first row that is left."""
    leaves, parents = np.empty(_FILING_PATHS, np.int64), np.empty(_FILING_PATHS, np.int64)
    members, balance = np.empty(LEAF_SIZE, np.int64), np.empty((BRANCHES, 32 * UINT32S), np.int32)
    for row in range(start, stop):
        if min(len(tree.nodes) - tree.used[USED.nodes], len(tree.blocks) - tree.used[USED.blocks]) <= BRANCHES:
            return row
        _descend(tree, descriptors, row, leaves, parents)
        leaf = leaves[0] & _NUMBER
        _append(tree, leaf, row)
        if tree.nodes[leaf, NODE.size] == LEAF_SIZE:
            _split(tree, leaf, descriptors, members, balance)
    return stop


@step
def _vote(neighbours: ndarray, owners: ndarray, far: int, votes: ndarray, voted: ndarray, voter: int) -> None:
    """A neighbour counts by how much nearer it is than the last, so a common descriptor says little."""
    usual = min(neighbours[len(neighbours) - 1] >> 32, far)
    for key in neighbours:
        lead = usual - (key >> 32)
        if lead <= 0:
            break
        place = owners[key & _NUMBER]
        if voted[place] != voter:
            votes[place], voted[place] = votes[place] + lead * lead, voter


@kernel
def vote(
    tree: Tree, descriptors: ndarray, owners: ndarray, queries: ndarray, young: int, far: int, votes: ndarray
) -> None:
    """Add each query's votes for the places that own its neighbours. A distance of `far` gets none.

    Rows from `young` on compete among themselves, so that the last few views do not crowd out an old one.
    """
    leaves, parents = np.empty(_SEARCH_PATHS, np.int64), np.empty(_SEARCH_PATHS, np.int64)
    members, voted = np.empty(_SEARCH_BUDGET + LEAF_SIZE, np.int64), np.zeros(len(votes), np.int64)
    older, younger = np.empty(_NEIGHBOURS, np.int64), np.empty(_NEIGHBOURS, np.int64)
    for query in range(len(queries)):
        _descend(tree, queries, query, leaves, parents)
        count = np.int64(0)
        for leaf in leaves:
            if leaf != _NO_KEY and count < _SEARCH_BUDGET:
                count = _list_members(tree, leaf & _NUMBER, descriptors, members, count)
        _forget(older)
        _forget(younger)
        for member in range(count):
            row = members[member]
            key = _distance(queries, query, descriptors, row) << 32 | row
            if row < young:
                _keep_smallest(older, key)
            else:
                _keep_smallest(younger, key)
        _vote(older, owners, far, votes, voted, query + 1)
        _vote(younger, owners, far, votes, voted, query + 1)
