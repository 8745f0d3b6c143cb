"""Feeds each batch to the shadow caches, a slice of work at a time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from policies.auto.classes import Floats, Ints
from policies.auto.journal import Batch
from policies.auto.learner import Traffic
from policies.auto.rule import Ladder, cases_of
from policies.auto.shadow.lru import ShadowLru
from policies.auto.shadow.priced import MISSED, PRICES, PricedShadows, Run
from policies.auto.shadow.sample import Requests, Sample
from policies.auto.space import look_ahead_s, yields_of
from policies.settings import PolicySettings

BYTES_PER_FOLLOWED_OBJECT = 2 * 8 * PRICES + 400
"""Its deadlines in two ladders of shadows, its last request and its place in the LRU shadow."""

_SHORTEST_RUN = 512
_LONGEST_RUN = 2_048
"""The requests that shadows serve between evictions, and so in one slice of work."""


class ShadowCaches:
    def __init__(self, settings: PolicySettings, most_objects: int) -> None:
        self._settings = settings
        self._sample = Sample(most_objects)
        self._lru = ShadowLru(settings.curve.longest_retention_s)
        self._runs_lru = False
        self.lru_missed = 0.0
        """The cost of LRU's misses in the last batch; of all requests if it is not running."""
        self.priced: dict[Ladder, PricedShadows] = {}

    def run_for(self, ladders: Sequence[Ladder], *, lru: bool) -> None:
        """From the next batch on, run these shadows and no others."""
        sample, curve = self._sample, self._settings.curve
        if any(ladder not in self.priced for ladder in ladders):
            # Each object will be followed anew, starting from what the real cache holds.
            sample.keep(np.zeros(len(sample.rows), dtype=np.bool_))
        self.priced = {
            ladder: self.priced.get(ladder) or PricedShadows(ladder, curve, sample.most_objects)
            for ladder in ladders
        }
        self._runs_lru = lru

    def adopt(self, slot: int, size_bytes: int, deadline_s: float) -> None:
        sample = self._sample
        if self._runs_lru and sample.follows(slot):
            self._lru.adopt(slot, size_bytes, deadline_s)
            if len(self._lru) > sample.most_objects:
                self._halve_rate()

    def serve(
        self, batch: Batch, hits: Floats, traffic: Traffic, capacity_bytes: float
    ) -> Iterator[None]:
        """Leaves its results in `lru_missed` and in the `totals` of each of `priced`."""
        sample, priced, curve = self._sample, list(self.priced.values()), self._settings.curve
        unavoidable = float(batch.costs @ batch.unavoidable)
        self.lru_missed = unavoidable if self._runs_lru else float(batch.costs.sum())
        if not priced:
            return
        requests = sample.draw(batch, traffic.weight)
        largest_bytes = min(capacity_bytes, self._settings.max_object_bytes)
        useful_s = np.minimum(requests.useful_s, curve.longest_retention_s)
        useful_s[requests.sizes_bytes > largest_bytes] = 0.0
        yield
        costs_per_byte = requests.costs / requests.sizes_bytes
        cases = cases_of(hits, requests.counts, requests.gaps, costs_per_byte, useful_s)
        useful_by_case_s = np.zeros(len(cases.served))
        useful_by_case_s[cases.of_request] = np.maximum(useful_s, 0.0)
        yield
        for shadows in priced:
            yield from shadows.decide(cases, useful_by_case_s, traffic.span_s)
            shadows.totals[MISSED] += unavoidable

        start = 0
        while start < len(requests.slots):
            length = min(self._run_length(capacity_bytes), sample.most_objects // 4)
            places = np.arange(start, min(start + length, len(requests.slots)))
            start += length
            self._free_rows(len(places), requests.times_s[places[0]])
            places = places[sample.follows(requests.slots[places])]
            if not len(places):
                continue
            scaled_bytes = capacity_bytes * sample.rate
            part = requests.only(places)
            if self._runs_lru:
                self.lru_missed += self._lru.run(part, scaled_bytes, largest_bytes) / sample.rate
            run = self._by_object(part, cases.of_request[places])
            for shadows in priced:
                yield
                shadows.serve(run, sample.rate)
            if math.isfinite(capacity_bytes):
                yield from self._evict(priced, part, hits, traffic, scaled_bytes)
        for shadows in priced:
            shadows.reprice(capacity_bytes * sample.rate)

    def _run_length(self, capacity_bytes: float) -> int:
        """Until its next eviction a shadow overflows, so a small one must evict often."""
        sample = self._sample
        followed_bytes = sample.latest.sizes_bytes[sample.rows].sum()
        if followed_bytes <= capacity_bytes * sample.rate / 2:
            return _LONGEST_RUN
        objects = len(sample.rows) * capacity_bytes * sample.rate / followed_bytes
        return int(min(max(2 * objects, _SHORTEST_RUN), _LONGEST_RUN))

    def _by_object(self, requests: Requests, cases: Ints) -> Run:
        order = np.argsort(requests.slots, kind="stable")
        requests = requests.only(order)
        starts = np.flatnonzero(np.diff(requests.slots, prepend=-1))
        rows, new = self._sample.rows_of(requests.slots[starts])
        lasts = np.append(starts[1:], len(order)) - 1
        for latest, column in zip(self._sample.latest, requests, strict=True):
            latest[rows] = column[lasts]
        return Run(requests, cases[order], starts, rows, new)

    def _evict(
        self,
        priced: list[PricedShadows],
        served: Requests,
        hits: Floats,
        traffic: Traffic,
        capacity_bytes: float,
    ) -> Iterator[None]:
        sample = self._sample
        if sample.latest.sizes_bytes[sample.rows].sum() <= capacity_bytes / 2:
            return
        yield
        latest = sample.latest.only(sample.rows)
        yields = yields_of(
            hits,
            latest.counts,
            latest.gaps,
            (served.numbers[-1] - latest.numbers) / traffic.rate_per_s,
            latest.costs / latest.sizes_bytes,
            look_ahead_s(capacity_bytes / latest.sizes_bytes.mean() / sample.rate, traffic),
        )
        order = np.argsort(yields)
        rows, sizes_bytes = sample.rows[order], latest.sizes_bytes[order]
        for shadows in priced:
            yield
            shadows.evict(rows, sizes_bytes, yields[order], capacity_bytes, served.times_s[-1])

    def _free_rows(self, needed: int, now_s: float) -> None:
        """Stop following the objects that no shadow holds, and if need be half of the others."""
        sample = self._sample
        if sample.free_rows >= needed and len(self._lru) <= sample.most_objects:
            return
        held = np.zeros(len(sample.rows), dtype=np.bool_)
        for shadows in self.priced.values():
            held |= shadows.deadlines_s.max(axis=1)[sample.rows] > now_s
        sample.keep(held)
        while max(len(sample.rows), len(self._lru)) > sample.most_objects * 2 // 3:
            self._halve_rate()

    def _halve_rate(self) -> None:
        sample = self._sample
        sample.rate /= 2
        sample.keep(np.ones(len(sample.rows), dtype=np.bool_))
        self._lru.keep_only(sample)
