"""The places, and which of them a view is likeliest to show."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from beblid_ros.errors import InputError
from beblid_ros.kernels.places.tree import PER_PLACE, UINT32S
from beblid_ros.places.index import Index
from beblid_ros.places.packing import PACKED_DTYPE, pack, unpack
from beblid_ros.places.view import Model, View

PLACE_FEATURES = 320
# A view of fewer features could hardly be found again.
_LEAST_FEATURES = 50


class Head(NamedTuple):
    """A place without its features. `serial` counts the places that the map took before it."""

    stamp_ns: int
    focal: float
    contrast: float
    step: float
    serial: int


class Recogniser:
    """A new place gets the next number, or that of a place which it replaces. `room` is for so many at once."""

    def __init__(self, room: int = 0) -> None:
        self.model: Model | None = None
        self.heads: list[Head] = []
        # How often each place was come back to, and the count of places taken when it last was.
        self.visits, self.last_used, self.taken = list[int](), list[int](), 0
        # The index holds a place's first descriptors. These are its features, and then the others.
        self._index, self._rest = Index(room), list[bytes]()
        # The numbers, oldest first.
        self._order: dict[int, None] = {}

    def __len__(self) -> int:
        return len(self.heads)

    @property
    def newest(self) -> int:
        return next(reversed(self._order))

    def packed(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a place's features as they are stored, and its descriptors."""
        first, rest = self._index.descriptors_of(number), self._rest[number]
        count = (len(rest) + first.nbytes) // (PACKED_DTYPE.itemsize + 4 * UINT32S)
        others = np.frombuffer(rest, np.uint32, offset=count * PACKED_DTYPE.itemsize).reshape(-1, UINT32S)
        return np.frombuffer(rest, PACKED_DTYPE, count), np.concatenate([first, others])

    def place(self, number: int) -> View:
        assert self.model is not None
        (stamp_ns, focal, contrast, step, _), (packed, descriptors) = self.heads[number], self.packed(number)
        return View(stamp_ns, self.model, focal, unpack(packed, step, focal), descriptors, contrast)

    def check(self, model: Model) -> None:
        if self.model not in (None, model):
            raise InputError(
                f"the places were described with {self.model}, and this frame with {model}. "
                "Use the same weights, or start a new map"
            )

    def usable(self, view: View) -> bool:
        """Say whether a view has enough features. Raise if other weights described it."""
        if len(view.features):
            self.check(view.model)
        return len(view.features) >= _LEAST_FEATURES

    def keep(self, place: View, number: int | None = None) -> int:
        number, (packed, step) = len(self) if number is None else number, pack(place.features, place.focal)
        self.model = place.model
        self.put(number, Head(place.stamp_ns, place.focal, place.contrast, step, self.taken), packed, place.descriptors)
        return number

    def put(self, number: int, head: Head, packed: np.ndarray, descriptors: np.ndarray) -> None:
        self._index.put(number, descriptors[:PER_PLACE])
        self.taken, at = max(self.taken, head.serial + 1), slice(number, number + 1)
        self.heads[at], self.visits[at], self.last_used[at] = [head], [0], [self.taken]
        self._rest[at] = [packed.tobytes() + descriptors[PER_PLACE:].tobytes()]
        self._order.pop(number, None)
        self._order[number] = None

    def sort_by_age(self) -> None:
        """Call after putting places in any other order than the map took them in."""
        self._order = dict.fromkeys(sorted(self._order, key=lambda number: self.heads[number].serial))

    def stored_bytes(self) -> int:
        return sum(map(len, self._rest)) + self._index.size * 4 * UINT32S

    def young(self, stamp_ns: int, min_age_s: float, first_serial: int = 0) -> np.ndarray:
        """Flag the young places, which are the last ones. A clock that jumped makes all before the jump old."""
        flags = np.zeros(len(self), bool)
        for number in reversed(self._order):
            head = self.heads[number]
            if head.serial < first_serial or not abs(stamp_ns - head.stamp_ns) < min_age_s * 1e9:
                break
            flags[number] = True
        return flags

    def votes(self, view: View, voters: slice, young: np.ndarray) -> np.ndarray:
        return self._index.votes(view.descriptors[voters], view.model.bits, young)
