"""An upstream: its connections, the cap on them, and whether it has lately been reachable."""

import asyncio
import errno
import logging
import math
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from time import monotonic
from urllib.parse import urlsplit
from weakref import WeakSet

import aiohappyeyeballs

from flashemu.parsing.errors import InputError
from proxy.net.body_pipe import BodyPipe
from proxy.net.buffers import Buffers
from proxy.net.open_files import share_files
from proxy.outcomes import LocalAnswer, OriginFault
from proxy.settings import ProxySettings, Upstream
from proxy.telemetry.counters import Counters
from proxy.upstream.addresses import Addresses, LookUp, system_look_up
from proxy.upstream.connection import (
    NoCapacityError,
    OnInterim,
    UnansweredError,
    UnreachedError,
    UpstreamConnection,
    UpstreamError,
    UpstreamResponse,
)
from proxy.upstream.slots import QueueError, Slots

log = logging.getLogger("darecache.proxy")

_MOST_IDLE_CONNECTIONS = 256
_SURELY_OPEN_S = 0.5
_FAIL_TIMEOUT_S = 5.0
_NEXT_ADDRESS_AFTER_S = 0.25
_OUR_OWN_SHORTAGES = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})
_OUT_OF_FILES = "This cache has no file to spare for a connection to the upstream."


def client_tls(upstream: Upstream) -> ssl.SSLContext | None:
    if not upstream.url.startswith("https:"):
        return None
    try:
        context = ssl.create_default_context(cafile=upstream.ca_file)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot use ca_file {upstream.ca_file}: {cause}") from None
    context.set_alpn_protocols(["http/1.1"])
    return context


@dataclass(slots=True)
class PoolParts:
    """What all pools share. `settings` may be replaced."""

    settings: ProxySettings
    counters: Counters
    buffers: Buffers
    look_up: LookUp = system_look_up
    pools: WeakSet["Pool"] = field(default_factory=WeakSet)
    """One that no route names stays here until its last request and connection have ended."""


class Pool:
    """A request holds a slot from before it connects until its connection is idle or closed."""

    def __init__(self, upstream: Upstream, tls: ssl.SSLContext | None, parts: PoolParts) -> None:
        url = urlsplit(upstream.url)
        self._url = upstream.url
        self._host = url.hostname or ""
        self._parts = parts
        self._counters = parts.counters
        self._addresses = Addresses(self._host, url.port or (443 if tls else 80), parts.look_up)
        self._slots = Slots(parts.counters)
        self._in_use: set[UpstreamConnection] = set()
        self._idle_since_s: dict[UpstreamConnection, float] = {}
        self._failed_until_s: float | None = None
        self.configure(tls, upstream.max_connections)
        parts.pools.add(self)
        self.authority = url.netloc.encode()
        self.site = f"{url.scheme}://{url.netloc}".encode()
        self.base_path = url.path.encode()

    def configure(self, tls: ssl.SSLContext | None, max_connections: int | None) -> None:
        """Connections made so far finish their requests, and are not used again."""
        limits = self._parts.settings.limits
        self._tls = tls
        self._configured_s = monotonic()
        self._most_files = share_files(limits.connections).upstreams
        cap = max_connections or limits.upstream_connections or self._most_files
        self._slots.resize(min(cap, self._most_files))

    def retire(self) -> None:
        """No route leads here any more, so no connection is kept."""
        self._configured_s = math.inf

    def has_queue(self) -> bool:
        return self._slots.has_queue()

    def recently_failed(self) -> bool:
        return self._failed_until_s is not None and monotonic() < self._failed_until_s

    async def send(
        self,
        head: bytes,
        method: str,
        repeatable: bool,
        body: BodyPipe | None,
        chunked: bool,
        on_interim: OnInterim | None,
    ) -> UpstreamResponse:
        if self._failed_until_s is not None:
            # One request finds out whether it is back; the others go on avoiding it.
            self._failed_until_s = monotonic() + _FAIL_TIMEOUT_S
        may_reuse = True
        while True:
            await self._take_slot()
            self._counters.origin_requests += may_reuse
            connection = self._take_idle(repeatable) if may_reuse else None
            may_retry, answer = connection is not None and repeatable, None
            try:
                connection = connection or await self._connect()
                self._in_use.add(connection)
                answer = connection.send(head, method, on_interim)
                if body is not None:
                    connection.upload(body, chunked)
                response = await answer
            except BaseException as error:
                self._give_up(connection, answer)
                # It holds the error, whose traceback holds this frame.
                answer = None
                if may_retry and isinstance(error, UnansweredError):
                    may_reuse = False
                    continue
                if isinstance(error, UpstreamError):
                    self._note_failure(error)
                raise
            if self._failed_until_s is not None:
                self._failed_until_s = None
                log.warning("Upstream %s answers again", self._url)
            return response

    async def _take_slot(self) -> None:
        settings = self._parts.settings
        try:
            await self._slots.take(settings.limits.upstream_queue, settings.timeouts.upstream_queue)
        except QueueError as error:
            self._counters.turned_away += 1
            cause = f"The upstream is busy: {error}."
            raise NoCapacityError(LocalAnswer.UPSTREAM_QUEUE, cause) from None

    def _give_up(
        self, connection: UpstreamConnection | None, answer: asyncio.Future[UpstreamResponse] | None
    ) -> None:
        if connection is None:
            self._slots.give_back()
        elif answer and answer.done() and not (answer.cancelled() or answer.exception()):
            # Cancelled too late. If the response was whole, the connection may be another's by now.
            answer.result().close()
        else:
            connection.abort()
            self._release(connection)

    def _release(self, connection: UpstreamConnection) -> None:
        if connection in self._in_use:
            self._in_use.remove(connection)
            self._slots.give_back()

    def _take_idle(self, repeatable: bool) -> UpstreamConnection | None:
        """A request that cannot be sent twice takes no connection that might be about to close."""
        if not self._idle_since_s:
            return None
        connection, since_s = self._idle_since_s.popitem()
        if (repeatable or monotonic() - since_s < _SURELY_OPEN_S) and self._may_keep(connection):
            return connection
        connection.abort()
        return None

    def _may_keep(self, connection: UpstreamConnection) -> bool:
        oldest_s = monotonic() - self._parts.settings.timeouts.upstream_max_age
        is_young = connection.opened_s > max(oldest_s, self._configured_s)
        return is_young and self._addresses.includes(connection.address)

    @property
    def _files(self) -> int:
        return self._slots.taken + len(self._idle_since_s)

    def _make_room(self) -> None:
        """Idle connections give way to a new one: within this pool's cap, and within all files."""
        while self._idle_since_s and self._files > self._slots.most:
            next(iter(self._idle_since_s)).abort()
        pools = self._parts.pools
        if sum(pool._files for pool in pools) > self._most_files:
            idle = next((each for pool in pools for each in pool._idle_since_s), None)
            if idle is None:
                raise NoCapacityError(LocalAnswer.OUT_OF_FILES, _OUT_OF_FILES)
            idle.abort()

    async def _connect(self) -> UpstreamConnection:
        self._make_room()
        try:
            addresses = await self._addresses.get(self._parts.settings.timeouts.connect)
        except OSError as error:
            raise UnreachedError(OriginFault.CONNECT, "its name cannot be looked up") from error
        try:
            return await self._connect_to(addresses)
        except UnreachedError:
            if not await self._addresses.have_moved(addresses):
                raise
        return await self._connect_to(self._addresses.known)

    async def _connect_to(
        self, addresses: Sequence[aiohappyeyeballs.AddrInfoType]
    ) -> UpstreamConnection:
        settings, buffers = self._parts.settings, self._parts.buffers
        limit_s, header_bytes = settings.timeouts.connect, settings.limits.response_header_size
        try:
            async with asyncio.timeout(limit_s):
                plain = await aiohappyeyeballs.start_connection(
                    addresses, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S
                )
                _, connection = await asyncio.get_running_loop().create_connection(
                    lambda: UpstreamConnection(
                        header_bytes, buffers, self._on_idle, self._on_closed
                    ),
                    sock=plain,
                    ssl=self._tls,
                    server_hostname=self._host if self._tls else None,
                )
        except TimeoutError:
            raise UnreachedError(
                OriginFault.TIMEOUT, f"it took over {limit_s:g} s to connect"
            ) from None
        except ssl.SSLCertVerificationError as error:
            cause = f"its certificate is not trusted ({error.verify_message})"
            raise UnreachedError(OriginFault.TLS, cause) from error
        except ssl.SSLError as error:
            raise UnreachedError(OriginFault.TLS, "the TLS handshake failed") from error
        except OSError as error:
            if error.errno in _OUR_OWN_SHORTAGES:
                raise NoCapacityError(LocalAnswer.OUT_OF_FILES, _OUT_OF_FILES) from error
            # Its traceback is a cycle through the event loop's frames.
            error.__traceback__ = None
            raise UnreachedError(OriginFault.CONNECT, "it cannot be reached") from error
        return connection

    def _note_failure(self, error: UpstreamError) -> None:
        if isinstance(error, NoCapacityError):
            self._counters.turned_away += 1
            return
        self._counters.origin_errors[error.fault] += 1
        if self._failed_until_s is None:
            detail = f" ({error.__cause__})" if error.__cause__ else ""
            log.warning("Upstream %s failed: %s%s", self._url, error, detail)
        self._failed_until_s = monotonic() + _FAIL_TIMEOUT_S

    def _on_idle(self, connection: UpstreamConnection) -> None:
        if len(self._idle_since_s) < _MOST_IDLE_CONNECTIONS and self._may_keep(connection):
            self._idle_since_s[connection] = monotonic()
            self._release(connection)
        else:
            connection.abort()

    def _on_closed(self, connection: UpstreamConnection, error: UpstreamError | None) -> None:
        self._idle_since_s.pop(connection, None)
        self._release(connection)
        if error is not None:
            self._counters.origin_errors[error.fault] += 1

    def tick(self, period_s: float) -> None:
        timeouts = self._parts.settings.timeouts
        self._addresses.refresh(timeouts.dns_refresh)
        for connection in [*self._in_use, *self._idle_since_s]:
            connection.tick(period_s, timeouts)
        for connection in [each for each in self._idle_since_s if not self._may_keep(each)]:
            connection.abort()

    def close(self) -> None:
        for connection in [*self._in_use, *self._idle_since_s]:
            connection.abort()
