"""What a check reports, and when it looks."""

from __future__ import annotations

import enum
from typing import NamedTuple

from beblid_ros.tracking.image_set import ImageSet


class Severity(str, enum.Enum):
    NOTE = "note"
    CORRECTED = "corrected"
    FAULT = "fault"


class Certainty(str, enum.Enum):
    """Stated, or beyond chance; the best explanation of what was measured; or a symptom with several causes."""

    CERTAIN = "certain"
    LIKELY = "likely"
    POSSIBLE = "possible"


class Finding(NamedTuple):
    """`cause` is a short fixed name. `text` says what was seen, what was done, and which setting mends it."""

    cause: str
    severity: Severity
    text: str
    certainty: Certainty = Certainty.CERTAIN

    @property
    def message(self) -> str:
        """The text for a log, with any doubt."""
        return self.text if self.certainty == Certainty.CERTAIN else f"{self.certainty.value}: {self.text}"


class Check:
    """One kind of fault. `finding` is what holds now."""

    finding: Finding | None = None

    def inspect(self, images: ImageSet) -> None:
        """Look for evidence, if it is time to."""

    def correct(self, images: ImageSet) -> ImageSet:
        """Apply the settings, and what `inspect` has found."""
        return images


class Schedule:
    """Counts frames, not seconds, so that every run gives the same result. The gaps double up to a limit."""

    def __init__(self, longest_gap: int) -> None:
        self._longest_gap, self._gap, self._left = longest_gap, 1, 0

    def due(self) -> bool:
        self._left -= 1
        if self._left > 0:
            return False
        self._left, self._gap = self._gap, min(2 * self._gap, self._longest_gap)
        return True

    def hurry(self) -> None:
        """Look at the next frame, and start again with short gaps."""
        self._gap, self._left = 1, 0

    def relax(self) -> None:
        self._gap = self._left = self._longest_gap
