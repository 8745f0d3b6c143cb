"""The classic policies as the paper charges them: each write for its time in the cache."""

from collections import OrderedDict

import numpy as np

from policies.base import Bypass, Policy
from policies.offline.requests import Requests
from policies.offline.schedule import Outcomes


def record_outcomes(requests: Requests, policy: Policy) -> Outcomes:
    """Run an online policy on a device where nothing expires."""
    count = len(requests)
    missed, written = bytearray(count), bytearray(count)
    evicted_by = np.full(count, count)
    writes: dict[int, int] = {}
    sizes, times_s = requests.sizes_bytes.tolist(), requests.times_s.tolist()
    for index, key in enumerate(requests.keys.tolist()):
        if key in writes:
            policy.on_hit(key, times_s[index])
            continue
        missed[index] = True
        decision = policy.on_miss(key, sizes[index], times_s[index])
        if not isinstance(decision, Bypass):
            for victim in decision[1]:
                evicted_by[writes.pop(victim)] = index
            written[index], writes[key] = True, index
        while policy.work_due:
            policy.work(times_s[index])
    return Outcomes(np.frombuffer(missed, np.bool_), np.frombuffer(written, np.bool_), evicted_by)


def lru_with_bypass(requests: Requests, capacity_bytes: float, largest_bytes: float) -> Outcomes:
    """LRU*: a full cache skips a request whose previous use is older than any that it holds."""
    count = len(requests)
    missed, written = bytearray(count), bytearray(count)
    evicted_by = np.full(count, count)
    writes: OrderedDict[int, int] = OrderedDict()
    last_uses: dict[int, int] = {}
    sizes = requests.sizes_bytes.tolist()
    free_bytes = capacity_bytes
    for index, key in enumerate(requests.keys.tolist()):
        previous, last_uses[key] = last_uses.get(key, -1), index
        if key in writes:
            writes.move_to_end(key)
            continue
        missed[index] = True
        size_bytes = sizes[index]
        if size_bytes > largest_bytes:
            continue
        if size_bytes > free_bytes and previous < last_uses[next(iter(writes))]:
            continue
        while size_bytes > free_bytes:
            _, write = writes.popitem(last=False)
            evicted_by[write] = index
            free_bytes += sizes[write]
        free_bytes -= size_bytes
        written[index], writes[key] = True, index
    return Outcomes(np.frombuffer(missed, np.bool_), np.frombuffer(written, np.bool_), evicted_by)
