"""The tuned baseline: the best that a conventional cache could have done, with hindsight.

It has unlimited room and the three knobs of a cache like nginx's: one retention, a number of
requests before the first write, and a size cap. With nothing evicted, an object's writes form a
chain, each at the first request that finds the one before it expired. So every setting follows
from the length of the chain that starts at each request, and nothing needs simulating.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flashemu.damage import DamageCurve
from loadgen.workloads.base import Trace

MIN_USES = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500)
SIZE_CAPS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 16, 64, math.inf)
"""In multiples of the mean size of a request."""
_RETENTION_STEPS = 400
_SPAN_PER_SHORTEST_RETENTION = 2**20


@dataclass(frozen=True)
class BaselinePoint:
    miss_ratio: float
    byte_miss_ratio: float
    damage: float
    bytes_written: int
    retention_s: float
    min_uses: int
    max_object_bytes: float

    def ratio(self, by_bytes: bool) -> float:
        return self.byte_miss_ratio if by_bytes else self.miss_ratio


@dataclass(frozen=True)
class Frontier:
    """The settings that no other beats, with misses rising and damage falling."""

    points: Sequence[BaselinePoint]
    by_bytes: bool = False

    def at(self, miss_ratio: float) -> BaselinePoint | None:
        """The least damage at or under a miss ratio; None if no setting misses so little."""
        reached = bisect.bisect_right(self.points, miss_ratio, key=lambda p: p.ratio(self.by_bytes))
        return self.points[reached - 1] if reached else None


class TunedBaseline:
    """The outcome of every setting on one trace. No damage curve is needed until `frontier`."""

    def __init__(
        self,
        trace: Trace,
        *,
        min_uses: Sequence[int] = MIN_USES,
        size_caps: Sequence[float] = SIZE_CAPS,
    ) -> None:
        sizes = np.asarray(trace.sizes, dtype=np.float64)
        counts = np.bincount(trace.keys, minlength=len(sizes))
        self._requests, self._bytes = len(trace.keys), float((counts * sizes).sum())
        self._min_uses = min_uses
        # From the loosest down, so that a tie goes to the setting with no needless cap.
        self._caps = np.floor(np.sort(size_caps)[::-1] * self._bytes / self._requests)
        span_s = trace.span_s or 1.0
        self._retentions_s = np.geomspace(
            span_s / _SPAN_PER_SHORTEST_RETENTION, span_s, _RETENTION_STEPS
        )

        # One entry for each pair of a threshold and an object that reaches it.
        rule, key = np.nonzero(counts >= np.asarray(min_uses)[:, None])
        unwritten = np.asarray(min_uses)[rule] - 1
        first_write = (np.cumsum(counts) - counts)[key] + unwritten
        caps_passed = np.searchsorted(-self._caps, -sizes[key], side="right")
        cells = rule * (len(self._caps) + 1) + caps_passed
        entry_sizes = sizes[key]

        chains = _RequestsByObject(trace)
        written, bytes_written = [], []
        for retention_s in self._retentions_s:
            writes = chains.lengths(retention_s)[first_write]
            written.append(self._totals(cells, writes))
            bytes_written.append(self._totals(cells, writes * entry_sizes))
        admitted = counts[key] - unwritten
        self._bytes_written = np.array(bytes_written)
        self._hits = self._totals(cells, admitted) - np.array(written)
        self._bytes_hit = self._totals(cells, admitted * entry_sizes) - self._bytes_written

    def _totals(
        self, cells: NDArray[np.int64], values: NDArray[np.int64] | NDArray[np.float64]
    ) -> NDArray[np.float64]:
        """For each threshold and cap, the sum over the objects that pass both."""
        shape = (len(self._min_uses), len(self._caps) + 1)
        sums = np.bincount(cells, values, minlength=shape[0] * shape[1]).reshape(shape)
        return np.cumsum(sums[:, :0:-1], axis=1, dtype=np.float64)[:, ::-1]

    def frontier(self, curve: DamageCurve, *, by_bytes: bool = False) -> Frontier:
        offered = self._retentions_s[self._retentions_s <= curve.longest_retention_s]
        damage = (self._bytes_written[: len(offered)] * curve.over(offered)[:, None, None]).ravel()
        hits = (self._bytes_hit if by_bytes else self._hits)[: len(offered)].ravel()
        order = np.lexsort((damage, -hits))
        least_before = np.minimum.accumulate(np.r_[np.inf, damage[order]])[:-1]
        best = order[damage[order] < least_before]
        return Frontier([self._point(int(cell), float(damage[cell])) for cell in best], by_bytes)

    def _point(self, cell: int, damage: float) -> BaselinePoint:
        step, rule, cap = place = np.unravel_index(cell, self._hits.shape)
        return BaselinePoint(
            miss_ratio=(self._requests - float(self._hits[place])) / self._requests,
            byte_miss_ratio=(self._bytes - float(self._bytes_hit[place])) / self._bytes,
            damage=damage,
            bytes_written=int(self._bytes_written[place]),
            retention_s=float(self._retentions_s[step]),
            min_uses=self._min_uses[int(rule)],
            max_object_bytes=float(self._caps[cap]),
        )


class _RequestsByObject:
    """A trace's requests, grouped by object and in time order within each."""

    def __init__(self, trace: Trace) -> None:
        self._times_s = trace.times_s
        self._order = np.argsort(trace.keys, kind="stable")
        keys = trace.keys[self._order]
        self._ends = np.cumsum(np.bincount(keys))[keys]
        # Sorts as (object, place in the trace) does, and exactly, which no sum with a time would.
        self._bases = keys * (len(keys) + 1)
        self._ranks = self._bases + self._order

    def lengths(self, retention_s: float) -> NDArray[np.int64]:
        """For each request, the writes of its object from there on, if that one is a write."""
        requests = len(self._order)
        expired_from = np.searchsorted(self._times_s, self._times_s + retention_s)
        expired_from = np.maximum(expired_from[self._order], self._order + 1)
        onward = np.searchsorted(self._ranks, self._bases + expired_from)
        onward = np.append(np.where(onward < self._ends, onward, requests), requests)
        lengths = np.append(np.ones(requests, dtype=np.int64), 0)
        # Pointer jumping: each round doubles the stretch of chain that a request has counted.
        while onward.min() < requests:
            lengths += lengths.take(onward)
            onward = onward.take(onward)
        return lengths
