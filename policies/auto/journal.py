"""The requests of one batch: noted as they come, and packed into arrays a few at a time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.auto.classes import Flags, Floats, Ints
from policies.auto.columns import view
from policies.auto.history import History


@dataclass(frozen=True)
class Batch:
    """Consecutive requests, and what the policy did about them."""

    first_request: int
    slots: Ints
    keys: NDArray[np.uint64]
    times_s: Floats
    gaps: Ints
    scores: Floats
    """The object's score after the whole batch."""
    costs: Floats
    sizes_bytes: Floats
    useful_s: Floats
    missed: Flags
    unavoidable: Flags
    """A miss in any cache: a first request, or the first after the copy was purged."""
    in_memory: Flags
    """A memory tier served it, so it is a hit at any price."""
    written_bytes: float
    damage: float
    by_the_rule: bool
    """False if the real cache had cause to depart from the rule that the shadows follow."""

    def __len__(self) -> int:
        return len(self.keys)


class Part(NamedTuple):
    """A few consecutive requests. The last three columns list requests by their numbers."""

    slots: Ints
    keys: NDArray[np.uint64]
    gaps: Ints
    times_s: Floats
    missed: Ints
    purged: Ints
    in_memory: Ints


class Journal:
    def __init__(self, first_request: int) -> None:
        self.first = first_request
        self.entries: list[float] = []
        """Slot, gap and time of each request in turn. One flat list is the quickest to add to."""
        self._packed: list[Part] = []
        self.missed: list[int] = []
        self.purged: list[int] = []
        self.in_memory: list[int] = []
        self.by_the_rule = True
        self.written_bytes = 0
        self.damage = 0.0

    def pack(self, history: History) -> Part:
        """Empty the lists into arrays. Doing so for a whole batch at once would hold up a hit."""
        entries = self.entries
        count = len(entries) // 3
        slots = np.fromiter(entries[::3], np.int64, count)
        lists = (self.missed, self.purged, self.in_memory)
        part = Part(
            slots,
            view(history.keys)[slots],
            np.fromiter(entries[1::3], np.int64, count),
            np.fromiter(entries[2::3], np.float64, count),
            *(np.array(numbers, dtype=np.int64) for numbers in lists),
        )
        self._packed.append(part)
        for noted in (entries, *lists):
            noted.clear()
        return part

    def close(self, history: History) -> Batch:
        self.pack(history)
        columns = map(np.concatenate, zip(*self._packed, strict=True))
        slots, keys, gaps, times_s, *lists = columns
        flags = np.zeros((len(lists), len(slots)), dtype=np.bool_)
        for row, numbers in zip(flags, lists, strict=True):
            row[numbers - self.first] = True
        return Batch(
            first_request=self.first,
            slots=slots,
            keys=keys,
            times_s=times_s,
            gaps=gaps,
            scores=view(history.scores)[slots],
            costs=view(history.costs)[slots].astype(np.float64),
            sizes_bytes=view(history.sizes_bytes)[slots].astype(np.float64),
            useful_s=view(history.useful_s)[slots].astype(np.float64),
            missed=flags[0],
            unavoidable=flags[0] & (flags[1] | (gaps == 0)),
            in_memory=flags[2],
            written_bytes=self.written_bytes,
            damage=self.damage,
            by_the_rule=self.by_the_rule,
        )
