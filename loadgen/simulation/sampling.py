"""A small workload that stands for a long one, in a cache of a given capacity.

Objects are sampled, never requests, since a hit depends on all the object's earlier requests. A
share of the objects in the same share of the capacity meets the same cache (Waldspurger et al.,
FAST 2015). Popularity and size are both heavy-tailed, so three things keep the error down:

- Objects are put in order of popularity and size, and taken at even steps along that order,
  from the start that best matches the bytes of the more popular ones.
- Each slice of a large object is sampled on its own, so no one object can tip the sample.
- The busiest objects, which no policy would let go, keep only some of their requests. The others
  count as hits. On a small and busy site this is often all the saving that is needed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from flashemu.slicing import Slicing
from loadgen.workloads.base import Trace, Workload
from policies.names import SliceName

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]

_BUSIEST_SHARE = 1 / 4
"""Of the capacity. What fills no more than this stays cached on a fraction of its requests."""
_LEAST_KEPT_REQUESTS = 200
_WORK_PER_OBJECT = 6
"""In requests: an object must be written and remembered, where a hit is only counted."""
_STARTS_TRIED = 16
_CHECKPOINTS = 2.0 ** -np.arange(10)
"""The shares of the objects, from the most popular down, whose bytes a sample should match."""


@dataclass(frozen=True)
class Sample:
    trace: Trace
    share: float
    """Of the workload's bytes. Capacity, memory and budgets shrink by this."""
    request_weights: Floats
    """For each key, how many of the workload's requests one miss stands for."""
    is_whole: bool
    """Nothing was left out, so a simulation of it is exact."""


class Sampler:
    def __init__(self, workload: Workload, slice_bytes: int) -> None:
        self.workload = workload
        self._slice_bytes = slice_bytes
        self.sizes = sizes = np.asarray(workload.sizes, dtype=np.int64)
        self.counts = counts = np.zeros(len(sizes), dtype=np.int32)
        for batch in workload.batches():
            keys, repeats = np.unique(batch.keys, return_counts=True)
            counts[keys] += repeats
        self.requests = int(counts.sum())
        self.footprint_bytes = int(sizes.sum(where=counts > 0, dtype=np.float64))
        self.requested_bytes = float(np.einsum("i,i", sizes, counts, dtype=np.float64))

        # Classes of popularity are half an octave wide, and within each the order is by size.
        ranks = (2 * np.log2(np.maximum(counts, 1), dtype=np.float32)).astype(np.int64)
        ranks <<= 52
        ranks += sizes
        self._order = np.argsort(ranks).astype(np.int32)
        del ranks
        self._slices = np.minimum(counts, 1)
        for key in np.flatnonzero((sizes > slice_bytes) & (counts > 0)) if slice_bytes else ():
            slicing = Slicing(int(sizes[key]), slice_bytes)
            self._slices[key] = slicing.count if slicing.pays(is_read_in_part=False) else 1
        self._slice_ends = np.cumsum(self._slices[self._order], dtype=np.int64)
        filled_bytes = np.cumsum(sizes[self._order[::-1]] * (counts[self._order[::-1]] > 0))
        ends = np.searchsorted(self._slice_ends, (1 - _CHECKPOINTS) * self._slice_ends[-1], "right")
        self._checkpoint_bytes = filled_bytes[len(sizes) - 1 - ends]
        self._checkpoint_places = self._slice_ends[ends] - self._slices[self._order[ends]]
        del filled_bytes
        repeated = np.flatnonzero(counts > 1)
        self._busiest = repeated[np.argsort(-counts[repeated], kind="stable")]

    def sample(self, capacity_bytes: float, most_work: int) -> Sample:
        """`most_work` counts requests, and a few more for each object."""
        limit = self._request_limit(capacity_bytes) if self.work() > most_work else None
        units = int(self._slice_ends[-1])
        taken = max(1, round(min(1.0, most_work / self.work(limit)) * units))
        starts = (np.arange(_STARTS_TRIED) + 0.5) / _STARTS_TRIED if taken < units else [0.5]
        places = min(
            (((np.arange(taken) + start) * (units / taken)).astype(np.int64) for start in starts),
            key=self._imbalance,
        )
        columns = self._slices_at(places)
        keys, offsets, sizes = (each[np.argsort(columns[0], kind="stable")] for each in columns)
        names = list(map(self._name, keys.tolist(), offsets.tolist(), sizes.tolist()))
        return Sample(
            Trace(*self._requests(keys, limit), names, sizes.tolist()),
            share=int(sizes.sum()) / self.footprint_bytes,
            request_weights=units / taken / self._slices[keys],
            is_whole=limit is None,
        )

    def work(self, limit: int | None = None) -> int:
        """Of simulating every object, each with at most `limit` requests."""
        counts = self.counts if limit is None else np.minimum(self.counts, limit)
        requests = np.einsum("i,i", counts, self._slices, dtype=np.int64)
        return int(requests + _WORK_PER_OBJECT * self._slice_ends[-1])

    def _request_limit(self, capacity_bytes: float) -> int:
        """The requests of the busiest object that is not among the busiest."""
        filled_bytes = np.cumsum(self.sizes[self._busiest])
        room_bytes = capacity_bytes * (
            1 if capacity_bytes >= self.footprint_bytes else _BUSIEST_SHARE
        )
        first_outside = int(np.searchsorted(filled_bytes, room_bytes, side="right"))
        outside = self.counts[self._busiest[first_outside : first_outside + 1]]
        return int(outside.max(initial=_LEAST_KEPT_REQUESTS))

    def _slices_at(self, places: Ints) -> tuple[Ints, Ints, Ints]:
        """The key, offset and size of each. An object that is kept whole is one slice."""
        rows = np.searchsorted(self._slice_ends, places, side="right")
        keys = self._order[rows].astype(np.int64)
        later_slices = self._slice_ends[rows] - places - 1
        offsets = (self._slices[keys] - 1 - later_slices) * self._slice_bytes
        return keys, offsets, np.where(later_slices, self._slice_bytes, self.sizes[keys] - offsets)

    def _imbalance(self, places: Ints) -> float:
        sizes = self._slices_at(places)[2]
        filled_bytes = np.r_[np.cumsum(sizes[::-1])[::-1], 0]
        sampled_bytes = filled_bytes[np.searchsorted(places, self._checkpoint_places)]
        errors = sampled_bytes / self._checkpoint_bytes * self._slice_ends[-1] / len(places) - 1
        # Fewer objects must differ more, so they count for less.
        return float(errors**2 @ np.sqrt(_CHECKPOINTS))

    def _name(self, key: int, offset: int, size_bytes: int) -> str:
        name, whole_bytes = self.workload.names[key], self.workload.sizes[key]
        if size_bytes == whole_bytes:
            return name
        return SliceName.of(name, whole_bytes, range(offset, offset + size_bytes))

    def _requests(self, keys: Ints, limit: int | None) -> tuple[Floats, Ints]:
        random = np.random.default_rng(0)
        is_chosen, seen = np.zeros((2, len(self.sizes)), dtype=np.bool_)
        is_chosen[keys] = True
        all_times_s, all_keys = [], []
        for times_s, wanted in self.workload.batches():
            rows = np.flatnonzero(is_chosen[wanted])
            if limit is not None:
                kept = random.random(len(rows)) * self.counts[wanted[rows]] < limit
                distinct, firsts = np.unique(wanted[rows], return_index=True)
                kept[firsts[~seen[distinct]]] = seen[distinct] = True
                rows = rows[kept]
            starts = np.searchsorted(keys, wanted[rows])
            slices = np.searchsorted(keys, wanted[rows], side="right") - starts
            numbers = np.arange(slices.sum()) - np.repeat(np.cumsum(slices) - slices, slices)
            all_times_s.append(np.repeat(times_s[rows], slices))
            all_keys.append(np.repeat(starts, slices) + numbers)
        return np.concatenate(all_times_s), np.concatenate(all_keys)
