"""Workloads in which each slice of a large object is an object of its own, as in the proxy."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from flashemu.slicing import Slicing
from loadgen.workloads.base import BATCH_REQUESTS, Batch, Workload
from loadgen.workloads.zipf import MOST_OBJECTS
from policies.names import SliceName

_PLAYED_BYTES_PER_S = 500_000
# The share that a viewer watches is a uniform draw to this power: an eighth at the median.
_IMPATIENCE = 3


def whole_objects(workload: Workload) -> Iterator[tuple[str, int]]:
    """Names and sizes as an origin knows them. A sliced object comes once for each slice."""
    for name, size_bytes in zip(workload.names, workload.sizes, strict=True):
        yield (name.whole, name.whole_bytes) if isinstance(name, SliceName) else (name, size_bytes)


class SlicedWorkload:
    """A request for a large object becomes one for each of its slices, at the same moment."""

    _is_read_in_part = False

    def __init__(self, original: Workload, slice_bytes: int) -> None:
        self._original = original
        self._slice_bytes = slice_bytes
        slicings = [Slicing(size_bytes, slice_bytes) for size_bytes in original.sizes]
        counts = [each.count if each.pays(self._is_read_in_part) else 1 for each in slicings]
        if sum(counts) > MOST_OBJECTS:
            raise InputError(f"--slice-size makes more than {MOST_OBJECTS:,} objects; raise it")
        self._counts = np.array(counts, dtype=np.int64)
        self._first_keys = np.cumsum(self._counts) - self._counts
        self.names: list[str] = []
        self.sizes: list[int] = []
        for name, slicing, count in zip(original.names, slicings, counts, strict=True):
            if count == 1:
                self.names.append(name)
                self.sizes.append(slicing.size_bytes)
                continue
            for offsets in map(slicing.offsets_of, range(count)):
                self.names.append(SliceName.of(name, slicing.size_bytes, offsets))
                self.sizes.append(len(offsets))

    def batches(self) -> Iterator[Batch]:
        for batch in self._short_batches():
            yield self._expanded(batch, self._counts[batch.keys], gap_s=0.0)

    def _short_batches(self) -> Iterator[Batch]:
        """Cut so that none is much longer than usual once it has been expanded."""
        for times_s, keys in self._original.batches():
            groups = np.cumsum(self._counts[keys]) // BATCH_REQUESTS
            cuts = np.flatnonzero(np.diff(groups)) + 1
            yield from map(Batch, np.split(times_s, cuts), np.split(keys, cuts))

    def _expanded(self, batch: Batch, counts: NDArray[np.int64], gap_s: float) -> Batch:
        numbers = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return Batch(
            np.repeat(batch.times_s, counts) + numbers * gap_s,
            np.repeat(self._first_keys[batch.keys], counts) + numbers,
        )


class ViewingWorkload(SlicedWorkload):
    """Each request of the original is a viewer, who plays from the start and mostly stops early."""

    _is_read_in_part = True

    def __init__(self, original: Workload, slice_bytes: int, seed: int = 0) -> None:
        super().__init__(original, slice_bytes)
        self._seed = seed

    def batches(self) -> Iterator[Batch]:
        random = np.random.default_rng([self._seed, 2])
        gap_s = self._slice_bytes / _PLAYED_BYTES_PER_S
        times_s, keys = np.empty(0), np.empty(0, dtype=np.int64)
        for viewers in self._short_batches():
            shares = random.random(len(viewers.keys)) ** _IMPATIENCE
            watched = (shares * self._counts[viewers.keys]).astype(np.int64) + 1
            new = self._expanded(viewers, watched, gap_s)
            times_s, keys = np.append(times_s, new.times_s), np.append(keys, new.keys)
            order = np.argsort(times_s, kind="stable")
            times_s, keys = times_s[order], keys[order]
            # What is due after the latest arrival may yet be preceded by a later viewer's request.
            due = int(times_s.searchsorted(viewers.times_s[-1], side="right"))
            yield Batch(times_s[:due], keys[:due])
            times_s, keys = times_s[due:], keys[due:]
        if len(keys):
            yield Batch(times_s, keys)
