"""Numbers a trace's objects in the order in which they are met."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Name = str | tuple[str, str]
"""An id or a path, or a pair of host and path."""
Objects = Sequence[Name] | NDArray[np.uint64]
"""A numeric id stands for the name that spells it."""

_SLOT_BITS = 19
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


class ObjectTable:
    def __init__(self) -> None:
        self._places: defaultdict[Name, int] = defaultdict(itertools.count().__next__)
        # Recent numeric ids, by hash, each with its place: most need no dictionary look-up.
        self._recent: NDArray[np.uint64] | None = None

    def names(self) -> list[Name]:
        return list(self._places)

    def places(self, objects: Objects) -> NDArray[np.int64]:
        if isinstance(objects, np.ndarray):
            return self._places_of_ids(objects)
        return np.fromiter(map(self._places.__getitem__, objects), np.int64)

    def _places_of_ids(self, ids: NDArray[np.uint64]) -> NDArray[np.int64]:
        if self._recent is None:
            self._recent = np.zeros((2**_SLOT_BITS, 2), np.uint64)
            self._recent[0, 0] = 1  # Id 0 hashes to slot 0, which must not seem to hold it.
        slots = (ids * _GOLDEN_RATIO >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
        found = self._recent.take(slots, axis=0)
        absent = np.flatnonzero(found[:, 0] != ids)
        found[absent, 0] = ids[absent]
        found[absent, 1] = self.places(list(map(str, ids[absent].tolist())))
        self._recent[slots[absent]] = found[absent]
        return found[:, 1].astype(np.int64)
