"""A thread that works on the newest items, so that a fast camera costs frames and never latency."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Worker(Generic[T]):
    """`work` must not raise."""

    def __init__(self, work: Callable[[T], None]) -> None:
        self._work, self._waiting, self._changed = work, deque[T](), threading.Condition()
        self._running = True
        self.dropped = 0
        self._thread = threading.Thread(target=self._serve, name="frames", daemon=True)
        self._thread.start()

    def offer(self, item: T, room: int) -> None:
        with self._changed:
            self._waiting.append(item)
            while len(self._waiting) > room:
                self._waiting.popleft()
                self.dropped += 1
            self._changed.notify()

    def _serve(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or not self._running)
                if not self._running:
                    return
                item = self._waiting.popleft()
            self._work(item)

    def stop(self) -> None:
        """Finish the item in hand, and drop the rest."""
        with self._changed:
            self._running = False
            self.dropped += len(self._waiting)
            self._changed.notify()
        self._thread.join()
