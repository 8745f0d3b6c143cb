"""An upstream: its kept-alive connections, and whether it has lately been reachable."""

import asyncio
import logging
import socket
import ssl
from time import monotonic
from urllib.parse import urlsplit

import aiohappyeyeballs

from flashemu.parsing.errors import InputError
from proxy.net.body_pipe import BodyPipe
from proxy.outcomes import OriginFault
from proxy.settings import ProxySettings, Upstream
from proxy.telemetry.counters import Counters
from proxy.upstream.connection import (
    OnInterim,
    UnansweredError,
    UnreachedError,
    UpstreamConnection,
    UpstreamError,
    UpstreamResponse,
)

log = logging.getLogger("darecache.proxy")

_MOST_IDLE_CONNECTIONS = 256
_SURELY_OPEN_S = 0.5
_FAIL_TIMEOUT_S = 5.0
_NEXT_ADDRESS_AFTER_S = 0.25


def _tls_context(upstream: Upstream) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=upstream.ca_file)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"cannot use ca_file {upstream.ca_file}: {cause}") from None
    context.set_alpn_protocols(["http/1.1"])
    return context


class Pool:
    def __init__(self, upstream: Upstream, settings: ProxySettings, counters: Counters) -> None:
        url = urlsplit(upstream.url)
        self._url = upstream.url
        self._host = url.hostname or ""
        self._tls = _tls_context(upstream) if url.scheme == "https" else None
        self._port = url.port or (443 if self._tls else 80)
        self._settings = settings
        self._counters = counters
        self._connections: set[UpstreamConnection] = set()
        self._idle_since_s: dict[UpstreamConnection, float] = {}
        self._failed_until_s: float | None = None
        self.authority = url.netloc.encode()
        self.site = f"{url.scheme}://{url.netloc}".encode()
        self.base_path = url.path.encode()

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
        connection = self._take_idle(repeatable)
        self._counters.origin_requests += 1
        if self._failed_until_s is not None:
            # One request finds out whether it is back; the others go on avoiding it.
            self._failed_until_s = monotonic() + _FAIL_TIMEOUT_S
        while True:
            may_retry = connection is not None and repeatable
            try:
                connection = connection or await self._connect()
                answer = connection.send(head, method, on_interim)
                if body is not None:
                    connection.upload(body, chunked)
                response = await answer
            except UpstreamError as error:
                if may_retry and isinstance(error, UnansweredError):
                    connection = None
                    continue
                self._note_failure(error)
                raise
            except asyncio.CancelledError:
                if connection is not None and connection not in self._idle_since_s:
                    connection.abort()
                raise
            if self._failed_until_s is not None:
                self._failed_until_s = None
                log.warning("Upstream %s answers again", self._url)
            return response

    def _take_idle(self, repeatable: bool) -> UpstreamConnection | None:
        """A request that cannot be sent twice takes no connection that might be about to close."""
        if not self._idle_since_s:
            return None
        connection, since_s = self._idle_since_s.popitem()
        if repeatable or monotonic() - since_s < _SURELY_OPEN_S:
            return connection
        connection.abort()
        return None

    async def _connect(self) -> UpstreamConnection:
        loop = asyncio.get_running_loop()
        limit_s = self._settings.timeouts.connect
        try:
            async with asyncio.timeout(limit_s):
                addresses = await loop.getaddrinfo(self._host, self._port, type=socket.SOCK_STREAM)
                plain = await aiohappyeyeballs.start_connection(
                    addresses, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S
                )
                _, connection = await loop.create_connection(
                    lambda: UpstreamConnection(self._settings, self._on_idle, self._on_closed),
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
            raise UnreachedError(OriginFault.CONNECT, "it cannot be reached") from error
        self._connections.add(connection)
        return connection

    def _note_failure(self, error: UpstreamError) -> None:
        self._counters.origin_errors[error.fault] += 1
        if self._failed_until_s is None:
            detail = f" ({error.__cause__})" if error.__cause__ else ""
            log.warning("Upstream %s failed: %s%s", self._url, error, detail)
        self._failed_until_s = monotonic() + _FAIL_TIMEOUT_S

    def _on_idle(self, connection: UpstreamConnection) -> None:
        if len(self._idle_since_s) < _MOST_IDLE_CONNECTIONS:
            self._idle_since_s[connection] = monotonic()
        else:
            connection.abort()

    def _on_closed(self, connection: UpstreamConnection, error: UpstreamError | None) -> None:
        self._connections.discard(connection)
        self._idle_since_s.pop(connection, None)
        if error is not None:
            self._counters.origin_errors[error.fault] += 1

    def tick(self, period_s: float) -> None:
        for connection in list(self._connections):
            connection.tick(period_s)

    def close(self) -> None:
        for connection in list(self._connections):
            connection.abort()
