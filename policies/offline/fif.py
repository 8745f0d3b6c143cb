"""Belady's farthest in future, in O(log B) a request.

With equal sizes it has the fewest misses possible. With mixed sizes it evicts the farthest until
the newcomer fits, which is no longer optimal.
"""

from heapq import heapify, heappop, heappush

import numpy as np

from policies.offline.requests import Requests
from policies.offline.schedule import Outcomes

# Victims that are handed back when a large newcomer proves not worth its room. Past this many it
# is admitted, or else each of its requests could cost a pass over the whole cache.
_REVOCABLE_VICTIMS = 64


def farthest_in_future(
    requests: Requests, capacity_bytes: float, largest_bytes: float, *, bypass: bool
) -> Outcomes:
    """With `bypass`, a request that is itself the farthest is not written to a full cache."""
    count = len(requests)
    # A copy goes by the index of its next use. One that has none gets an index past the trace's
    # end, and the farther the longer it has been idle.
    uses = np.where(requests.following < count, requests.following, 2 * count - np.arange(count))
    sizes = requests.sizes_bytes.tolist()
    missed, written = bytearray(count), bytearray(count)
    evicted_by = np.full(count, count)
    writes: dict[int, int] = {}
    heap: list[int] = []  # Negated uses. Those already past are the nearest, so never popped.
    free_bytes = capacity_bytes
    for index, use in enumerate(uses.tolist()):
        write = writes.pop(index, None)
        if write is None:
            missed[index] = True
            size_bytes = sizes[index]
            if size_bytes > largest_bytes:
                continue
            victims: list[int] = []
            room_bytes = free_bytes
            while room_bytes < size_bytes:
                revocable = bypass and len(victims) < _REVOCABLE_VICTIMS
                if revocable and (use >= count or use > -heap[0]):
                    break
                victims.append(-heappop(heap))
                room_bytes += sizes[writes[victims[-1]]]
            if room_bytes < size_bytes:
                for victim in victims:
                    heappush(heap, -victim)
                continue
            for victim in victims:
                evicted_by[writes.pop(victim)] = index
            free_bytes = room_bytes - size_bytes
            written[index], write = True, index
        writes[use] = write
        heappush(heap, -use)
        if len(heap) > 2 * len(writes) + 64:
            heap = [-each for each in writes]
            heapify(heap)
    return Outcomes(np.frombuffer(missed, np.bool_), np.frombuffer(written, np.bool_), evicted_by)
