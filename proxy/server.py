"""The caching proxy: one listener, on a device and a policy that it alone drives."""

import asyncio
import logging
import socket
import ssl
import time
from collections.abc import Callable
from typing import NoReturn, Self

from flashemu.device import PayloadDevice
from flashemu.parsing.errors import InputError, cause_of
from policies.base import Policy
from proxy.clock import SteadyClock
from proxy.connection import ClientConnection, Frontend
from proxy.context import CacheContext
from proxy.counters import Access
from proxy.gateway import Gateway
from proxy.hits import PlainHits
from proxy.recorder import Recorder
from proxy.settings import Address, ProxySettings, Tls

log = logging.getLogger("darecache.proxy")

_BACKLOG = 4096
_LONGEST_TICK_S = 0.5
_TICKS_PER_TIMEOUT = 8
_CONNECTIONS_PER_TURN = 1000
_DRAIN_POLL_S = 0.01


def _tls_context(tls: Tls) -> ssl.SSLContext:
    def refuse_password() -> NoReturn:
        raise InputError(f"the TLS key in {tls.key_file or tls.cert_file} is encrypted")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(tls.cert_file, tls.key_file, refuse_password)
    except OSError as error:
        is_content = isinstance(error, ssl.SSLError)
        cause = "not a PEM certificate and its key" if is_content else error.strerror
        files = " and ".join(str(path) for path in (tls.cert_file, tls.key_file) if path)
        raise InputError(f"cannot use {files} for TLS: {cause}") from None
    return context


def listening_socket(address: Address) -> socket.socket:
    """Raises InputError if the address is taken, or is not this machine's."""
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        return socket.create_server(place, family=family, backlog=_BACKLOG)
    except OSError as error:
        raise InputError(f"cannot listen on {address}: {cause_of(error)}") from None


class CacheServer:
    def __init__(
        self,
        settings: ProxySettings,
        device: PayloadDevice,
        policy: Policy,
        clock: Callable[[], float] = time.time,
        on_access: Callable[[Access], None] | None = None,
    ) -> None:
        self._settings = settings
        self._tls = _tls_context(settings.tls) if settings.tls else None
        context = self._context = CacheContext(settings, device, policy, SteadyClock(clock))
        name = context.identity.name
        recorder = Recorder(context.counters, context.clock, on_access)
        hits = PlainHits(name, context.store, context.purger, context.clock, recorder)
        self._frontend = Frontend(
            settings, name, hits, Gateway(context).answer, recorder, context.counters
        )
        self._listener: asyncio.Server | None = None
        self._chores: list[asyncio.Task[None]] = []
        self.counters = context.counters
        self.address = settings.listen

    @property
    def url(self) -> str:
        return f"{'https' if self._tls else 'http'}://{self.address}"

    @property
    def draining(self) -> bool:
        return self._frontend.draining

    def now_s(self) -> float:
        """The time that the policy and the device are given. It never runs backwards."""
        return self._context.clock.now_s()

    async def start(self, bound: socket.socket | None = None) -> None:
        """Take in what the device holds, and listen: on `bound` if given, which is then ours."""
        bound = bound or listening_socket(self._settings.listen)
        # Accepted sockets inherit this; not every event loop sets it on them.
        bound.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.address = Address(*bound.getsockname()[:2])
        self._context.store.adopt_contents()
        self._listener = await asyncio.get_running_loop().create_server(
            lambda: ClientConnection(self._frontend),
            sock=bound,
            backlog=_BACKLOG,
            ssl=self._tls,
            ssl_handshake_timeout=self._settings.timeouts.request_header if self._tls else None,
        )
        chores = (self._context.store.residency.keep_house(), self._keep_time())
        self._chores = [asyncio.create_task(chore) for chore in chores]

    async def purge(self, target: str, host: str | None = None, prefix: bool = False) -> int:
        """Remove for good every response for a target, or under a prefix. Returns how many.

        A host without a port stands for every port, and None for every host.
        """
        return await self._context.purger.purge(target, host, prefix)

    async def drain(self) -> None:
        """Stop listening, let requests finish within the drain timeout, and stop all work."""
        frontend, context = self._frontend, self._context
        frontend.draining = True
        if self._listener is not None:
            self._listener.close()
        for connection in list(frontend.connections):
            connection.wind_down()
        deadline_s = time.monotonic() + self._settings.timeouts.drain
        try:
            while self._is_busy() and time.monotonic() < deadline_s:
                await asyncio.sleep(_DRAIN_POLL_S)
        finally:
            answering = [connection.abort() for connection in list(frontend.connections)]
            tasks = [*filter(None, answering), *context.tasks, *self._chores]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            for pool in context.routes.pools:
                pool.close()
            # Transports close their sockets on the loop's next turn.
            await asyncio.sleep(0)

    def _is_busy(self) -> bool:
        context = self._context
        return bool(self._frontend.connections or context.tasks or context.purger.walking)

    async def _keep_time(self) -> None:
        limits = self._settings.timeouts
        shortest_s = min(limits.upstream, limits.request_header, limits.idle, limits.tunnel)
        period_s = min(shortest_s / _TICKS_PER_TIMEOUT, _LONGEST_TICK_S)
        while True:
            await asyncio.sleep(period_s)
            for pool in self._context.routes.pools:
                pool.tick(period_s)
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
