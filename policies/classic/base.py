"""What the classic policies share: one retention for every write, and nginx's admission rules."""

import math
from collections import OrderedDict

from policies.base import Bypass, Decision, Policy
from policies.settings import PolicySettings

HISTORY_ENTRY_BYTES = 280
"""An ordered dictionary's memory for one key, at the worst point of its growth."""


class Classic(Policy):
    def __init__(self, settings: PolicySettings, history_bytes: int | None = None) -> None:
        longest_s = settings.curve.longest_retention_s
        self._retention_s = min(settings.retention_s or longest_s, longest_s)
        self._capacity_bytes = settings.capacity_bytes
        self._used_bytes = 0
        self._max_object_bytes = settings.max_object_bytes
        self._largest_bytes = min(settings.max_object_bytes, settings.capacity_bytes)
        self._allowance_bytes = math.inf
        self._min_uses = settings.min_uses
        self._uses: OrderedDict[int, int] = OrderedDict()
        self._most_counted = max(
            1, (history_bytes or settings.history_bytes) // HISTORY_ENTRY_BYTES
        )

    @property
    def retention_s(self) -> float:
        """That of every write, unless its use ends sooner."""
        return self._retention_s

    def on_memory_request(
        self, key: int, size_bytes: int, now_s: float, delay_s: float, hit: bool
    ) -> None:
        if self._min_uses > 1:
            self._count_use(key)

    def on_offer(
        self, key: int, size_bytes: int, now_s: float, name: str, delay_s: float, useful_s: float
    ) -> Decision:
        if self._min_uses > 1 and self._uses.get(key, 0) < self._min_uses:
            return Bypass.TOO_FEW_USES
        return self.on_miss(key, size_bytes, now_s, name, delay_s, useful_s)

    def _count_use(self, key: int) -> int:
        self._uses[key] = uses = min(self._uses.pop(key, 0) + 1, self._min_uses)
        if len(self._uses) > self._most_counted:
            self._uses.popitem(last=False)
        return uses

    def set_write_allowance(self, remaining_bytes: float, now_s: float) -> None:
        self._allowance_bytes = remaining_bytes
        self._set_capacity(self._capacity_bytes)

    def _set_capacity(self, capacity_bytes: float) -> None:
        self._capacity_bytes = capacity_bytes
        self._largest_bytes = min(self._max_object_bytes, capacity_bytes, self._allowance_bytes)

    def _refusal(self, key: int, size_bytes: int, useful_s: float) -> Bypass | None:
        """Count a miss, and say why the object may not be written, if it may not."""
        if size_bytes > self._capacity_bytes or size_bytes > self._max_object_bytes:
            return Bypass.TOO_LARGE
        # Hits need no counting: an object that can hit has reached the threshold already.
        if self._min_uses > 1 and self._count_use(key) < self._min_uses:
            return Bypass.TOO_FEW_USES
        if size_bytes > self._allowance_bytes:
            return Bypass.OVER_BUDGET
        return None if useful_s > 0 else Bypass.NOT_WORTH_WEAR
