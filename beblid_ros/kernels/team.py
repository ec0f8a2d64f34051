"""Runs the kernels that `posting` can share, on as many threads as the setting allows."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from beblid_ros.kernels import posting
from beblid_ros.kernels.memory import aligned_bytes
from beblid_ros.kernels.posting import ROW_WORDS, WHOLE, Share
from beblid_ros.threads import get_threads, run_aside

# Calls that can be open at once, in the whole process. Further ones run in their own thread alone.
_ROWS = 12
# A helper leaves after looking at an empty board this often, which outlasts the Python between two stages.
_PATIENCE = 300
# More parts than threads, so that a thread which comes late or gets the hard ones does not keep the others waiting.
_PARTS_PER_THREAD = 8


class _Team:
    def __init__(self) -> None:
        self.disband()

    def disband(self) -> None:
        self.board = aligned_bytes(8 * ROW_WORDS * _ROWS).view(np.int64).reshape(_ROWS, ROW_WORDS)
        self.free = [row.ctypes.data for row in self.board]
        self._wanted, self._present = np.zeros(1, np.int64), set[int]()

    def gather(self, helpers: int) -> None:
        self._wanted[0] = helpers
        for helper in range(helpers):
            if helper not in self._present:
                self._present.add(helper)
                run_aside(partial(self._serve, helper))

    def _serve(self, helper: int) -> None:
        try:
            posting.serve(self.board, self._wanted, helper, _PATIENCE)
        finally:
            self._present.discard(helper)


_team = _Team()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_team.disband)


def parts_for(count: int, grain: int) -> int:
    """Return how many parts to make of `count` items, with at least `grain` in each."""
    threads = get_threads()
    return 1 if threads == 1 else max(min(count // grain, _PARTS_PER_THREAD * threads), 1)


class _Call:
    """A call in parts. It holds the arguments, and lets go of them only when no helper can be using them."""

    _row = 0

    def __init__(self, kernel: Any, parts: int, arguments: tuple[Any, ...]) -> None:
        self._kernel, self._parts, self._arguments, self._board = kernel, parts, arguments, _team.board

    def post(self, urgent: bool) -> None:
        try:
            # Helpers look at the board's first rows first.
            self._row = _team.free.pop(0 if urgent else -1)
        except IndexError:
            return
        _team.gather(get_threads() - 1)
        self._kernel(Share(self._row, 0, self._parts), *self._arguments)

    def finish(self) -> None:
        if not self._is_posted():
            for part in range(self._parts):
                self._kernel(Share(0, part, self._parts), *self._arguments)
        elif not self.withdraw():
            raise RuntimeError(f"the kernel {self._kernel.__name__} raised. One thread would show what")

    def withdraw(self) -> bool:
        """Do the parts that are left on the board, and free the row. Say whether none raised."""
        if not self._is_posted():
            return True
        succeeded = posting.finish(self._row)
        row, self._row = self._row, 0
        _team.free.append(row)
        _team.free.sort()
        return bool(succeeded)

    def __del__(self) -> None:
        self.withdraw()

    def _is_posted(self) -> bool:
        # A forked child has a new board, and none of the helpers that worked on the old one.
        return bool(self._row) and self._board is _team.board


def run_shared(kernel: Any, parts: int, *arguments: Any) -> None:
    """Call `kernel` with each part's `Share` and the arguments."""
    if parts == 1:
        kernel(WHOLE, *arguments)
        return
    call = _Call(kernel, parts, arguments)
    try:
        call.post(urgent=True)
        call.finish()
    finally:
        # After an interrupt, no helper may go on writing to the caller's arrays.
        call.withdraw()


def start_shared(kernel: Any, parts: int, *arguments: Any) -> Callable[[], None]:
    """Let helpers work on a call when they have nothing else. Return what finishes it, to be called at most once.

    Doing a part twice must do no harm, because a forked child starts over.
    """
    if get_threads() == 1 and parts == 1:
        return partial(kernel, WHOLE, *arguments)
    call = _Call(kernel, parts, arguments)
    call.post(urgent=False)
    return call.finish


def warm_up_team() -> None:
    """Compile what only more than one thread runs."""
    board = np.zeros((1, ROW_WORDS), np.int64)
    posting.serve(board, np.zeros(1, np.int64), 0, _PATIENCE)
    posting.finish(board.ctypes.data)
