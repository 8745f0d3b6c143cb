"""What the request path counts: plain numbers, cheap to add to, that the metrics read."""

from bisect import bisect_left
from dataclasses import dataclass, field

from proxy.outcomes import MissCause, OriginFault, Result
from proxy.telemetry.reloads import ReloadRecord

LATENCY_BOUNDS_S = (
    *(0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05),
    *(0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0),
)
RETENTION_BOUNDS_S = (
    *(1.0, 3.0, 10.0, 30.0, 60.0, 300.0, 900.0, 3600.0, 3 * 3600.0, 6 * 3600.0),
    *(days * 86_400.0 for days in (1, 3, 7, 30, 90, 365, 3 * 365)),
)


class Histogram:
    """`counts[i]` holds the values in (bounds[i-1], bounds[i]]; the last holds the rest."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@dataclass(slots=True)
class ResultTotals:
    """The requests that had one result."""

    body_bytes: int = 0
    latency_s: Histogram = field(default_factory=lambda: Histogram(LATENCY_BOUNDS_S))
    """From a request's header to the response's, so that a slow client does not show."""

    @property
    def requests(self) -> int:
        return sum(self.latency_s.counts)


@dataclass(slots=True)
class Counters:
    """Totals since the server started, except the gauges at the end."""

    results: dict[Result, ResultTotals] = field(
        default_factory=lambda: {r: ResultTotals() for r in Result}
    )
    policy_hits: int = 0
    """Cacheable requests whose body was stored: hits, stale, revalidated and most collapsed."""
    memory_hits: int = 0
    """Those of `policy_hits` whose body was in memory, and not on flash."""
    misses: dict[MissCause, int] = field(default_factory=lambda: dict.fromkeys(MissCause, 0))
    """Cacheable requests whose body was not. With `policy_hits`, what the miss target is about."""
    origin_requests: int = 0
    origin_errors: dict[OriginFault, int] = field(
        default_factory=lambda: dict.fromkeys(OriginFault, 0)
    )
    turned_away: int = 0
    """Requests for which an upstream's pool had no connection."""
    shed_clients: int = 0
    retention_s: Histogram = field(default_factory=lambda: Histogram(RETENTION_BOUNDS_S))
    """One value for each write."""
    bypasses: int = 0
    promotions: int = 0
    unchanged_refetches: int = 0
    refused_writes: int = 0
    evictions: int = 0
    expiries: int = 0
    corrupt_reads: int = 0
    purged: int = 0
    invalidated: int = 0
    reloads: ReloadRecord = field(default_factory=ReloadRecord)

    open_connections: int = 0
    pending_fetches: int = 0
    queued_requests: int = 0
    buffered_bytes: int = 0
    memory_capacity_bytes: int = 0
    memory_bytes: int = 0
    """With overheads, and with the copies of objects on flash."""
    memory_objects: int = 0
    """Without those copies."""

    @property
    def policy_misses(self) -> int:
        return sum(self.misses.values())
