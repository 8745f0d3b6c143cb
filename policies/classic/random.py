"""Random eviction: every stored object is as likely as any other to go."""

import math
import random
from array import array
from collections.abc import Sequence

from policies.base import Decision
from policies.classic.base import Classic
from policies.settings import PolicySettings


class RandomEviction(Classic):
    def __init__(self, settings: PolicySettings) -> None:
        super().__init__(settings)
        self._random = random.Random(settings.seed)
        self._keys: list[int] = []
        self._sizes = array("q")
        self._places: dict[int, int] = {}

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
        refusal = self._refusal(key, size_bytes, useful_s)
        if refusal is not None:
            return refusal
        victims = self._shrink_to(self._capacity_bytes - size_bytes, now_s)
        self.adopt(key, size_bytes, math.inf, now_s)
        return min(self._retention_s, useful_s), victims

    def on_removed(self, key: int, now_s: float) -> None:
        place = self._places.pop(key, None)
        if place is None:
            return
        self._used_bytes -= self._sizes[place]
        last_key, last_size_bytes = self._keys.pop(), self._sizes.pop()
        if last_key != key:
            self._keys[place], self._sizes[place] = last_key, last_size_bytes
            self._places[last_key] = place

    def adopt(self, key: int, size_bytes: int, deadline_s: float, now_s: float) -> None:
        self.on_removed(key, now_s)
        self._places[key] = len(self._keys)
        self._keys.append(key)
        self._sizes.append(size_bytes)
        self._used_bytes += size_bytes

    def resize(self, capacity_bytes: float, now_s: float) -> Sequence[int]:
        self._set_capacity(capacity_bytes)
        return self._shrink_to(capacity_bytes, now_s)

    def _shrink_to(self, size_bytes: float, now_s: float) -> list[int]:
        victims = []
        while self._used_bytes > size_bytes:
            victims.append(self._random.choice(self._keys))
            self.on_removed(victims[-1], now_s)
        return victims
