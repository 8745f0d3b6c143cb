"""Responses in memory, ready to send: those that live only here, and copies of some on flash.

`policies.tiers` decides what lives here. Copies fill whatever room that leaves. They spare a hit
the read and the checksum, and never change what hits.
"""

import sys
from collections import OrderedDict

from proxy.store.entry import Entry
from proxy.telemetry.counters import Counters

_FIXED_OVERHEAD_BYTES = 1536
"""The entry, its fields and its places in the tables. `benchmarks.memory_tier` measures it."""
_FORMS_OF_METADATA = 4
"""As stored, taken apart, and prepared for a 304 and for a 206."""
_READS_PER_COPY = 16
"""In a full memory. A busy object soon gets its turn, and a scan displaces little."""
_LARGE_BODY_BYTES = 256 * 1024
"""A smaller one is no more than any connection may buffer."""
_MOST_LINGERING_SHARE = 1 / 4


def overhead_bytes(entry: Entry) -> int:
    return _FIXED_OVERHEAD_BYTES + _FORMS_OF_METADATA * len(entry.meta)


def _charged_bytes(entry: Entry) -> int:
    return len(entry.body or b"") + overhead_bytes(entry)


class MemoryTier:
    def __init__(self, capacity_bytes: int, largest_bytes: float, counters: Counters) -> None:
        self._capacity_bytes = counters.memory_capacity_bytes = capacity_bytes
        self._largest_bytes = largest_bytes
        self._counters = counters
        self.entries: dict[int, Entry] = {}
        self._copies: OrderedDict[int, None] = OrderedDict()
        self._copy_bytes = 0
        self._passed_over = 0
        self._lingering: dict[int, bytes] = {}
        """By `id`, large bodies that have been dropped, but that clients may still be reading."""

    def owns(self, key: int) -> bool:
        """Whether an object is here, and not on flash."""
        return key in self.entries and key not in self._copies

    def may_take(self, size_bytes: int) -> bool:
        """False for a large body while slow clients keep too many others from being freed."""
        most_bytes = _MOST_LINGERING_SHARE * self._capacity_bytes
        return size_bytes <= _LARGE_BODY_BYTES or self.free_finished_bodies() <= most_bytes

    def free_finished_bodies(self) -> int:
        """Returns the bytes that still linger."""
        # Even a view in a transport's buffer holds a whole body, and only its reference count
        # tells. That of an object which nothing else holds is taken in the same way.
        unheld = min(map(sys.getrefcount, {0: object()}.values()))
        counts = zip(self._lingering, map(sys.getrefcount, self._lingering.values()), strict=True)
        for identity in [identity for identity, count in counts if count <= unheld]:
            del self._lingering[identity]
        return sum(map(len, self._lingering.values()))

    def keep(self, entry: Entry) -> None:
        self._add(entry)
        self._counters.memory_objects += 1

    def _add(self, entry: Entry) -> None:
        self.drop(entry.key)
        self._lingering.pop(id(entry.body), None)
        self.entries[entry.key] = entry
        self._counters.memory_bytes += _charged_bytes(entry)

    def wants_copy(self, entry: Entry) -> bool:
        """To be asked once for each read from flash."""
        counters = self._counters
        charge_bytes = entry.size_bytes + overhead_bytes(entry)
        spare_bytes = self._capacity_bytes - counters.memory_bytes
        if entry.size_bytes > self._largest_bytes or charge_bytes > spare_bytes + self._copy_bytes:
            return False
        if not self.may_take(entry.size_bytes):
            return False
        if charge_bytes <= spare_bytes:
            return True
        self._passed_over += 1
        return self._passed_over % _READS_PER_COPY == 0

    def keep_copy(self, entry: Entry) -> None:
        self._add(entry)
        self._copies[entry.key] = None
        self._copy_bytes += _charged_bytes(entry)
        self.drop_copies_to_fit()

    def drop_copies_to_fit(self) -> None:
        while self._counters.memory_bytes > self._capacity_bytes and self._copies:
            self.drop(next(iter(self._copies)))

    def drop(self, key: int) -> None:
        if (entry := self.entries.pop(key, None)) is None:
            return
        self._counters.memory_bytes -= _charged_bytes(entry)
        if entry.body is not None and entry.size_bytes > _LARGE_BODY_BYTES:
            self._lingering[id(entry.body)] = entry.body
        if key in self._copies:
            del self._copies[key]
            self._copy_bytes -= _charged_bytes(entry)
        else:
            self._counters.memory_objects -= 1


class MemoryReader:
    """A `Reader` of a body that is in memory."""

    def __init__(self, meta: bytes, body: bytes) -> None:
        self.meta = meta
        self.size_bytes = len(body)
        self._body = body

    def read(self, offset: int, length: int, wait: bool = True) -> bytes:
        return self._body[offset : offset + length]

    def close(self) -> None:
        self._body = b""
