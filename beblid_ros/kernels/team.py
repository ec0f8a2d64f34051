"""Runs the kernels that `posting` can share, on as many threads as the setting allows."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from beblid_ros.kernels import posting
from beblid_ros.kernels.memory import aligned_bytes
from beblid_ros.kernels.posting import AT_ONCE, FAILED, LATER, ROW_WORDS, WHOLE, Share
from beblid_ros.threads import get_threads, run_aside

# Calls of each kind that can be open at once, in the whole process. Further ones run in their own thread alone.
_ROWS = 6
# A helper leaves after looking at an empty board this often: about 0.3 ms, which outlasts a frame's serial stretches.
_PATIENCE = 600
# More parts than threads, so that a thread which comes late or gets the hard ones does not keep the others waiting.
_PARTS_PER_THREAD = 8


class _Row(NamedTuple):
    address: int
    words: memoryview

    def check(self, kernel: Any) -> None:
        if self.words[FAILED]:
            raise RuntimeError(f"the kernel {kernel.__name__} raised. One thread would show what")


class _Team:
    def __init__(self) -> None:
        self.disband()

    def disband(self) -> None:
        self.board = aligned_bytes(8 * ROW_WORDS * 2 * _ROWS).view(np.int64).reshape(-1, ROW_WORDS)
        # The free rows. Helpers look at the first ones first, so those are for the calls that somebody waits for.
        rows = [_Row(row.ctypes.data, row.data) for row in self.board]
        self.urgent, self.patient = rows[:_ROWS], rows[_ROWS:]
        self._wanted, self._present = np.zeros(1, np.int64).data, set[int]()

    def gather(self) -> None:
        self._wanted[0] = helpers = get_threads() - 1
        for helper in range(helpers):
            if helper not in self._present:
                self._present.add(helper)
                run_aside(partial(self._serve, helper))

    def _serve(self, helper: int) -> None:
        try:
            posting.serve(self.board, np.asarray(self._wanted), helper, _PATIENCE)
        finally:
            self._present.discard(helper)


_team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.disband)


def parts_for(count: int, grain: int) -> int:
    """Return how many parts to make of `count` items, with at least `grain` in each."""
    threads = get_threads()
    return 1 if threads == 1 else max(min(count // grain, _PARTS_PER_THREAD * threads), 1)


def _run_alone(kernel: Any, parts: int, arguments: tuple[Any, ...]) -> None:
    for part in range(parts):
        kernel(Share(0, part, parts), *arguments)


def run_shared(kernel: Any, parts: int, *arguments: Any) -> None:
    """Call `kernel` with each part's `Share` and the arguments. No interrupt can come between the parts."""
    if parts == 1:
        kernel(WHOLE, *arguments)
        return
    free = _team.urgent
    try:
        row = free.pop()
    except IndexError:
        _run_alone(kernel, parts, arguments)
        return
    try:
        _team.gather()
        kernel(Share(row.address, AT_ONCE, parts), *arguments)
        row.check(kernel)
    finally:
        free.append(row)


class _Started:
    """Holds a posted call's arguments, and lets go of them only when no helper can be using them."""

    def __init__(self, row: _Row, kernel: Any, parts: int, arguments: tuple[Any, ...]) -> None:
        self._row, self._free, self._call = row, _team.patient, (kernel, parts, arguments)

    def finish(self) -> None:
        # A forked child has a new board, and none of the helpers that worked on the old one.
        if self._free is not _team.patient:
            _run_alone(*self._call)
            return
        posting.finish(self._row.address)
        self._row.check(self._call[0])

    def __del__(self) -> None:
        if self._free is _team.patient:
            # Nothing is left to do, unless the caller has raised.
            posting.finish(self._row.address)
            self._free.append(self._row)


def start_shared(kernel: Any, parts: int, *arguments: Any) -> Callable[[], None]:
    """Let helpers work on a call when they have nothing else. Return what finishes it, to be called once and dropped.

    Doing a part twice must do no harm, because a forked child starts over.
    """
    if get_threads() == 1 and parts == 1:
        return partial(kernel, WHOLE, *arguments)
    try:
        row = _team.patient.pop()
    except IndexError:
        return partial(_run_alone, kernel, parts, arguments)
    started = _Started(row, kernel, parts, arguments)
    _team.gather()
    kernel(Share(row.address, LATER, parts), *arguments)
    return started.finish


def warm_up_team() -> None:
    """Compile what only more than one thread runs."""
    board = np.zeros((1, ROW_WORDS), np.int64)
    posting.serve(board, np.zeros(1, np.int64), 0, _PATIENCE)
    posting.finish(board.ctypes.data)
