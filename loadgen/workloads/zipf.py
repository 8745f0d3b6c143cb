"""Poisson arrivals with Zipf popularity: object m is requested at 1/m^α a second."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from loadgen.workloads.base import BATCH_REQUESTS, Batch, Workload

MOST_OBJECTS = 50_000_000
_MOST_SLICES = 2**19

Chooser = Callable[[NDArray[np.float64]], NDArray[np.int64]]
"""Gives the key of the request at each time. Successive calls have later times."""


def zipf_rates(alpha: float, objects: int, rate_per_s: float | None = None) -> NDArray[np.float64]:
    """Requests a second for each object, rescaled to sum to `rate_per_s` if that is given."""
    if not 0 <= alpha < math.inf:
        raise InputError(f"--zipf must be a finite number, 0 or more, not {alpha}")
    if not 1 <= objects <= MOST_OBJECTS:
        raise InputError(f"--objects must be from 1 to {MOST_OBJECTS:,}, not {objects}")
    rates = np.arange(1, objects + 1, dtype=np.float64) ** -alpha
    if rate_per_s is None:
        return rates
    require_rate(rate_per_s)
    return rates * (rate_per_s / float(rates.sum()))


def require_rate(rate_per_s: float) -> None:
    if not 1e-9 <= rate_per_s <= 1e12:
        raise InputError(f"--rate must be from 1e-9 to 1e12 requests a second, not {rate_per_s}")


class ZipfWorkload:
    """Object m has key m − 1 and the name `m`. `size_bytes` is one size, or one for each."""

    def __init__(
        self,
        alpha: float,
        objects: int,
        requests: int,
        *,
        seed: int = 0,
        rate_per_s: float | None = None,
        size_bytes: int | Sequence[int] = 1,
    ) -> None:
        self.rates = zipf_rates(alpha, objects, rate_per_s)
        if requests < 1:
            raise InputError(f"--requests must be 1 or more, not {requests}")
        self.names = [str(rank) for rank in range(1, objects + 1)]
        self.sizes = (
            list(size_bytes) if isinstance(size_bytes, Sequence) else [size_bytes] * objects
        )
        if len(self.sizes) != objects or min(self.sizes) < 1:
            raise InputError("every object needs a size of at least 1 byte")
        self.requests = requests
        self._seed = seed

    @property
    def expected_span_s(self) -> float:
        return self.requests / float(self.rates.sum())

    def batches(self) -> Iterator[Batch]:
        gaps, picks = np.random.default_rng(self._seed).spawn(2)
        mean_gap_s = 1 / np.cumsum(self.rates)[-1]
        choose = self._chooser(picks)
        now_s = 0.0
        for start in range(0, self.requests, BATCH_REQUESTS):
            count = min(BATCH_REQUESTS, self.requests - start)
            times_s = now_s + np.cumsum(gaps.exponential(mean_gap_s, count))
            now_s = float(times_s[-1])
            yield Batch(times_s, choose(times_s))

    def _chooser(self, random: np.random.Generator) -> Chooser:
        cumulative = np.cumsum(self.rates)
        # A table of where each slice of [0, 1) starts spares most draws their binary search.
        slices = 2 ** min(8 * len(cumulative), self.requests, _MOST_SLICES).bit_length()
        starts = cumulative.searchsorted(np.arange(slices) / slices * cumulative[-1])

        def choose(times_s: NDArray[np.float64]) -> NDArray[np.int64]:
            shares = random.random(len(times_s))
            keys: NDArray[np.int64] = starts[(shares * slices).astype(np.int64)]
            points = shares * cumulative[-1]
            further = np.flatnonzero(cumulative[keys] < points)
            keys[further] = cumulative.searchsorted(points[further])
            return keys

        return choose


def known_rates(workload: Workload) -> NDArray[np.float64] | None:
    """Each key's requests a second, if they are known and never change."""
    return workload.rates if type(workload) is ZipfWorkload else None
