"""S3-FIFO (Yang et al., SOSP 2023): most objects are requested once, so try each on probation.

A new object enters a small queue. It moves to the main queue if it is hit twice there, and
otherwise leaves only its key, in a ghost queue; a ghost that is requested goes straight to the
main queue. There each hit, up to three, buys one more pass. The queues hold keys alone, so a move
between them writes nothing to flash.
"""

import math
from collections import OrderedDict
from collections.abc import Sequence

from policies.base import Decision
from policies.classic.base import HISTORY_ENTRY_BYTES, Classic
from policies.settings import PolicySettings

_SMALL_SHARE = 0.1
_MAIN_SHARE = 1 - _SMALL_SHARE
_HITS_TO_PROMOTE = 2
# An entry is one integer, to save memory: the size, above two bits that count hits.
_HIT_BITS = 2
_MOST_HITS = 2**_HIT_BITS - 1


class S3Fifo(Classic):
    def __init__(self, settings: PolicySettings) -> None:
        history_bytes = settings.history_bytes // (2 if settings.min_uses > 1 else 1)
        super().__init__(settings, history_bytes)
        self._small: OrderedDict[int, int] = OrderedDict()
        self._main: OrderedDict[int, int] = OrderedDict()
        self._ghosts: OrderedDict[int, int] = OrderedDict()
        self._main_bytes = self._ghost_bytes = 0
        self._most_ghosts = history_bytes // HISTORY_ENTRY_BYTES
        self._has_filled = False
        self._set_capacity(settings.capacity_bytes)

    def on_hit(self, key: int, now_s: float) -> None:
        queue = self._main if key in self._main else self._small
        if queue.get(key, _MOST_HITS) & _MOST_HITS < _MOST_HITS:
            queue[key] += 1

    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
    ) -> Decision:
        refusal = self._refusal(key, size_bytes, useful_s)
        if refusal is not None:
            return refusal
        was_ghost = key in self._ghosts
        self._ghost_bytes -= self._ghosts.pop(key, 0)
        victims = self._shrink_to(self._capacity_bytes - size_bytes)
        small_is_full = self._used_bytes - self._main_bytes >= _SMALL_SHARE * self._capacity_bytes
        if was_ghost or (small_is_full and not self._has_filled):
            self.adopt(key, size_bytes, math.inf, now_s)
        else:
            self._small[key] = size_bytes << _HIT_BITS
            self._used_bytes += size_bytes
        return min(self._retention_s, useful_s), victims

    def on_removed(self, key: int, now_s: float) -> None:
        main_bytes = self._main.pop(key, 0) >> _HIT_BITS
        self._main_bytes -= main_bytes
        self._used_bytes -= main_bytes + (self._small.pop(key, 0) >> _HIT_BITS)

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        self.on_removed(key, now_s)
        self._main[key] = size_bytes << _HIT_BITS
        self._main_bytes += size_bytes
        self._used_bytes += size_bytes

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._set_capacity(capacity_bytes)
        return self._shrink_to(capacity_bytes)

    def _set_capacity(self, capacity_bytes: float) -> None:
        super()._set_capacity(capacity_bytes)
        # An object larger than the small queue would flush everything else out of it.
        self._largest_bytes = min(self._largest_bytes, max(1, _SMALL_SHARE * capacity_bytes))

    def _shrink_to(self, size_bytes: float) -> list[int]:
        victims = []
        while self._used_bytes > size_bytes:
            self._has_filled = True
            from_main = self._main_bytes > _MAIN_SHARE * self._capacity_bytes or not self._small
            victim = self._evict_from_main() if from_main else self._evict_from_small()
            if victim is not None:
                victims.append(victim)
        return victims

    def _evict_from_main(self) -> int:
        key, entry = self._main.popitem(last=False)
        while entry & _MOST_HITS:
            self._main[key] = entry - 1
            key, entry = self._main.popitem(last=False)
        self._main_bytes -= entry >> _HIT_BITS
        self._used_bytes -= entry >> _HIT_BITS
        return key

    def _evict_from_small(self) -> int | None:
        """None if every object there earned its place in the main queue."""
        while self._small:
            key, entry = self._small.popitem(last=False)
            size_bytes = entry >> _HIT_BITS
            if entry & _MOST_HITS < _HITS_TO_PROMOTE:
                self._used_bytes -= size_bytes
                self._add_ghost(key, size_bytes)
                return key
            self._main[key] = size_bytes << _HIT_BITS
            self._main_bytes += size_bytes
        return None

    def _add_ghost(self, key: int, size_bytes: int) -> None:
        self._ghosts[key] = size_bytes
        self._ghost_bytes += size_bytes
        while (
            self._ghost_bytes > _MAIN_SHARE * self._capacity_bytes
            or len(self._ghosts) > self._most_ghosts
        ):
            self._ghost_bytes -= self._ghosts.popitem(last=False)[1]
