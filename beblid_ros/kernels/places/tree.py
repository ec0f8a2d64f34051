"""A vocabulary tree that grows from the descriptors put into it, so it suits any weights and needs no training.

A leaf that is full is clustered into children by k-majority, which is k-means for bits. Leaves list their descriptors'
numbers in chains of blocks. A descriptor is always in the leaf that its nearest centres lead to, so it can be taken
out again. A key is distance << 32 | number, so the smallest key is the nearest.
"""

from __future__ import annotations

from collections import namedtuple
from typing import NamedTuple

import numpy as np
from numba import uint32
from numpy import ndarray

from beblid_ros.kernels.jit import inline, kernel, step
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.vector import (
    Lanes,
    U8x32,
    U32x8,
    U32x16,
    U64x4,
    bit_count,
    least,
    load,
    lowest_bit,
    mask_bits,
    prefetch,
    reinterpret,
    splat,
    store,
    total,
)

# A descriptor's length in uint32, and how many of a place's the tree takes. Those of place p start at p * PER_PLACE.
UINT32S, PER_PLACE = 8, 192
BRANCHES = 16
# At most 255, because bits are counted in bytes.
LEAF_SIZE = 120
# A block is one cache line of int32: its descriptors' numbers, then the next block.
BLOCK_SIZE = 16
_NEXT = _PER_BLOCK = BLOCK_SIZE - 1
# int32: a node's first child, and a leaf's newest block and its count of descriptors. Node 0 is the root, which has no
# siblings, and block 0 is never used. So 0 means none.
_Node = namedtuple("_Node", "child block size")
NODE = _Node(*range(3))
# int64: the nodes and blocks handed out so far, and the first of a chain of freed blocks.
_Used = namedtuple("_Used", "nodes blocks freed")
USED = _Used(*range(3))
_NUMBER, _NO_KEY = 0xFFFFFFFF, 1 << 62
_LANE_NUMBERS = np.arange(BRANCHES, dtype=np.uint32)
_CLUSTERING_ROUNDS = 2
# A search follows this many paths at once. It takes no further leaf after this many descriptors, which keeps its cost
# level as the tree grows.
_SEARCH_PATHS, _SEARCH_BUDGET = 6, 120
_NEIGHBOURS = 10


class Tree(NamedTuple):
    """`centres` has `UINT32S` words for each node. Siblings lie side by side: the first word of each, and so on."""

    nodes: ndarray
    centres: ndarray
    blocks: ndarray
    used: ndarray


class Scratch(NamedTuple):
    """What a split works in."""

    members: ndarray
    hashes: ndarray
    ones: ndarray
    sizes: ndarray


def new_scratch() -> Scratch:
    members, hashes = np.empty(LEAF_SIZE, np.int64), np.empty(LEAF_SIZE, np.uint32)
    return Scratch(members, hashes, np.empty(BRANCHES * 32 * UINT32S, np.uint8), np.empty(BRANCHES, np.int64))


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


@inline
def _distances(tree: Tree, first: int, descriptors: ndarray, row: int) -> Lanes:
    """Return a descriptor's distances to the siblings from `first` on."""
    distances = splat(U32x16, 0)
    for word in range(UINT32S):
        centres = load(U32x16, tree.centres, first * UINT32S + word * BRANCHES)
        distances += bit_count(centres ^ load(uint32, descriptors, row * UINT32S + word))
    return distances


@inline
def _nearest_child(tree: Tree, first: int, descriptors: ndarray, row: int) -> int:
    """Ties are broken differently for each row, or copies of one descriptor would make one long path."""
    turn = row * 2654435761 >> (8 + first // BRANCHES % 16) & BRANCHES - 1
    keys = _distances(tree, first, descriptors, row) << 4 | load(U32x16, _LANE_NUMBERS, 0) ^ turn
    return np.int64(least(keys)) & BRANCHES - 1 ^ turn


@inline
def _leaf_of(tree: Tree, descriptors: ndarray, row: int, node: int) -> int:
    while tree.nodes[node, NODE.child]:
        first = np.int64(tree.nodes[node, NODE.child])
        node = first + _nearest_child(tree, first, descriptors, row)
    return node


@step
def _descend(tree: Tree, descriptors: ndarray, row: int, leaves: ndarray, parents: ndarray, lanes: ndarray) -> None:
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
            first = np.int64(tree.nodes[parent & _NUMBER, NODE.child])
            if not first:
                _keep_smallest(leaves, parent)
                continue
            deeper, distances = True, _distances(tree, first, descriptors, row)
            store(lanes, 0, distances)
            nearer = np.int64(mask_bits(distances < leaves[len(leaves) - 1] >> 32))
            while nearer:
                child = np.int64(lowest_bit(nearer))
                _keep_smallest(leaves, np.int64(lanes[child]) << 32 | first + child)
                nearer &= nearer - 1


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


@inline
def _free_newest_block(tree: Tree, leaf: int) -> None:
    block = tree.nodes[leaf, NODE.block]
    tree.nodes[leaf, NODE.block] = tree.blocks[block, _NEXT]
    tree.blocks[block, _NEXT], tree.used[USED.freed] = tree.used[USED.freed], block


@step
def _drop_copies(descriptors: ndarray, members: ndarray, hashes: ndarray) -> int:
    """Keep as many copies of a descriptor as show it to be common. More would make the centres alike, for good."""
    count = 0
    for row in members:
        own, copies = np.uint32(0), np.int32(0)
        for word in range(UINT32S):
            own = np.uint32(own * 2654435761 + descriptors[row, word])
        for kept in range(count):
            copies = np.int32(copies + (hashes[kept] == own))
        members[count], hashes[count] = row, own
        count += copies < _NEIGHBOURS
    return count


@inline
def _set_centre(tree: Tree, first: int, child: int, words: ndarray, at: int) -> None:
    for word in range(UINT32S):
        store(tree.centres, first * UINT32S + word * BRANCHES + child, load(uint32, words, at + word))


@step
def _cluster(tree: Tree, first: int, descriptors: ndarray, members: ndarray, count: int, scratch: Scratch) -> None:
    """Set the centres from `first` on. `ones` counts each child's set bits, in a row for each bit of a byte."""
    ones, sizes, words = scratch.ones, scratch.sizes, scratch.hashes
    for child in range(BRANCHES):
        _set_centre(tree, first, child, descriptors, members[child * count // BRANCHES] * UINT32S)
    for _ in range(_CLUSTERING_ROUNDS):
        for child in range(BRANCHES):
            sizes[child] = 0
            for bit in range(8):
                store(ones, (8 * child + bit) * 32, splat(U8x32, 0))
        for member in range(count):
            child = _nearest_child(tree, first, descriptors, members[member])
            sizes[child] += 1
            bits = load(U8x32, descriptors, members[member] * UINT32S)
            for bit in range(8):
                at = (8 * child + bit) * 32
                store(ones, at, load(U8x32, ones, at) + (bits >> bit & 1))
        for child in range(BRANCHES):
            if sizes[child]:
                centre = splat(U8x32, 0)
                for bit in range(8):
                    # A majority carries the count into the byte's highest bit. Ties go either way, bit by bit.
                    lifted = load(U8x32, ones, (8 * child + bit) * 32) + (127 - (sizes[child] - bit % 2) // 2)
                    centre |= lifted >> 7 << bit
                store(words, 0, reinterpret(U32x8, centre))
                _set_centre(tree, first, child, words, np.int64(0))


@step
def _split(tree: Tree, leaf: int, descriptors: ndarray, scratch: Scratch) -> None:
    """Give a full leaf its children, unless it was full of copies."""
    members = scratch.members
    _list_members(tree, leaf, descriptors, members, np.int64(0))
    count = _drop_copies(descriptors, members, scratch.hashes)
    while tree.nodes[leaf, NODE.block]:
        _free_newest_block(tree, leaf)
    tree.nodes[leaf, NODE.size] = first = 0
    if count > LEAF_SIZE // 2:
        tree.nodes[leaf, NODE.child] = first = tree.used[USED.nodes]
        tree.used[USED.nodes] += BRANCHES
        _cluster(tree, first, descriptors, members, count, scratch)
    for member in range(count):
        row = members[member]
        _append(tree, first + _nearest_child(tree, first, descriptors, row) if first else leaf, row)


@kernel
def insert(tree: Tree, descriptors: ndarray, start: int, stop: int, scratch: Scratch) -> int:
    """File rows of `descriptors`, until the tree may lack room for a split. Return the first row that is left."""
    # All rows go down a level at a time, so that their cache misses overlap.
    reached, deeper = zeros(stop - start, np.int64), True
    while deeper:
        deeper = False
        for at in range(len(reached)):
            first = np.int64(tree.nodes[reached[at], NODE.child])
            if first:
                reached[at], deeper = first + _nearest_child(tree, first, descriptors, start + at), True
    for leaf in reached:
        prefetch(tree.blocks, np.int64(tree.nodes[leaf, NODE.block]) * BLOCK_SIZE)
    for row in range(start, stop):
        if min(len(tree.nodes) - tree.used[USED.nodes], len(tree.blocks) - tree.used[USED.blocks]) <= BRANCHES:
            return row
        leaf = _leaf_of(tree, descriptors, row, reached[row - start])
        _append(tree, leaf, row)
        if tree.nodes[leaf, NODE.size] == LEAF_SIZE:
            _split(tree, leaf, descriptors, scratch)
    return stop


@kernel
def remove(tree: Tree, descriptors: ndarray, start: int, stop: int) -> None:
    """Take rows out of the tree. Each leaf's newest number fills the gap."""
    for row in range(start, stop):
        leaf = _leaf_of(tree, descriptors, row, np.int64(0))
        newest, last = tree.nodes[leaf, NODE.block], (tree.nodes[leaf, NODE.size] - 1) % _PER_BLOCK
        block, filled, found = newest, last + 1, False
        while block:
            for at in range(filled):
                if tree.blocks[block, at] == row:
                    tree.blocks[block, at], found = tree.blocks[newest, last], True
            block, filled = tree.blocks[block, _NEXT], _PER_BLOCK
        tree.nodes[leaf, NODE.size] -= found
        if found and not last:
            _free_newest_block(tree, leaf)


@step
def _vote(neighbours: ndarray, far: int, votes: ndarray, voted: ndarray, voter: int) -> None:
    """A neighbour counts by how much nearer it is than the last, so a common descriptor says little."""
    usual = min(neighbours[len(neighbours) - 1] >> 32, far)
    for key in neighbours:
        lead = usual - (key >> 32)
        if lead <= 0:
            break
        place = (key & _NUMBER) // PER_PLACE
        if voted[place] != voter:
            votes[place], voted[place] = votes[place] + lead * lead, voter


@kernel
def vote(tree: Tree, descriptors: ndarray, queries: ndarray, young: ndarray, far: int, votes: ndarray) -> None:
    """Add each query's votes for the places that own its neighbours. A distance of `far` gets none.

    The places that are flagged as `young` compete among themselves, so that they do not crowd out an old one.
    """
    leaves, parents = empty(_SEARCH_PATHS, np.int64), empty(_SEARCH_PATHS, np.int64)
    members, voted = empty(_SEARCH_BUDGET + LEAF_SIZE, np.int64), zeros(len(votes), np.int64)
    older, younger = empty(_NEIGHBOURS, np.int64), empty(_NEIGHBOURS, np.int64)
    lanes = empty(BRANCHES, np.uint32)
    for query in range(len(queries)):
        _descend(tree, queries, query, leaves, parents, lanes)
        count = np.int64(0)
        for leaf in leaves:
            if leaf != _NO_KEY:
                prefetch(tree.blocks, np.int64(tree.nodes[leaf & _NUMBER, NODE.block]) * BLOCK_SIZE)
        for leaf in leaves:
            if leaf != _NO_KEY and count < _SEARCH_BUDGET:
                count = _list_members(tree, leaf & _NUMBER, descriptors, members, count)
        _forget(older)
        _forget(younger)
        for member in range(count):
            row = members[member]
            distance = _distance(queries, query, descriptors, row)
            if distance < far:
                if young[row // PER_PLACE]:
                    _keep_smallest(younger, distance << 32 | row)
                else:
                    _keep_smallest(older, distance << 32 | row)
        _vote(older, far, votes, voted, query + 1)
        _vote(younger, far, votes, voted, query + 1)
