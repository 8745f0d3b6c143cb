"""Counts each request once, and hands it to the access log."""

from collections.abc import Callable
from time import perf_counter

from proxy.clock import SteadyClock
from proxy.http.messages import Request
from proxy.outcomes import Result
from proxy.telemetry.access_log import Access
from proxy.telemetry.counters import Counters


class Recorder:
    def __init__(
        self, counters: Counters, clock: SteadyClock, on_access: Callable[[Access], None] | None
    ) -> None:
        self.totals = counters.results
        self._clock = clock
        self._on_access = on_access
        self.logs = on_access is not None

    def log(
        self, request: Request, status: int, body_bytes: int, result: Result, arrived_s: float
    ) -> None:
        """`arrived_s` is by `perf_counter`."""
        if self._on_access is None:
            return
        duration_s = perf_counter() - arrived_s
        self._on_access(
            Access(
                self._clock.wall_s() - duration_s,
                request.peer.address,
                request.method,
                request.authority.decode("latin-1"),
                (request.received_target or request.target).decode("latin-1"),
                "HTTP/1.1" if request.is_http11 else "HTTP/1.0",
                status,
                body_bytes,
                request.headers.get(b"referer", b"").decode("latin-1"),
                request.headers.get(b"user-agent", b"").decode("latin-1"),
                result,
                duration_s,
            )
        )
