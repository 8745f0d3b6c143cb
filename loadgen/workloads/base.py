"""A stream of requests, whether generated or read from a trace."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

BATCH_REQUESTS = 65_536


class Batch(NamedTuple):
    times_s: NDArray[np.float64]
    keys: NDArray[np.int64]


class Workload(Protocol):
    """Requests in time order. A key indexes `names` and `sizes`, which cover every key."""

    @property
    def names(self) -> Sequence[str]:
        """Each object as its source spells it: a path, a URL or an id."""

    @property
    def sizes(self) -> Sequence[int]: ...

    def batches(self) -> Iterator[Batch]:
        """The requests from the start; every call gives the same ones."""


@dataclass(frozen=True)
class Trace:
    """A workload held whole in memory, as offline policies need it."""

    times_s: NDArray[np.float64]
    keys: NDArray[np.int64]
    names: Sequence[str]
    sizes: Sequence[int]

    @classmethod
    def of(cls, workload: Workload) -> "Trace":
        times_s, keys = zip(*workload.batches(), strict=True)
        return cls(np.concatenate(times_s), np.concatenate(keys), workload.names, workload.sizes)

    @property
    def span_s(self) -> float:
        return float(self.times_s[-1] - self.times_s[0])

    def batches(self) -> Iterator[Batch]:
        for start in range(0, len(self.keys), BATCH_REQUESTS):
            part = slice(start, start + BATCH_REQUESTS)
            yield Batch(self.times_s[part], self.keys[part])


@dataclass(frozen=True)
class RescaledWorkload:
    """Another workload's requests, with other sizes or at another pace."""

    original: Workload
    sizes: Sequence[int]
    stretch: float = 1.0
    """What every time is multiplied by."""

    @property
    def names(self) -> Sequence[str]:
        return self.original.names

    def batches(self) -> Iterator[Batch]:
        for times_s, keys in self.original.batches():
            yield Batch(times_s * self.stretch, keys)


@dataclass(frozen=True)
class WorkloadWithProgress:
    """Another workload, which tells `on_progress` the size of each batch that has been used."""

    original: Workload
    on_progress: Callable[[int], None]

    @property
    def names(self) -> Sequence[str]:
        return self.original.names

    @property
    def sizes(self) -> Sequence[int]:
        return self.original.sizes

    def batches(self) -> Iterator[Batch]:
        for batch in self.original.batches():
            yield batch
            self.on_progress(len(batch.keys))
