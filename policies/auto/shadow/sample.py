"""Chooses the objects that the shadow caches follow, and gives each a row in their tables.

An object is followed if a hash of its slot is below the sampling rate. Slots are handed out in
order of arrival, so a replay under other keys follows the same objects. The rate starts at 1, and
halves whenever the rows run out. A shadow's capacity is scaled down by the rate, and what it counts
is scaled up (Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations").
"""

from typing import NamedTuple

import numpy as np

from policies.auto.classes import Flags, Floats, Ints
from policies.auto.journal import Batch

_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Requests(NamedTuple):
    """Requests for followed objects, in order of arrival."""

    numbers: Ints
    slots: Ints
    times_s: Floats
    counts: Floats
    """The object's earlier requests."""
    gaps: Ints
    costs: Floats
    charges: Floats
    """What a shadow pays for a miss: nothing if a memory tier had the object, nor if the miss is
    unavoidable, since those are counted exactly and not from the sample."""
    sizes_bytes: Floats
    useful_s: Floats
    missed: Flags
    """By the real cache."""
    unavoidable: Flags
    """A first request, or the first after a purge."""

    def only(self, chosen: slice | Ints | Flags) -> "Requests":
        return Requests._make(column[chosen] for column in self)


class Sample:
    def __init__(self, most_objects: int) -> None:
        self.rate = 1.0
        self.most_objects = most_objects
        self._slots: Ints = np.empty(0, dtype=np.int64)
        """Sorted, with `_rows` beside it."""
        self._rows: Ints = np.empty(0, dtype=np.int64)
        self._free: Ints = np.arange(most_objects)
        self.latest = Requests._make(np.zeros(most_objects, dtype=kind) for kind in "qqddqdddd??")
        """By row, the object's last request."""

    @property
    def rows(self) -> Ints:
        return self._rows

    @property
    def free_rows(self) -> int:
        return len(self._free)

    def follows(self, slots: Ints | int) -> Flags:
        return np.asarray(slots * _GOLDEN_RATIO % 1 < self.rate)

    def draw(self, batch: Batch, weight: float) -> Requests:
        """`weight` is what each of the batch's requests added to its object's score."""
        chosen = np.flatnonzero(self.follows(batch.slots))
        slots, gaps = batch.slots[chosen], batch.gaps[chosen]
        order = np.argsort(slots, kind="stable")
        still_to_come = np.empty(len(slots))
        still_to_come[order] = np.searchsorted(slots[order], slots[order], side="right")
        still_to_come[order] -= np.arange(len(slots))
        return Requests(
            batch.first_request + chosen,
            slots,
            batch.times_s[chosen],
            np.maximum(batch.scores[chosen] / weight - still_to_come, 0.0),
            gaps,
            batch.costs[chosen],
            (batch.costs * ~(batch.in_memory | batch.unavoidable))[chosen],
            batch.sizes_bytes[chosen],
            batch.useful_s[chosen],
            batch.missed[chosen],
            batch.unavoidable[chosen],
        )

    def rows_of(self, slots: Ints) -> tuple[Ints, Flags]:
        """The row of each of some sorted, distinct slots, and whether it has just been given."""
        places = np.searchsorted(self._slots, slots)
        new = np.append(self._slots, -1)[places] != slots
        given, self._free = np.split(self._free, [np.count_nonzero(new)])
        rows = np.append(self._rows, 0)[places]
        rows[new] = given
        if len(given):
            self._slots = np.insert(self._slots, places[new], slots[new])
            self._rows = np.insert(self._rows, places[new], given)
        return rows, new

    def keep(self, wanted: Flags) -> Ints:
        """Free, and return, the rows that are not `wanted` or are no longer in the sample."""
        kept = wanted & self.follows(self._slots)
        freed = self._rows[~kept]
        self._slots, self._rows = self._slots[kept], self._rows[kept]
        self._free = np.sort(np.concatenate((self._free, freed)))
        return freed
