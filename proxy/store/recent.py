"""Copies of the larger responses that were lately read, to spare a copy and a checksum a hit."""

from collections import OrderedDict

from proxy.store.entry import Entry

_BUDGET_BYTES = 16 * 2**20
# A smaller body costs little to read again, and leaving it out keeps speed level as a store grows.
SMALLEST_KEPT_BYTES = 16 * 1024


class RecentEntries:
    """First in, first out. The device still says whether a key is held."""

    def __init__(self) -> None:
        self._entries: OrderedDict[int, tuple[Entry, int]] = OrderedDict()
        self._used_bytes = 0
        self.get = self._entries.get

    def keep(self, entry: Entry, body_bytes: int) -> None:
        self.drop(entry.key)
        cost_bytes = body_bytes + 2 * len(entry.meta)
        self._entries[entry.key] = entry, cost_bytes
        self._used_bytes += cost_bytes
        while self._used_bytes > _BUDGET_BYTES:
            self.drop(next(iter(self._entries)))

    def drop(self, key: int) -> None:
        if kept := self._entries.pop(key, None):
            self._used_bytes -= kept[1]
