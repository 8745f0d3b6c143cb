"""Turns a cache's misses and evictions into writes, each with the retention that it needs.

A copy written at t with retention R is readable while now < t + R. It must outlast its last hit,
by one slot, and be gone by the object's next miss. Requests with one timestamp see the same copy,
so among them an object's misses are reported before its hits; the counts stay as they were.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flashemu.damage import DamageCurve
from policies.offline.requests import Flags, Floats, Integers, Requests


class Outcomes(NamedTuple):
    """What a cache did with each request."""

    missed: Flags
    written: Flags
    evicted_by: Integers
    """The request that evicted the copy written here; the number of requests if none did."""


@dataclass(frozen=True, eq=False)
class Schedule:
    missed: Flags
    """One entry a request. The other arrays have one entry a write, in the order of the writes."""
    write_requests: Integers
    write_keys: Integers
    write_sizes: Integers
    write_retentions_s: Floats
    write_last_uses: Integers
    """The last request that a write serves, after which its space is free."""

    @property
    def misses(self) -> int:
        return int(self.missed.sum())

    def damage(self, curve: DamageCurve) -> float:
        return float((self.write_sizes * curve.over(self.write_retentions_s)).sum())


def assign_retentions(
    requests: Requests, outcomes: Outcomes, longest_s: float, *, trim: bool
) -> Schedule:
    """With `trim`, retain each copy until its last use, as DARE does; else until its eviction."""
    order = requests.by_object
    times_s, keys = requests.times_s[order], requests.keys[order]
    new_object = np.append(True, keys[1:] != keys[:-1])
    instants = np.cumsum(new_object | np.append(True, times_s[1:] != times_s[:-1]))
    misses_first = order[np.argsort(2 * instants + ~outcomes.missed[order], kind="stable")]
    missed, written = outcomes.missed[misses_first], outcomes.written[misses_first]
    evicted_by = outcomes.evicted_by[misses_first]
    _expire(times_s, missed, written, evicted_by, longest_s)

    starts = np.flatnonzero(missed)
    ends = np.append(starts[1:], len(missed)) - 1
    kept = written[starts] | (ends > starts)
    starts, ends = starts[kept], ends[kept]
    clock_s = np.append(requests.times_s, requests.times_s[-1] + requests.slot_s)
    next_miss_s = np.append(requests.times_s, np.inf)[requests.following[order[ends]]]
    deadlines_s = times_s[ends] + requests.slot_s
    if not trim:
        evicted_s = np.where(written[starts], clock_s[evicted_by[starts]], -np.inf)
        deadlines_s = np.maximum(deadlines_s, evicted_s)
    retentions_s = _retentions_s(times_s[starts], deadlines_s, next_miss_s, longest_s)

    missed_in_time = np.empty_like(missed)
    missed_in_time[order] = missed
    in_time = np.argsort(order[starts])
    writes = order[starts][in_time]
    return Schedule(
        missed_in_time,
        writes,
        requests.keys[writes],
        requests.sizes_bytes[writes],
        retentions_s[in_time],
        order[ends][in_time],
    )


def _expire(
    times_s: Floats, missed: Flags, written: Flags, evicted_by: Integers, longest_s: float
) -> None:
    """A copy needed for longer than the device can retain it is missed, and written again."""
    starts = np.flatnonzero(missed)
    ends = np.append(starts[1:], len(missed))
    overlong = times_s[ends - 1] >= times_s[starts] + longest_s
    for start, end in zip(starts[overlong].tolist(), ends[overlong].tolist(), strict=True):
        write = start
        while True:
            write += max(1, int(np.searchsorted(times_s[write:end], times_s[write] + longest_s)))
            if write == end:
                break
            missed[write], written[write] = True, written[start]
            evicted_by[write] = evicted_by[start]


def _retentions_s(
    written_s: Floats, deadlines_s: Floats, next_miss_s: Floats, longest_s: float
) -> Floats:
    retentions_s = np.minimum(np.minimum(deadlines_s, next_miss_s) - written_s, longest_s)
    # Rounding can carry t + R just past the next miss.
    while (late := written_s + retentions_s > next_miss_s).any():
        retentions_s[late] = np.nextafter(retentions_s[late], 0)
    return retentions_s
