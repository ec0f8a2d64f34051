"""Whether frames need more than one thread. Helpers spin between a frame's stages, which costs CPU."""

from __future__ import annotations

# Helpers join when one thread is busy for the first share of the time, and leave when the second is enough with them.
_BUSY, _IDLE = 0.7, 0.3
# The load is averaged over about this many frames.
_FRAMES = 10


class Load:
    def __init__(self) -> None:
        self._share, self._last_end, self.needs_help = 0.0, 0.0, False

    def note(self, start: float, end: float) -> None:
        """Take the seconds at which the work on a frame began and ended."""
        self._share += ((end - start) / max(end - self._last_end, 1e-9) - self._share) / _FRAMES
        self._last_end, self.needs_help = end, self._share > (_IDLE if self.needs_help else _BUSY)
