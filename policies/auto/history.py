"""What is remembered of each object: a chained hash table laid out in flat arrays.

A dict would take three times the memory, and would stop the cache for tens of milliseconds
whenever a million entries outgrew it. This table grows one bucket at a time (linear hashing), holds
nothing that the garbage collector tracks, and can be read by numpy without a copy.
"""

from array import array
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.auto.columns import Column, column, doubled, view

BYTES_PER_OBJECT = 56
"""The columns and the bucket of one slot."""

NOWHERE = 0
"""The slot that ends every chain. It holds no object."""

SURGE_REQUESTS = 3
"""An object surges once so many requests running come far sooner than its count implies."""

# Primes, so that keys with a common stride still spread out.
_FIRST_BUCKETS = (251, 4093, 65521, 262139)
_SWEPT_PER_FORGOTTEN = 4
_LONGEST_SWEEP = 2**17

Columns = list[NDArray[Any]]


class History:
    def __init__(self, budget_bytes: int) -> None:
        self.most_absent = max(budget_bytes // BYTES_PER_OBJECT, 1)
        """How many objects may be remembered without being stored."""
        self._start_round(max(n for n in _FIRST_BUCKETS if n <= max(self.most_absent, 251)))
        self._heads = column("I", 2 * self._round)
        self._next = column("I")
        self._free = array("I")
        self.end = 1
        """No slot from here on has been used."""
        self._hand = 1

        self.keys = column("Q")
        self.scores = column("d")
        """The sum of the weights of the object's requests."""
        self.lasts = column("q")
        """The number of its last request, counted from 1; 0 in a free slot."""
        self.gaps = column("f")
        """Requests between its last two; 0 if it has had only one."""
        self.costs = column("f")
        """What its last miss cost."""
        self.places = column("I")
        """Its place among the stored objects; 0 if it is not stored."""
        self.sizes_bytes = column("f")
        self.useful_s = column("f")
        """Its size at its last miss, and for how long that copy could be of use.

        The time is 0 for an object that a memory tier has never offered to flash.
        """
        self.purged = column("B")
        """1 if its last copy was removed well before its time."""
        self.surges = column("B")
        """How many of its latest misses came far sooner than its count implied."""

    def __len__(self) -> int:
        return self.end - 1 - len(self._free)

    def find(self, key: int) -> int:
        """The key's slot, or NOWHERE."""
        bucket = key % self._modulus
        slot: int = self._heads[bucket if bucket < self._buckets else bucket - self._round]
        while slot and self.keys[slot] != key:
            slot = self._next[slot]
        return slot

    def add(self, key: int, request: int) -> int:
        """A blank slot for a key that has none."""
        if self._free:
            slot = self._free.pop()
        else:
            slot = self.end
            self.end += 1
            if slot == len(self.keys):
                self._grow()
            if slot > self._buckets:
                self._split_bucket()
        self.keys[slot] = key
        self.lasts[slot] = request
        bucket = self._bucket(key)
        self._next[slot] = self._heads[bucket]
        self._heads[bucket] = slot
        return slot

    def forget(self, count: int, absent: int, request: int, spared_from: int) -> None:
        """Sweep on through the table and drop about `count` of the `absent` objects.

        The least promising go. Those seen from request `spared_from` on are left alone.
        """
        start = self._hand if self._hand < self.end else 1
        reach = _SWEPT_PER_FORGOTTEN * count * self.end // absent
        self._hand = start + min(reach, _LONGEST_SWEEP)
        swept = slice(start, self._hand)
        lasts = view(self.lasts)[swept].copy()
        eligible = (view(self.places)[swept] == 0) & (lasts > 0) & (lasts < spared_from)
        found = np.flatnonzero(eligible)
        promise = view(self.scores)[swept][found] / (request + 1 - lasts[found])
        worst = np.argsort(promise)[: min(-(-len(found) // _SWEPT_PER_FORGOTTEN), count)]
        for slot in (start + found[worst]).tolist():
            self._drop(slot)

    def export(self, slots: slice) -> Columns:
        """Copies of the lasting columns, for the objects in those slots."""
        used = view(self.lasts)[slots] > 0
        return [view(numbers)[slots][used] for numbers in self._lasting()]

    def load(self, columns: Columns) -> None:
        """Fill an empty table with what `export` gave. Of a key given twice, the first is kept."""
        keys, kept = np.unique(columns[0], return_index=True)
        count = len(keys)
        self.end = count + 1
        while len(self.keys) < self.end:
            self._grow()
        for numbers, data in zip(self._lasting(), columns, strict=True):
            view(numbers)[1 : self.end] = data[kept]
        self._start_round(self._round)
        while self._round < count:
            self._start_round(self._modulus)
        self._heads = column("I", 2 * self._round)

        buckets = (keys % np.uint64(self._round)).astype(np.int64)
        order = np.argsort(buckets)
        slots, buckets = order + 1, buckets[order]
        first = np.diff(buckets, prepend=-1) != 0
        view(self._heads)[buckets[first]] = slots[first]
        view(self._next)[slots[:-1]] = np.where(first[1:], NOWHERE, slots[1:])

    def _lasting(self) -> list[Column]:
        return [self.keys, self.scores, self.lasts, self.gaps]

    def _grow(self) -> None:
        self.keys, self.scores, self.lasts, self.gaps = map(doubled, self._lasting())
        self.costs, self.places, self._next = map(doubled, (self.costs, self.places, self._next))
        self.sizes_bytes, self.useful_s = doubled(self.sizes_bytes), doubled(self.useful_s)
        self.purged, self.surges = doubled(self.purged), doubled(self.surges)

    def _start_round(self, buckets: int) -> None:
        self._round = self._buckets = buckets
        self._modulus = 2 * buckets

    def _bucket(self, key: int) -> int:
        bucket = key % self._modulus
        return bucket if bucket < self._buckets else bucket - self._round

    def _split_bucket(self) -> None:
        heads, links, modulus = self._heads, self._next, self._modulus
        old = self._buckets - self._round
        slot, heads[old] = heads[old], NOWHERE
        self._buckets += 1
        while slot:
            following, bucket = links[slot], self.keys[slot] % modulus
            links[slot], heads[bucket] = heads[bucket], slot
            slot = following
        if self._buckets == modulus:
            self._start_round(modulus)
            self._heads = doubled(heads)

    def _drop(self, slot: int) -> None:
        links, bucket = self._next, self._bucket(self.keys[slot])
        before = self._heads[bucket]
        if before == slot:
            self._heads[bucket] = links[slot]
        else:
            while links[before] != slot:
                before = links[before]
            links[before] = links[slot]
        self.scores[slot] = self.gaps[slot] = self.costs[slot] = self.useful_s[slot] = 0.0
        self.lasts[slot] = self.purged[slot] = self.surges[slot] = 0
        self._free.append(slot)
