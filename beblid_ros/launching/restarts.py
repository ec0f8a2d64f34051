"""Whether starting a dead node again can help."""

from __future__ import annotations

import time
import uuid
from collections import deque
from collections.abc import Callable

from beblid_ros.errors import BeblidError

# Set to the same text for each start of a node by one launch, so that it can tell a restart from a new run.
LAUNCH_VARIABLE = "BEBLID_LAUNCH"
_MOST_DEATHS, _WITHIN_SECONDS = 5, 60.0


class Restarts:
    """One node's deaths."""

    def __init__(self, executable: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._executable, self._clock = executable, clock
        self.environment = {LAUNCH_VARIABLE: uuid.uuid4().hex}
        self._deaths: deque[float] = deque(maxlen=_MOST_DEATHS)

    def note_death(self, status: int) -> None:
        """Raise if the node would only die again. Status 1 is how it refuses its settings or its installation."""
        if status == 1:
            raise BeblidError(f"{self._executable} could not start, for the reason that it gave above")
        self._deaths.append(self._clock())
        if len(self._deaths) == _MOST_DEATHS and self._deaths[-1] - self._deaths[0] < _WITHIN_SECONDS:
            raise BeblidError(
                f"{self._executable} died {_MOST_DEATHS} times within {_WITHIN_SECONDS:.0f} s (status {status})"
            )
