"""Foretells how long an object will stay, which is less than its retention if it is evicted.

A cache treats a key much the same each time: one that was evicted within seconds will be again.
So keys are grouped by how their last copy ended, and each group tracks the median time to
eviction of its members. Only placement depends on this, never what is stored or for how long.
"""

import math
from array import array

from flashemu.records import Stored
from flashemu.settings import NandSpec

_UNKNOWN, _EXPIRED, _EVICTED = 0, 1, 2
"""Groups. Those from `_EVICTED` on are for lives of 1 ms, 4 ms, 16 ms and so on."""
_GROUPS = 32
_TAGS = 2**16 // _GROUPS
_SHORTEST_S = 0.001
_STEP = 1.1
_FIRST_GUESS_FACTOR = 8
_TRUSTED_BELOW_SHARE = 1 / 16


class Lifetimes:
    def __init__(self, spec: NandSpec) -> None:
        keys = 32 * spec.capacity_bytes // min(spec.page_bytes, 4096)
        # Each slot has the group of the last key that fell in it, beside a tag of that key.
        self._slots = min(max(keys, 2**12), 2**23) | 1
        self._history = array("H", [_UNKNOWN]) * self._slots
        self._typical_s = [math.inf] * _GROUPS

    def group_of(self, key: int) -> int:
        tag, slot = divmod(key, self._slots)
        group = self._history[slot] - tag % _TAGS * _GROUPS
        return group if 0 <= group < _GROUPS else _UNKNOWN

    def expected_invalidation_s(self, stored: Stored) -> float:
        """A median is vague where a deadline is exact, so it counts only if far shorter."""
        typical_s = self._typical_s[stored.group]
        if typical_s < _TRUSTED_BELOW_SHARE * (stored.deadline_s - stored.written_s):
            return stored.written_s + typical_s
        return stored.deadline_s

    def learn(self, key: int, stored: Stored, now_s: float) -> None:
        """From an object that has just expired or been trimmed."""
        if math.isnan(stored.written_s):
            return
        expired = now_s >= stored.deadline_s
        life_s = (stored.deadline_s if expired else now_s) - stored.written_s + _SHORTEST_S
        typical_s = self._typical_s[stored.group]
        if life_s > typical_s:
            self._typical_s[stored.group] = typical_s * _STEP
        elif not expired:
            first = typical_s == math.inf
            self._typical_s[stored.group] = (
                life_s * _FIRST_GUESS_FACTOR if first else typical_s / _STEP
            )
        scale = int(math.log2(life_s / _SHORTEST_S)) // 2
        group = _EXPIRED if expired else min(_EVICTED + scale, _GROUPS - 1)
        tag, slot = divmod(key, self._slots)
        self._history[slot] = tag % _TAGS * _GROUPS + group
