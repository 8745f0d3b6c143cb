"""What a replay counted and timed."""

import bisect
import itertools
import math
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

from loadgen.replay.cache_result import CacheResult

_KEPT_BITS = 11
_PER_MILLE = {"p50": 500, "p90": 900, "p99": 990, "p99.9": 999, "max": 1000}
_TOLERATED_LAG_MS = 10.0


@dataclass
class Durations:
    """A histogram of times, exact to three digits, in bounded memory.

    The hdrhistogram package does this too, but needs a compiler on ARM Linux.
    """

    counts_by_us: Counter[int] = field(default_factory=Counter)

    def record(self, seconds: float) -> None:
        microseconds = int(seconds * 1e6)
        spare_bits = max(microseconds.bit_length() - _KEPT_BITS, 0)
        self.counts_by_us[microseconds | (1 << spare_bits) - 1] += 1

    def percentiles_ms(self) -> dict[str, float]:
        if not self.counts_by_us:
            return dict.fromkeys(_PER_MILLE, math.nan)
        times_us, counts = zip(*sorted(self.counts_by_us.items()), strict=True)
        ranks = list(itertools.accumulate(counts))
        return {
            name: times_us[bisect.bisect_left(ranks, ranks[-1] * share / 1000)] / 1000
            for name, share in _PER_MILLE.items()
        }

    def __add__(self, other: "Durations") -> "Durations":
        return Durations(self.counts_by_us + other.counts_by_us)


@dataclass
class Tally:
    """Each request ends as one result or as one error."""

    cache_results: Counter[CacheResult] = field(default_factory=Counter)
    errors: Counter[str] = field(default_factory=Counter)
    bytes_received: int = 0
    bytes_missed: int = 0
    verified_bodies: int = 0
    wrong_bodies: int = 0
    other_sizes: int = 0
    """Sound bodies whose size is not the workload's."""
    connection_waits: int = 0
    latency: Durations = field(default_factory=Durations)
    """From when a request was due to its last byte."""
    service: Durations = field(default_factory=Durations)
    """From when it was sent to its last byte."""
    lag: Durations = field(default_factory=Durations)
    """From when it was due to when the generator got to it."""
    elapsed_s: float = 0.0

    @property
    def requests(self) -> int:
        return self.cache_results.total() + self.errors.total()

    @property
    def misses(self) -> int:
        return self.cache_results[CacheResult.MISS] + self.cache_results[CacheResult.UNLABELLED]

    @property
    def miss_ratio(self) -> float:
        return _ratio(self.misses, self.cache_results.total())

    @property
    def byte_miss_ratio(self) -> float:
        return _ratio(self.bytes_missed, self.bytes_received)

    @property
    def requests_per_s(self) -> float:
        return _ratio(self.requests, self.elapsed_s)

    @property
    def fell_behind(self) -> bool:
        return self.lag.percentiles_ms()["p99"] > _TOLERATED_LAG_MS

    def __add__(self, other: "Tally") -> "Tally":
        """The tally of two workers that ran side by side."""
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        sums["elapsed_s"] = max(self.elapsed_s, other.elapsed_s)
        return Tally(**sums)

    def summary(self) -> dict[str, Any]:
        return {
            "requests": self.requests,
            "hits": self.cache_results[CacheResult.HIT],
            "misses": self.misses,
            "collapsed": self.cache_results[CacheResult.COLLAPSED],
            "unlabelled": self.cache_results[CacheResult.UNLABELLED],
            "miss_ratio": self.miss_ratio,
            "byte_miss_ratio": self.byte_miss_ratio,
            "bytes_received": self.bytes_received,
            "errors": self.errors.total(),
            "errors_by_cause": dict(self.errors),
            "verified_bodies": self.verified_bodies,
            "wrong_bodies": self.wrong_bodies,
            "elapsed_s": self.elapsed_s,
            "requests_per_s": self.requests_per_s,
            "latency_ms": self.latency.percentiles_ms(),
            "service_ms": self.service.percentiles_ms(),
            "lag_ms": self.lag.percentiles_ms(),
            "fell_behind": self.fell_behind,
        }


def _ratio(part: float, whole: float) -> float:
    return part / whole if whole else math.nan
