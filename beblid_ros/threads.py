"""The one thread setting, and the pool behind it.

Kernels release the GIL and run on plain Python threads. Numba's own layers spin between
calls or abort when two threads enter them; these workers sleep on a queue.
"""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Generic, TypeVar

from beblid_ros.errors import SettingError

MAX_THREADS = 64
# A frame has too few independent parts to keep more cores busy.
_MAX_AUTOMATIC = 4

T = TypeVar("T")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _Job(Generic[T]):
    """Tasks that are handed out in order to whichever thread asks."""

    def __init__(self, tasks: Sequence[Callable[[], T]]) -> None:
        self.waiting = enumerate(tasks)
        self.results: list[Any] = [None] * len(tasks)
        self.finished: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def work(self) -> None:
        for index, task in self.waiting:
            try:
                self.results[index] = task()
                self.finished.put(None)
            except BaseException as error:  # Raised again in the caller's thread.
                self.finished.put(error)


class _Pool:
    def __init__(self) -> None:
        self.threads = min(available_cores(), _MAX_AUTOMATIC)
        self.forget_workers()

    def forget_workers(self) -> None:
        self._jobs: queue.SimpleQueue[_Job[Any]] = queue.SimpleQueue()
        self._workers = 0
        self._lock = threading.Lock()

    def offer(self, job: _Job[Any], helpers: int) -> None:
        with self._lock:
            while self._workers < max(helpers, self.threads - 1):
                threading.Thread(target=self._serve, name="beblid", daemon=True).start()
                self._workers += 1
        for _ in range(helpers):
            self._jobs.put(job)

    def _serve(self) -> None:
        while True:
            self._jobs.get().work()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.forget_workers)


def set_threads(count: int) -> None:
    """Set how many threads one call may use. 0 takes the cores there are, up to 4.

    Results are identical at any count.
    """
    if isinstance(count, bool) or not isinstance(count, Integral) or not 0 <= count <= MAX_THREADS:
        raise SettingError(f"threads must be a whole number from 0 to {MAX_THREADS}, not {count!r}")
    _pool.threads = int(count) or min(available_cores(), _MAX_AUTOMATIC)


def get_threads() -> int:
    """Return how many threads one call may use."""
    return _pool.threads


def run_tasks(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Start the tasks in order and return their results.

    The caller works too, so nested and concurrent calls cannot wait on a busy pool.
    """
    helpers = min(_pool.threads, len(tasks)) - 1
    if helpers < 1:
        return [task() for task in tasks]
    job = _Job(tasks)
    _pool.offer(job, helpers)
    job.work()
    for error in [job.finished.get() for _ in tasks]:
        if error is not None:
            raise error
    return job.results


def run_aside(task: Callable[[], object]) -> None:
    """Have a worker run a task that nobody waits for."""
    _pool.offer(_Job([task]), 1)


def run_ranges(work: Callable[[int, int], T], count: int, grain: int) -> list[T]:
    """Call work(start, stop) on one share of range(count) per thread, each at least `grain` long."""
    parts = min(_pool.threads, count // max(grain, 1))
    if parts < 2:
        return [work(0, count)]
    edges = [count * part // parts for part in range(parts + 1)]
    return run_tasks([partial(work, a, b) for a, b in zip(edges, edges[1:])])
