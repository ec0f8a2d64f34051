"""The lasting map's upkeep. Its landmarks have slots, and a free one is not `ranged`. Time is counted in keyframes."""

from __future__ import annotations

import numpy as np
from numpy import ndarray

from beblid_ros.kernels.jit import allocating, kernel
from beblid_ros.kernels.layouts import NO_TRACK
from beblid_ros.kernels.memory import empty, zeros
from beblid_ros.kernels.odometry import tuning
from beblid_ros.kernels.odometry.algebra import transformed
from beblid_ros.kernels.odometry.layouts import GRID, LANDMARK_DTYPE


@kernel
def with_trust(landmarks: ndarray, slots: ndarray, now: int) -> ndarray:
    """Return the landmarks in these slots, with the trust that their age gives them."""
    taken = empty(len(slots), LANDMARK_DTYPE)
    for at in range(len(slots)):
        taken[at] = landmarks[slots[at]]
        age = now - taken[at].added
        taken[at].trust = -1.0 if age < tuning.VOTING_AGE else min(age / tuning.TRUSTED_AGE, 1.0)
    return taken


@kernel
def account(
    landmarks: ndarray, free: ndarray, slots: ndarray, near: ndarray, observations: ndarray, links: ndarray,
    found: ndarray, now: int,
) -> float:  # fmt: skip
    """Reward the landmarks in view whose rows are `found`, and drop those that are missed too often.

    `near` are those in `slots`, and `links` lead to them. Returns the mean drift of the found ones, by their trust.
    """
    for slot in slots:
        landmarks[slot].track = NO_TRACK
    drift = trust = 0.0
    for row in range(len(links)):
        if found[row]:
            landmark, weight = landmarks[slots[links[row]]], max(near[links[row]].trust, 0.0)
            landmark.track, landmark.seen = observations[row].track, now
            landmark.credit = min(landmark.credit + tuning.REWARD, tuning.MOST_CREDIT) + 1
            drift, trust = drift + weight * landmark.drift, trust + weight
    for slot in slots:
        landmarks[slot].credit -= 1
        if landmarks[slot].credit <= 0:
            landmarks[slot].ranged, free[slot] = False, True
    return drift / trust


@allocating
def _most_trusted(observations: ndarray, own: ndarray, links: ndarray, mapped: ndarray) -> ndarray:
    """Return the linked landmarks that fill each cell up, best first."""
    best, filled = empty((GRID * GRID, tuning.PER_CELL + 1), np.int64), zeros(GRID * GRID, np.int64)
    taken = zeros(GRID * GRID, np.int64)
    for row in range(len(links)):
        taken[observations[row].cell] += mapped[row]
    for row in range(len(links)):
        if links[row] >= 0 and not mapped[row]:
            cell = observations[row].cell
            at = filled[cell]
            while at and own[best[cell, at - 1]].trust < own[links[row]].trust:
                best[cell, at], at = best[cell, at - 1], at - 1
            best[cell, at], filled[cell] = links[row], max(min(filled[cell] + 1, tuning.PER_CELL - taken[cell]), 0)
    chosen, count = empty(best.size, np.int64), 0
    for cell in range(len(best)):
        for at in range(filled[cell]):
            chosen[count], count = best[cell, at], count + 1
    return chosen[:count]


@kernel
def extend(
    landmarks: ndarray, free: ndarray, observations: ndarray, own: ndarray, links: ndarray, mapped: ndarray,
    pose: ndarray, drift: float, now: int,
) -> tuple[ndarray, ndarray]:  # fmt: skip
    """Add landmarks of `own`, whose `pose` this is, to the cells where few are `mapped`. Return them, and their slots.

    There must be free slots for a whole view.
    """
    chosen = _most_trusted(observations, own, links, mapped)
    slots, slot = empty(len(chosen), np.int64), 0
    for at in range(len(chosen)):
        while not free[slot]:
            slot += 1
        landmarks[slot], slots[at], free[slot] = own[chosen[at]], slot, False
        new = landmarks[slot]
        new.point[0], new.point[1], new.point[2] = transformed(pose, new.point)
        new.depth_axis[0], new.depth_axis[1], new.depth_axis[2] = transformed(pose, new.depth_axis)
        new.inverse_depth, new.added, new.seen = new.point[3], now, now
        new.credit, new.drift, new.refound = tuning.FIRST_CREDIT, drift, True
    return chosen, slots
