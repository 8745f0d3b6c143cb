"""A client's connection: its requests one after another, with back-pressure and time limits.

    state       who reads the socket's bytes           leaves for
    READING     the request reader; hits are answered  ANSWERING, for a request that needs a task
                in the callback that read them         BACKLOGGED, if the client lags or has had
                                                       its share of this turn of the loop
    BACKLOGGED  nobody: they are held                  READING, once the client has caught up
    ANSWERING   the upload's pipe, if there is a body; BACKLOGGED, after a response that keeps the
                otherwise they are held                connection; TUNNELLING, after a 101
    TUNNELLING  the upload's pipe, unparsed            CLOSING
    CLOSING     nobody: they are dropped               nothing

Any state leaves for CLOSING on a refusal, a time limit or the client's departure. The connection
owns the transport, the upload's pipe and the answering task. That task owns the response writer.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from ipaddress import IPv6Address, ip_address
from time import perf_counter
from typing import cast

from proxy.client.write_batch import WriteBatch
from proxy.handling.fast_hit import FastHitPath
from proxy.handling.response_writer import ClientGoneError, ResponseWriter
from proxy.http.cache_status import CacheStatus
from proxy.http.forwarding import keyed_fields
from proxy.http.messages import Peer, RefusalError, Request
from proxy.net.body_pipe import BodyPipe
from proxy.net.framing import RequestReader
from proxy.net.transports import keep_bytes_while_paused, reset_on_close, skip_close_notify
from proxy.outcomes import LocalAnswer, Result
from proxy.settings import Address, ProxySettings
from proxy.telemetry.counters import Counters
from proxy.telemetry.recorder import Recorder

log = logging.getLogger("darecache.proxy")

_REQUESTS_PER_TURN = range(32)
_LINGER_S = 2.0


@dataclass(slots=True)
class Frontend:
    """What all of a server's connections share."""

    settings: ProxySettings
    name: bytes
    hits: FastHitPath
    answer: Callable[[ResponseWriter, BodyPipe | None], Awaitable[None]]
    recorder: Recorder
    counters: Counters
    connections: set["ClientConnection"] = field(default_factory=set)
    batch: WriteBatch = field(default_factory=WriteBatch)
    draining: bool = False


class _State(Enum):
    READING = auto()
    BACKLOGGED = auto()
    ANSWERING = auto()
    TUNNELLING = auto()
    CLOSING = auto()


_READING = _State.READING


class ClientConnection(asyncio.Protocol):
    def __init__(self, frontend: Frontend) -> None:
        self._frontend = frontend
        self._batch = frontend.batch
        self._answer_hit = frontend.hits.answer
        self._transport: asyncio.Transport
        self._peer: Peer
        self._reader: RequestReader
        self._state = _READING
        self._held = b""
        """Read while an earlier request was being answered, and not yet parsed."""
        self._upload: BodyPipe | None = None
        """Where incoming bytes go while a request's body, or a tunnel, is open."""
        self._task: asyncio.Task[None] | None = None
        self._reading_paused = self._writing_paused = self._peer_done = self._lost = False
        self._drained: asyncio.Future[None] | None = None
        self._idle_s = self._head_s = 0.0
        self._unsent_bytes = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        frontend, settings = self._frontend, self._frontend.settings
        self._transport = cast(asyncio.Transport, transport)
        if settings.tls:
            keep_bytes_while_paused(transport)
        self._peer = _peer_of(transport, settings)
        self._reader = RequestReader(self._peer, settings.limits.request_header_size)
        frontend.connections.add(self)
        frontend.counters.open_connections = len(frontend.connections)
        if len(frontend.connections) > settings.limits.connections:
            self._refuse(RefusalError(503, "This cache has as many connections as it allows."))
        elif frontend.draining:
            self._close()

    def data_received(self, data: bytes) -> None:
        if self._state is _READING:
            self._idle_s = 0.0
            self._advance(data)
        elif self._upload is not None:
            self._idle_s = 0.0
            self._receive_upload(self._upload, data)
        elif self._state is not _State.CLOSING:
            self._held += data
            self._hold_reading(True)

    def _advance(self, data: bytes) -> None:
        """Answer requests until one needs a task, or none is left."""
        for _ in _REQUESTS_PER_TURN:
            arrived_s = perf_counter()
            try:
                request = self._reader.next_request(data)
            except RefusalError as refusal:
                self._refuse(refusal)
                return
            if request is None:
                if not self._held:
                    if self._reading_paused or self._peer_done or self._frontend.draining:
                        self._await_more()
                    return
                data, self._held = self._held, b""
                continue
            data = b""
            self._head_s = 0.0
            if self._frontend.draining or not self._answer_hit(request, self.send, arrived_s):
                self._begin(request, arrived_s)
                return
            if self._writing_paused:
                self._state = _State.BACKLOGGED
                return
        self._state = _State.BACKLOGGED
        asyncio.get_running_loop().call_soon(self._resume)

    def _await_more(self) -> None:
        if self._peer_done or (self._frontend.draining and not self._reader.partial_bytes):
            self._close()
        else:
            self._hold_reading(False)

    def _resume(self) -> None:
        if self._state is _State.BACKLOGGED and not self._writing_paused:
            self._state = _READING
            if not self._transport.is_closing():
                self._advance(b"")

    def _begin(self, request: Request, arrived_s: float) -> None:
        self._state = _State.ANSWERING
        body = None
        if request.body_bytes != 0:
            body = self._upload = BodyPipe(self._hold_reading)
            self._hold_reading(False)
            self._receive_upload(body, b"")
            if self._upload is not None and self._held:
                held, self._held = self._held, b""
                self._receive_upload(body, held)
            if self._peer_done:
                self._fail_upload(RefusalError(400, "The request's body was cut short."))
        self._task = asyncio.create_task(self._answer(self._writer_for(request, arrived_s), body))

    def _writer_for(self, request: Request, arrived_s: float) -> ResponseWriter:
        return ResponseWriter(
            request, self, self._frontend.name, self._frontend.recorder, arrived_s
        )

    async def _answer(self, writer: ResponseWriter, body: BodyPipe | None) -> None:
        try:
            await self._frontend.answer(writer, body)
        except ClientGoneError:
            pass
        except Exception:
            log.exception("Failed to answer %s %r", writer.request.method, writer.request.url)
            if not writer.status:
                why = CacheStatus(detail=LocalAnswer.FAILED)
                writer.send_text(500, "The cache failed.", why, Result.ERROR)
        finally:
            self._task = None
            writer.record()
        if self._lost:
            self._forget()
        elif not writer.complete and writer.ends_by_closing and writer.status != 101:
            self._reset()
        elif writer.complete and writer.keep_alive:
            self._state = _State.BACKLOGGED
            self._resume()
        else:
            self._close(linger=self._upload is not None or writer.result is Result.REFUSED)

    def _receive_upload(self, upload: BodyPipe, data: bytes) -> None:
        if self._state is _State.TUNNELLING:
            upload.feed(data, False)
            return
        try:
            upload.feed(*self._reader.read_body(data))
        except RefusalError as refusal:
            self._fail_upload(refusal)
        if upload.ended:
            self._upload = None

    def _fail_upload(self, error: Exception) -> None:
        if self._upload is not None:
            self._upload.fail(error)
            self._upload = None
            self._state = _State.CLOSING

    def _hold_reading(self, held: bool) -> None:
        if held != self._reading_paused and not self._transport.is_closing():
            self._reading_paused = held
            (self._transport.pause_reading if held else self._transport.resume_reading)()

    # What a response writer needs.

    def send(self, *pieces: bytes) -> None:
        self._idle_s = 0.0
        self._batch.write(self._transport, pieces)

    async def drain(self) -> None:
        self._batch.flush(self._transport)
        while self._writing_paused and not self._lost:
            self._drained = asyncio.get_running_loop().create_future()
            await self._drained
        if self._transport.is_closing():
            raise ClientGoneError

    def may_continue(self) -> bool:
        answering = self._state is _State.ANSWERING
        return answering and self._upload is None and not self._frontend.draining

    def open_tunnel(self) -> BodyPipe:
        self._state = _State.TUNNELLING
        upload = self._upload = BodyPipe(self._hold_reading)
        self._hold_reading(False)
        upload.feed(self._reader.take_unread() + self._held, self._peer_done or self._lost)
        self._held = b""
        if self._frontend.draining:
            self.begin_drain()
        return upload

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._idle_s = 0.0
        if self._drained is not None and not self._drained.done():
            self._drained.set_result(None)
        if self._state is _State.BACKLOGGED:
            asyncio.get_running_loop().call_soon(self._resume)

    # How it ends.

    def eof_received(self) -> bool:
        """A client that has only stopped sending is still owed its responses."""
        self._peer_done = True
        self._batch.flush(self._transport)
        if self._state is _State.TUNNELLING and self._upload is not None:
            self._upload.feed(b"", True)
        else:
            self._fail_upload(RefusalError(400, "The request's body was cut short."))
        owed = self._task is not None or self._state is _State.BACKLOGGED
        return owed and self._peer.scheme == b"http"

    def connection_lost(self, error: Exception | None) -> None:
        self._lost = True
        self._fail_upload(RefusalError(400, "The request's body was cut short."))
        self._state = _State.CLOSING
        self.resume_writing()
        if self._task is None:
            self._forget()

    def _forget(self) -> None:
        """Not before its task ends, so that the limit on connections bounds upstream work too."""
        self._frontend.connections.discard(self)
        self._frontend.counters.open_connections = len(self._frontend.connections)

    def _refuse(self, refusal: RefusalError) -> None:
        unread = Request("-", b"", b"-", (), {}, self._peer)
        writer = self._writer_for(unread, perf_counter())
        writer.refuse(refusal)
        writer.record()
        self._close(linger=True)

    def _close(self, linger: bool = False) -> None:
        """Closing with bytes unread is a reset, which can cost the client its response."""
        self._state, self._upload, self._idle_s = _State.CLOSING, None, 0.0
        self._batch.flush(self._transport)
        if self._transport.is_closing():
            return
        if (linger or self._held) and not self._peer_done:
            self._hold_reading(False)
            if self._transport.can_write_eof():
                with suppress(OSError):
                    self._transport.write_eof()
        else:
            self._transport.close()

    def _reset(self) -> None:
        """An orderly close would pass a cut body off as whole."""
        self._batch.flush(self._transport)
        if not self._lost:
            reset_on_close(self._transport)
        self._transport.abort()

    def begin_drain(self) -> None:
        """Close now, unless a request is on its way in or its response on its way out."""
        if self._state is _State.TUNNELLING:
            self._fail_upload(ClientGoneError())
            self._close()
        elif self._state is _READING:
            self._await_more()

    def abort(self) -> asyncio.Task[None] | None:
        """Break off whatever is going on, and return the task that is to be waited for."""
        self._reset()
        self._forget()
        if self._task is not None:
            self._task.cancel()
        return self._task

    def tick(self, period_s: float) -> None:
        """Enforce the time limits. Counting ticks spares each request a timer."""
        if self._lost:
            return
        timeouts, idle_s = self._frontend.settings.timeouts, self._idle_s
        self._idle_s += period_s
        unsent_bytes = self._transport.get_write_buffer_size()
        if unsent_bytes != self._unsent_bytes:
            self._unsent_bytes, self._idle_s = unsent_bytes, 0.0
        elif unsent_bytes or self._writing_paused:
            if idle_s >= timeouts.idle:
                self._reset()
        elif self._state is _READING:
            if self._head_s >= timeouts.request_header:
                self._refuse(RefusalError(408, "The request's header took too long."))
            elif self._reader.partial_bytes:
                self._head_s += period_s
            elif idle_s >= timeouts.idle:
                self._close()
        elif self._state is _State.ANSWERING and self._upload is not None:
            if self._upload.full:
                self._idle_s = 0.0
            elif idle_s >= timeouts.idle:
                self._fail_upload(RefusalError(408, "The request's body took too long."))
        elif self._state is _State.CLOSING and self._task is None and idle_s >= _LINGER_S:
            self._stop_lingering(overdue=idle_s >= timeouts.idle + _LINGER_S)

    def _stop_lingering(self, overdue: bool) -> None:
        self._held = b""
        if not self._transport.is_closing():
            self._close()
        elif overdue:
            self._reset()
        else:
            skip_close_notify(self._transport)


def _peer_of(transport: asyncio.BaseTransport, settings: ProxySettings) -> Peer:
    # A connection that was reset as it was accepted has no names.
    remote = (transport.get_extra_info("peername") or ("0.0.0.0",))[0]
    local = Address(*(transport.get_extra_info("sockname") or settings.listen)[:2])
    trusted = False
    if settings.trusted_forwarders:
        address = ip_address(remote)
        if isinstance(address, IPv6Address):
            address = address.ipv4_mapped or address
        trusted = any(address in network for network in settings.trusted_forwarders)
    scheme = b"https" if settings.tls else b"http"
    return Peer(remote, trusted, scheme, str(local).encode(), keyed_fields(settings.trusted_fields))
