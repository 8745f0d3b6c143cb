"""Starts fetches, and lets a request join one that is already in flight."""

import asyncio
from dataclasses import replace

from proxy.fetching.fetch import WHOLE_AND_UNCONDITIONAL, Fetch, FetchParts, FetchRequest
from proxy.fetching.waiters import Waiter
from proxy.http.directives import Directives
from proxy.http.messages import Request
from proxy.http.validation import CLIENT_VALIDATORS
from proxy.http.vary import variant_of
from proxy.store.entry import Entry
from proxy.upstream.connection import OnInterim
from proxy.upstream.router import BoundRoute


class Fetcher:
    def __init__(self, parts: FetchParts) -> None:
        self._parts = parts
        self.tasks: set[asyncio.Task[None]] = set()
        """One for each fetch, which may outlive the request that began it."""

    def join_or_start(
        self,
        route: BoundRoute,
        request: Request,
        directives: Directives,
        stale: Entry | None,
        vary_names: bytes,
        on_interim: OnInterim,
        may_wait: bool,
    ) -> Waiter:
        wanted = FetchRequest(route, request, stale, on_interim=on_interim)
        if (
            request.method == "GET"
            and b"range" not in request.headers
            and b"no-store" not in directives
            and not self._parts.hit_for_pass.covers(request)
        ):
            # A 304 for the client's copy would leave nothing to store or to share.
            wanted.omit = CLIENT_VALIDATORS
            wanted.variant = variant_of(request, vary_names)
            fetch = self._parts.in_flight.joinable(request, wanted.variant)
            if fetch is not None and may_wait and b"no-cache" not in directives:
                return fetch.join(request, stale)
        return self._start(wanted).join(request, stale)

    def refresh_in_background(self, request: Request, stale: Entry | None, names: bytes) -> None:
        variant = variant_of(request, names)
        if self._parts.in_flight.joinable(request, variant) is None:
            route = self._parts.router.route_for(request)
            as_get = replace(request, method="GET", is_http11=True)
            self._start(FetchRequest(route, as_get, stale, variant, WHOLE_AND_UNCONDITIONAL))

    def _start(self, wanted: FetchRequest) -> Fetch:
        fetch = Fetch(self._parts, wanted)
        self._parts.in_flight.add(fetch)
        task = asyncio.create_task(self._run(fetch))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return fetch

    async def _run(self, fetch: Fetch) -> None:
        try:
            await fetch.run()
        finally:
            self._parts.in_flight.remove(fetch)
        if fetch.follow_up is not None:
            self._start(fetch.follow_up)
