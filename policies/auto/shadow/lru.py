"""An LRU cache of the followed objects: what the default must never fall behind."""

from collections import OrderedDict

import numpy as np

from policies.auto.shadow.sample import Requests, Sample


class ShadowLru:
    def __init__(self, longest_retention_s: float) -> None:
        self._longest_s = longest_retention_s
        self._held: OrderedDict[int, tuple[float, float]] = OrderedDict()
        """By slot, the deadline and the size."""
        self._used_bytes = 0.0

    def __len__(self) -> int:
        return len(self._held)

    def adopt(self, slot: int, size_bytes: float, deadline_s: float) -> None:
        self._used_bytes += size_bytes - self._held.get(slot, (0.0, 0.0))[1]
        self._held[slot] = (deadline_s, size_bytes)

    def run(self, requests: Requests, capacity_bytes: float, largest_bytes: float) -> float:
        """The cost of its misses."""
        held, used_bytes, missed = self._held, self._used_bytes, []
        asked_s = np.where(requests.unavoidable, np.inf, requests.times_s)
        deadlines_s = requests.times_s + np.minimum(requests.useful_s, self._longest_s)
        nothing = (-np.inf, 0.0)
        for index, (slot, now_s) in enumerate(
            zip(requests.slots.tolist(), asked_s.tolist(), strict=True)
        ):
            if now_s < held.get(slot, nothing)[0]:
                held.move_to_end(slot)
                continue
            missed.append(index)
            used_bytes -= held.pop(slot, nothing)[1]
            size_bytes = requests.sizes_bytes.item(index)
            if size_bytes <= largest_bytes and requests.useful_s.item(index) > 0:
                held[slot] = (deadlines_s.item(index), size_bytes)
                used_bytes += size_bytes
                while used_bytes > capacity_bytes and len(held) > 1:
                    used_bytes -= held.popitem(last=False)[1][1]
        self._used_bytes = used_bytes
        return float(requests.charges[missed].sum())

    def keep_only(self, sample: Sample) -> None:
        slots = np.fromiter(self._held, np.int64, len(self._held))
        for slot in slots[~sample.follows(slots)].tolist():
            self._used_bytes -= self._held.pop(slot)[1]
