"""First in, first out: evicts the object that was written longest ago.

The queue is two plain dictionaries of sizes: objects join one and leave the other, and when that is
empty the first takes its place. This is faster and smaller than an `OrderedDict`.
"""

import math
from collections.abc import Sequence

from policies.base import Decision
from policies.classic.base import Classic
from policies.settings import PolicySettings


class Fifo(Classic):
    def __init__(self, settings: PolicySettings) -> None:
        super().__init__(settings)
        self._joining: dict[int, int] = {}
        self._leaving: dict[int, int] = {}
        # The keys of `_leaving`, the oldest last, among some that have left it out of turn.
        self._order: list[int] = []

    def on_hit(self, key: int, now_s: float) -> None:
        pass

    def on_miss(
        self,
        key: int,
        size_bytes: int,
        now_s: float,
        name: str = "",
        delay_s: float = 1.0,
        useful_s: float = math.inf,
    ) -> Decision:
        # The common case makes no further call: this is the simulator's hottest path.
        if size_bytes > self._largest_bytes or self._min_uses > 1 or useful_s <= 0.0:
            refusal = self._refusal(key, size_bytes, useful_s)
            if refusal is not None:
                return refusal
        self._joining[key] = size_bytes
        used_bytes = self._used_bytes + size_bytes
        victims = []
        while used_bytes > self._capacity_bytes:
            victim = (self._order or self._turn_over()).pop()
            freed_bytes = self._leaving.pop(victim, None)
            if freed_bytes is not None:
                used_bytes -= freed_bytes
                victims.append(victim)
        self._used_bytes = used_bytes
        return (self._retention_s if self._retention_s < useful_s else useful_s), victims

    def on_removed(self, key: int, now_s: float) -> None:
        self._used_bytes -= self._joining.pop(key, 0) + self._leaving.pop(key, 0)

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        self.on_removed(key, now_s)
        self._joining[key] = size_bytes
        self._used_bytes += size_bytes

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._set_capacity(capacity_bytes)
        victims = []
        while self._used_bytes > capacity_bytes:
            victim = (self._order or self._turn_over()).pop()
            if victim in self._leaving:
                self._used_bytes -= self._leaving.pop(victim)
                victims.append(victim)
        return victims

    def _turn_over(self) -> list[int]:
        self._leaving, self._joining = self._joining, {}
        self._order = list(reversed(self._leaving))
        return self._order
