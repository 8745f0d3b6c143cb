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
from contextlib import suppress
from enum import Enum, auto
from time import perf_counter
from typing import cast

from proxy.client.backlog import Backlog
from proxy.client.frontend import Frontend
from proxy.handling.response_writer import ClientGoneError, ResponseWriter
from proxy.http.cache_status import CacheStatus
from proxy.http.messages import Peer, RefusalError, Request
from proxy.net.body_pipe import BodyPipe
from proxy.net.buffers import SMALL_PIECE_BYTES
from proxy.net.framing import RequestReader
from proxy.net.open_files import MOST_LINGERING_REFUSALS
from proxy.net.transports import (
    keep_bytes_while_paused,
    reset_on_close,
    skip_close_notify,
    was_reset,
)
from proxy.outcomes import LocalAnswer, Result

log = logging.getLogger("darecache.proxy")

_REQUESTS_PER_TURN = 32
_LINGER_S = 2.0
_GRACE_S = 1.0
"""A request whose client leaves at once, as a beacon's does, gets this long to reach the origin."""
_SILENCE_AFTER_EOF_S = 3.0
_PROGRESS_CHECKS_PER_TIMEOUT = 8
_TLS_RECORD_BYTES = 16 * 1024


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
        self._loop = asyncio.get_running_loop()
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
        self._answering: tuple[ResponseWriter, BodyPipe | None] | None = None
        self._reading_paused = self._writing_paused = self._peer_done = self._lost = False
        self._drained: asyncio.Future[None] | None = None
        self._idle_s = self._head_s = 0.0
        self._backlog: Backlog
        self._last_piece_bytes = 0
        self._body_bytes_at_eof: int | None = None
        """How far the current response had got, if the client stopped sending in its midst."""
        self._is_tls = frontend.settings.tls is not None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        frontend, settings = self._frontend, self._frontend.settings
        self._transport = cast(asyncio.Transport, transport)
        if settings.tls:
            keep_bytes_while_paused(transport)
        self._peer = frontend.peer_of(transport)
        self._reader = RequestReader(self._peer, settings.limits.request_header_size)
        self._backlog = Backlog(self._transport, frontend.buffers, self._is_tls)
        # So that `pause_writing` tells of any backlog, and `resume_writing` of its end.
        self._transport.set_write_buffer_limits(high=1, low=0)
        frontend.connections.add(self)
        frontend.counters.open_connections = len(frontend.connections)
        if (excess := len(frontend.connections) - frontend.files.clients) > 0:
            refusal = RefusalError(503, "This cache has as many connections as it allows.")
            self._refuse(refusal, linger=excess <= MOST_LINGERING_REFUSALS)
        elif frontend.draining:
            self._close()

    def apply_settings(self) -> None:
        frontend = self._frontend
        self._answer_hit = frontend.hits.answer
        if not self._transport.is_closing():
            self._peer = frontend.peer_of(self._transport)
            self._reader.reconfigure(self._peer, frontend.settings.limits.request_header_size)

    def data_received(self, data: bytes) -> None:
        if self._state is _READING:
            self._idle_s = 0.0
            self._advance(data)
        elif self._upload is not None:
            self._idle_s = 0.0
            self._receive_upload(self._upload, data)
        elif self._state is not _State.CLOSING:
            self._held += data
            # Reading on for a little is the only way to learn that the client has left.
            self._hold_reading(len(self._held) > SMALL_PIECE_BYTES)
            self._settle_charge()

    def _advance(self, data: bytes) -> None:
        """Answer requests until one needs a task, or none is left."""
        reader, frontend, answered = self._reader, self._frontend, 0
        while answered < _REQUESTS_PER_TURN:
            arrived_s = perf_counter()
            try:
                request = reader.next_request(data)
            except RefusalError as refusal:
                self._refuse(refusal)
                return
            if request is not None:
                self._head_s = 0.0
                if frontend.draining or not self._answer_hit(request, self, arrived_s):
                    self._begin(request, arrived_s)
                    return
                if self._writing_paused:
                    self._state = _State.BACKLOGGED
                    return
                if reader.unread:
                    data, answered = b"", answered + 1
                    continue
            if not self._held:
                if self._reading_paused or self._peer_done or frontend.draining:
                    self._await_more()
                return
            data, self._held = self._held, b""
        self._state = _State.BACKLOGGED
        self._loop.call_soon(self._resume)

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
                self._settle_charge()

    def _begin(self, request: Request, arrived_s: float) -> None:
        self._state = _State.ANSWERING
        body = None
        if request.body_bytes != 0:
            body = self._upload = BodyPipe(self._hold_reading, self._frontend.buffers)
            body.read_ahead()
            self._hold_reading(False)
            self._receive_upload(body, b"")
            if self._upload is not None and self._held:
                held, self._held = self._held, b""
                self._receive_upload(body, held)
            if self._peer_done:
                self._fail_upload(RefusalError(400, "The request's body was cut short."))
        self._answering = self._writer_for(request, arrived_s), body
        self._task = self._loop.create_task(self._answer(*self._answering))
        self._settle_charge()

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
            self._task = self._answering = self._body_bytes_at_eof = None
            if body is not None:
                body.discard()
            self._backlog.let_go()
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
        self._frontend.buffers.note_progress(self)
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

    # Its part of the budget for buffers.

    def _settle_charge(self) -> None:
        held_bytes = 0
        if not self._lost:
            held_bytes = len(self._held) + len(self._reader.unread)
            if self._writing_paused:
                held_bytes += self._backlog.bytes_in_transport(self._last_piece_bytes)
        self._backlog.set_charge(self, held_bytes)

    def shed(self) -> bool:
        upload = self._upload or (self._answering and self._answering[1])
        if not (self._backlog.charged_bytes or (upload and upload.size_bytes)):
            return False
        self.abort()
        self._backlog.let_go()
        if upload:
            upload.discard()
        return True

    # What a response writer needs.

    def send(self, *pieces: bytes | memoryview) -> None:
        self._idle_s = 0.0
        self._last_piece_bytes = size_bytes = len(pieces[-1])
        if self._is_tls and size_bytes <= _TLS_RECORD_BYTES:
            # Each piece would be encrypted as a record of its own.
            pieces = (b"".join(pieces),)
        self._batch.write(self._transport, pieces)

    def piece_bytes(self) -> int:
        return self._backlog.piece_bytes()

    def keep(self, body: object, size_bytes: int) -> None:
        self._backlog.keep(body, size_bytes)

    async def drain(self) -> None:
        self._batch.flush(self._transport)
        while self._writing_paused and not self._lost:
            self._drained = self._loop.create_future()
            await self._drained
        if self._transport.is_closing():
            raise ClientGoneError

    def may_continue(self) -> bool:
        answering = self._state is _State.ANSWERING
        return answering and self._upload is None and not self._frontend.draining

    def open_tunnel(self) -> BodyPipe:
        self._state = _State.TUNNELLING
        upload = self._upload = BodyPipe(self._hold_reading, self._frontend.buffers)
        self._hold_reading(False)
        upload.feed(self._reader.take_unread() + self._held, self._peer_done or self._lost)
        self._held = b""
        self._settle_charge()
        if self._frontend.draining:
            self.begin_drain()
        return upload

    def pause_writing(self) -> None:
        self._writing_paused = True
        self._settle_charge()

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._idle_s = 0.0
        self._settle_charge()
        if self._drained is not None and not self._drained.done():
            self._drained.set_result(None)
        if self._state is _State.BACKLOGGED:
            self._loop.call_soon(self._resume)

    # How it ends.

    def eof_received(self) -> bool:
        """A client that has only stopped sending is still owed its responses."""
        self._peer_done, self._idle_s = True, 0.0
        if self._answering is not None and (writer := self._answering[0]).status:
            self._body_bytes_at_eof = writer.body_bytes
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
        self._frontend.buffers.forget(self)
        self._frontend.connections.discard(self)
        self._frontend.counters.open_connections = len(self._frontend.connections)

    def _refuse(self, refusal: RefusalError, linger: bool = True) -> None:
        unread = Request("-", b"", b"-", (), {}, self._peer)
        writer = self._writer_for(unread, perf_counter())
        writer.refuse(refusal)
        writer.record()
        self._close(linger)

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
        self._lost = True
        self._settle_charge()
        self._forget()
        if self._task is not None:
            self._task.cancel()
        return self._task

    def tick(self, period_s: float) -> None:
        """Enforce the time limits. Counting ticks spares each request a timer."""
        timeouts, idle_s = self._frontend.settings.timeouts, self._idle_s
        self._idle_s += period_s
        if self._answering is not None and self._has_left(self._answering[0], idle_s):
            self.abort()
        if self._lost:
            return
        check_every_s = timeouts.idle / _PROGRESS_CHECKS_PER_TIMEOUT
        if self._has_taken_more(idle_s // check_every_s != self._idle_s // check_every_s):
            self._idle_s = 0.0
        elif self._backlog.unsent_bytes or self._writing_paused:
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

    def _has_taken_more(self, asks_kernel: bool) -> bool:
        has_moved = self._backlog.has_moved(asks_kernel)
        if has_moved and self._backlog.charged_bytes:
            self._frontend.buffers.note_progress(self)
        return has_moved

    def _has_left(self, writer: ResponseWriter, idle_s: float) -> bool:
        """Whether the origin is being kept busy for nobody.

        A client that has closed looks just like one that has only stopped sending, until it is
        sent something and resets the connection.
        """
        if idle_s < _GRACE_S or not (self._lost or self._peer_done) or self._writing_paused:
            return False
        if self._lost or was_reset(self._transport):
            return True
        if not writer.status:
            writer.send_first_byte()
            return False
        return writer.body_bytes == self._body_bytes_at_eof and idle_s >= _SILENCE_AFTER_EOF_S

    def _stop_lingering(self, overdue: bool) -> None:
        self._held = b""
        if not self._transport.is_closing():
            self._close()
        elif overdue:
            self._reset()
        else:
            skip_close_notify(self._transport)
