"""Starts fetches, and lets a request join one that is already in flight."""

import asyncio
from dataclasses import replace

from proxy.fetching.exchange import FetchRequest
from proxy.fetching.fetch import Fetch, FetchParts
from proxy.fetching.waiters import Waiter
from proxy.http.directives import Directives
from proxy.http.messages import Request
from proxy.http.parts import WHOLE_AND_UNCONDITIONAL
from proxy.http.storing import StoringRules
from proxy.http.validation import CLIENT_VALIDATORS
from proxy.http.vary import variant_of
from proxy.store.entry import Entry
from proxy.store.manifest import SlicedEntry
from proxy.upstream.connection import OnInterim
from proxy.upstream.router import BoundRoute


class Fetcher:
    def __init__(self, parts: FetchParts) -> None:
        self.parts = parts
        self.tasks: set[asyncio.Task[None]] = set()
        """One for each fetch, which may outlive the request that began it."""

    def storing_by(self, storing: StoringRules) -> "Fetcher":
        """One for the requests after a reload. Earlier ones keep the rules that let them in.

        A new lifetime would otherwise share a page whose request the new rules would have kept out.
        """
        successor = Fetcher(replace(self.parts, storing=storing))
        successor.tasks = self.tasks
        return successor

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
        may_store = request.method == "GET" and b"no-store" not in directives
        if may_store:
            wanted.first_slice = self._first_slice(request, stale)
        if (
            may_store
            and (wanted.first_slice or b"range" not in request.headers)
            and not self.parts.hit_for_pass.covers(request)
        ):
            # A 304 for the client's copy would leave nothing to store or to share.
            wanted.omit = CLIENT_VALIDATORS
            wanted.variant = variant_of(request, vary_names)
            fetch = self.parts.in_flight.joinable(request, wanted.variant)
            if fetch is not None and may_wait and b"no-cache" not in directives:
                return fetch.join(request, stale)
        return self._start(wanted).join(request, stale)

    def refresh_in_background(self, request: Request, stale: Entry | None, names: bytes) -> None:
        variant = variant_of(request, names)
        if self.parts.in_flight.joinable(request, variant) is None:
            route = self.parts.router.route_for(request)
            as_get = replace(request, method="GET", is_http11=True)
            wanted = FetchRequest(route, as_get, stale, variant, WHOLE_AND_UNCONDITIONAL)
            if isinstance(stale, SlicedEntry):
                wanted.first_slice = self._first_slice(as_get, stale)
            self._start(wanted)

    def _first_slice(self, request: Request, stale: Entry | None) -> range | None:
        return self.parts.eligibility.first_slice(request, isinstance(stale, SlicedEntry))

    def _start(self, wanted: FetchRequest) -> Fetch:
        fetch = Fetch(self.parts, wanted)
        self.parts.in_flight.add(fetch)
        task = asyncio.create_task(self._run(fetch))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return fetch

    async def _run(self, fetch: Fetch) -> None:
        try:
            await fetch.run()
        finally:
            self.parts.in_flight.remove(fetch)
