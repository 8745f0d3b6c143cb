"""The caching proxy: one listener, on a device and a policy that it alone drives."""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable
from pathlib import Path
from typing import Self

from flashemu.device import PayloadDevice
from policies.base import Policy
from policies.tiers import TieredPolicy
from proxy.client.frontend import Answer, Frontend
from proxy.client.listener import Listener, listening_socket, tls_context
from proxy.clock import SteadyClock
from proxy.fetching.fetch import Fetch, FetchParts
from proxy.fetching.fetcher import Fetcher
from proxy.fetching.hit_for_pass import HitForPass
from proxy.fetching.in_flight import InFlightTable
from proxy.fetching.purge import Purged, Purger
from proxy.fetching.purge_journal import PurgeJournal
from proxy.fetching.purge_order import PurgeOrder, Selector
from proxy.fetching.shared_body import MemoryBudget
from proxy.fetching.slices.eligibility import Eligibility
from proxy.fetching.slices.slicer import Slicer
from proxy.handling.delivery import Delivery
from proxy.handling.fast_hit import FastHitPath
from proxy.handling.handler import RequestHandler
from proxy.handling.lookup import Finder
from proxy.handling.sliced_delivery import SlicedDelivery
from proxy.http.forwarding import Identity
from proxy.http.rules import Rules
from proxy.http.storing import StoringRules
from proxy.net.buffers import Buffers
from proxy.settings import Address, ProxySettings
from proxy.store.content import ContentStore
from proxy.telemetry.access_log import Access
from proxy.telemetry.counters import Counters
from proxy.telemetry.recorder import Recorder
from proxy.upstream.addresses import LookUp, system_look_up
from proxy.upstream.pool import PoolParts, client_tls
from proxy.upstream.router import Router

log = logging.getLogger("darecache.proxy")

_LONGEST_TICK_S = 0.5
_TICKS_PER_TIMEOUT = 8
_CONNECTIONS_PER_TURN = 1000
_DRAIN_POLL_S = 0.01


def _storing_rules(settings: ProxySettings) -> StoringRules:
    return StoringRules(
        settings.default_lifetime,
        settings.stale_if_error,
        settings.store_set_cookie,
        Rules(settings.rules),
        settings.guess_lifetime_with_cookie,
        settings.ignore_origin_clock,
    )


def check_certificates(settings: ProxySettings) -> None:
    """Raise the InputError that `CacheServer.reconfigure` would."""
    if settings.tls:
        tls_context(settings.tls)
    for route in settings.routes:
        for upstream in route.upstreams:
            if upstream.ca_file:
                client_tls(upstream)


class CacheServer:
    """Builds the parts of the cache, gives each its collaborators, and starts and stops them."""

    def __init__(
        self,
        settings: ProxySettings,
        device: PayloadDevice,
        policy: Policy | TieredPolicy,
        clock: Callable[[], float] = time.time,
        on_access: Callable[[Access], None] | None = None,
        purge_journal: Path | None = None,
        look_up: LookUp = system_look_up,
    ) -> None:
        self._settings = settings
        tls = tls_context(settings.tls) if settings.tls else None
        lead_s, self._downtime_unknown = device.hand_over_clock_lead()
        self._clock = steady = SteadyClock(clock, lead_s)
        self.counters = counters = Counters()
        identity = Identity(settings.name.encode(), b"i" + secrets.token_hex(8).encode())
        recorder = Recorder(counters, steady, on_access)
        in_flight: InFlightTable[Fetch] = InFlightTable(counters)
        store = ContentStore(device, policy, steady, counters, settings.limits.variants)
        buffers = Buffers(settings.limits, counters)
        router = Router(PoolParts(settings, counters, buffers, look_up), identity, steady)
        storing = _storing_rules(settings)
        self.spend: Callable[[int], bool] = lambda size: device.spend(size, steady.now_s())
        """Charges the write budget for a file beside the image. False if it forbids the write."""
        journal = PurgeJournal(purge_journal, self.spend) if purge_journal else None
        eligibility = Eligibility(settings, steady)
        memory = MemoryBudget(settings.limits.fetch_memory)
        self._name, self._recorder = identity.name, recorder
        self._store, self._router = store, router
        self._purger = Purger(store, in_flight, steady, counters, storing.rules, journal)
        self._slicer = Slicer(store.slices, router, eligibility, memory, storing, steady)
        self._fetcher = Fetcher(
            FetchParts(
                router,
                store,
                in_flight,
                HitForPass(steady),
                storing,
                memory,
                steady,
                eligibility,
                self._slicer,
            )
        )
        hits, answer = self._request_paths(storing)
        self._frontend = Frontend(settings, hits, answer, recorder, counters, buffers)
        self._listener = Listener(self._frontend, tls)
        self._periodic_tasks: list[asyncio.Task[None]] = []
        self.address = settings.listen

    def _request_paths(self, storing: StoringRules) -> tuple[FastHitPath, Answer]:
        """These parts remember nothing, so a reload builds them anew."""
        store, router, purger, clock = self._store, self._router, self._purger, self._clock
        handler = RequestHandler(
            storing.rules,
            Finder(store, purger, storing, clock, self._settings.ignore_client_refresh),
            router,
            self._fetcher,
            purger,
            Delivery(store, SlicedDelivery(store.slices, self._slicer), router, clock),
        )
        hits = FastHitPath(self._name, store, purger, clock, self._recorder, storing.rules)
        return hits, handler.answer

    def reconfigure(self, settings: ProxySettings) -> None:
        """Answer later requests by other settings. Raises InputError before anything changes.

        The address, the name, and whether there is TLS must be as they were.
        """
        tls = tls_context(settings.tls) if settings.tls else None
        storing = _storing_rules(settings)
        self._router.reconfigure(settings)
        earlier, self._settings = self._settings, settings
        self._listener.tls = tls
        self._store.most_variants = settings.limits.variants
        self._purger.rules = storing.rules
        self._slicer.storing = storing
        self._fetcher = self._fetcher.storing_by(storing)
        parts = self._fetcher.parts
        parts.eligibility.settings = settings
        parts.memory.free_bytes += settings.limits.fetch_memory - earlier.limits.fetch_memory
        self._frontend.reconfigure(settings, *self._request_paths(storing))
        if settings.limits.connections != earlier.limits.connections:
            self._frontend.warn_of_few_files()

    @property
    def url(self) -> str:
        return f"{'https' if self._listener.tls else 'http'}://{self.address}"

    @property
    def draining(self) -> bool:
        return self._frontend.draining

    def now_s(self) -> float:
        """The time that the policy and the device are given. It never runs backwards."""
        return self._clock.now_s()

    async def start(self, bound: socket.socket | None = None) -> None:
        """Take in what the device holds, and listen: on `bound` if given, which is then ours."""
        bound = bound or listening_socket(self._settings.listen)
        self.address = Address(*bound.getsockname()[:2])
        self._store.adopt_contents()
        self._purger.start()
        if self._downtime_unknown:
            await self._mark_all_stale()
        self._frontend.warn_of_few_files()
        await self._listener.start(bound)
        work = (self._store.run_maintenance(), self._enforce_timeouts())
        self._periodic_tasks += [asyncio.create_task(each) for each in work]

    async def _mark_all_stale(self) -> None:
        log.warning("The clock was set back while the cache was down; all that it holds is stale")
        order = PurgeOrder(Selector.PREFIX, ("/",), soft=True)

        async def purge() -> None:
            await self._purger.purge(order)

        self._periodic_tasks.append(asyncio.create_task(purge()))
        # It holds from its first step, and nothing need wait for its walk.
        await asyncio.sleep(0)

    async def purge(self, target: str, host: str | None = None, prefix: bool = False) -> int:
        """Remove for good every response for a target, or under a prefix. Returns how many.

        A host without a port stands for every port, and None for every host.
        """
        selector = Selector.PREFIX if prefix else Selector.URL
        return (await self.carry_out(PurgeOrder(selector, (target,), host))).responses

    async def carry_out(self, order: PurgeOrder) -> Purged:
        return await self._purger.purge(order)

    async def drain(self) -> None:
        """Stop listening, let requests finish within the drain timeout, and stop all work."""
        frontend = self._frontend
        frontend.draining = True
        await self._listener.close()
        for connection in list(frontend.connections):
            connection.begin_drain()
        deadline_s = time.monotonic() + self._settings.timeouts.drain
        try:
            while self._is_busy() and time.monotonic() < deadline_s:
                await asyncio.sleep(_DRAIN_POLL_S)
        finally:
            answering = [connection.abort() for connection in list(frontend.connections)]
            tasks = [*filter(None, answering), *self._fetcher.tasks, *self._periodic_tasks]
            tasks += [*self._purger.tasks, *self._slicer.tasks]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._slicer.close()
            self._router.close()
            # Transports close their sockets on the loop's next turn.
            await asyncio.sleep(0)

    def _is_busy(self) -> bool:
        is_answering = bool(self._frontend.connections or self._fetcher.tasks)
        return is_answering or self._purger.has_unrecorded_work

    async def _enforce_timeouts(self) -> None:
        while True:
            limits = self._frontend.settings.timeouts
            shortest_s = min(limits.upstream, limits.request_header, limits.idle, limits.tunnel)
            period_s = min(shortest_s / _TICKS_PER_TIMEOUT, _LONGEST_TICK_S)
            await asyncio.sleep(period_s)
            self._router.tick(period_s)
            for count, connection in enumerate(list(self._frontend.connections), start=1):
                try:
                    connection.tick(period_s)
                except Exception:
                    # One connection's fault must not end the time limits of all.
                    log.exception("Failed to enforce a connection's time limits")
                if count % _CONNECTIONS_PER_TURN == 0:
                    await asyncio.sleep(0)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.drain()
