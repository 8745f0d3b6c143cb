"""One connection to an upstream, and the response that is arriving on it."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import cast

from proxy.http.messages import Head
from proxy.net.body_pipe import BodyPipe
from proxy.net.buffers import Buffers
from proxy.net.framing import FramingError, ResponseReader
from proxy.net.transports import keep_bytes_while_paused, read_after_error
from proxy.outcomes import LocalAnswer, OriginFault
from proxy.settings import Timeouts

OnInterim = Callable[[Head], None]
_MOST_INTERIM_RESPONSES = 16


class UpstreamError(Exception):
    """The message completes the sentence "The upstream failed: ..."."""

    def __init__(self, fault: OriginFault, cause: str) -> None:
        super().__init__(cause)
        self.fault = fault
        self.detail: OriginFault | LocalAnswer = fault
        """For Cache-Status."""


class UnreachedError(UpstreamError):
    """No connection was made, so nothing was sent."""


class NoCapacityError(UnreachedError):
    """This cache had no connection to spare, which is not the upstream's fault.

    The message is a whole sentence.
    """

    def __init__(self, detail: LocalAnswer, cause: str) -> None:
        super().__init__(OriginFault.CONNECT, cause)
        self.detail = detail


class UnansweredError(UpstreamError):
    """The connection closed before a byte of the response, as an idle one may at any time."""


class UpstreamResponse:
    """Whoever holds one reads its body to the end or closes it."""

    __slots__ = ("_connection", "body", "cost", "head", "length")

    def __init__(
        self, head: Head, length: int | None, body: BodyPipe, connection: "UpstreamConnection"
    ) -> None:
        self.head = head
        self.length = length
        self.body = body
        self.cost = 1.0
        self._connection = connection

    def close(self) -> None:
        if not self.body.ended:
            self._connection.abort()
        self.body.discard()

    def send_into_tunnel(self, source: BodyPipe) -> None:
        self._connection.upload(source, chunked=False)


class UpstreamConnection(asyncio.Protocol):
    def __init__(
        self,
        header_bytes: int,
        buffers: Buffers,
        on_idle: Callable[["UpstreamConnection"], None],
        on_closed: Callable[["UpstreamConnection", UpstreamError | None], None],
    ) -> None:
        """`on_closed` is given the error, if any, that broke off a body."""
        self._loop = asyncio.get_running_loop()
        self._buffers = buffers
        self._is_tls = False
        self._on_idle = on_idle
        self._on_closed = on_closed
        self._reader = ResponseReader(header_bytes)
        self._transport: asyncio.Transport
        self._writable = asyncio.Event()
        self._writable.set()
        self._method = ""
        self._on_interim: OnInterim | None = None
        self._interim_responses = 0
        self._answer: asyncio.Future[UpstreamResponse] | None = None
        self._response_begun = False
        self._body: BodyPipe | None = None
        self._uploader: asyncio.Task[None] | None = None
        self._is_tunnel = False
        self._open = True
        self.idle_s = 0.0
        self.opened_s = monotonic()
        self.address = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.address = (transport.get_extra_info("peername") or ("",))[0]
        self._is_tls = transport.get_extra_info("sslcontext") is not None
        if self._is_tls:
            keep_bytes_while_paused(transport)

    def send(
        self, head: bytes, method: str, on_interim: OnInterim | None
    ) -> asyncio.Future[UpstreamResponse]:
        answer = self._answer = self._loop.create_future()
        self._method, self._on_interim, self._interim_responses = method, on_interim, 0
        self._response_begun = False
        self.idle_s = 0.0
        if self._open and not self._transport.is_closing():
            self._transport.write(head)
        else:
            self.connection_lost(None)
        return answer

    def upload(self, source: BodyPipe, chunked: bool) -> None:
        if self._open:
            self._uploader = asyncio.create_task(self._upload(source, chunked))

    async def _upload(self, source: BodyPipe, chunked: bool) -> None:
        try:
            while chunk := await source.read():
                if self._transport.is_closing():
                    return
                self.idle_s = 0.0
                self._transport.write(b"%x\r\n%b\r\n" % (len(chunk), chunk) if chunked else chunk)
                await self._writable.wait()
        except Exception as error:
            # The client's fault, and the request's handler is the one to hear of it.
            self._close(error)
            return
        if self._is_tunnel:
            self._transport.close()
        elif chunked and not self._transport.is_closing():
            self._transport.write(b"0\r\n\r\n")
        self._uploader = None

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def data_received(self, data: bytes) -> None:
        self.idle_s = 0.0
        try:
            if self._body is not None:
                self._receive_body(self._body, data)
            elif self._answer is not None and not self._answer.done():
                self._response_begun = True
                self._receive_head(self._answer, data)
            else:
                self.abort()
        except FramingError as error:
            self._close(UpstreamError(OriginFault.PROTOCOL, str(error)))

    def _receive_head(self, answer: asyncio.Future[UpstreamResponse], data: bytes) -> None:
        while parsed := self._reader.read_head(data, self._method):
            head, data = parsed
            if head.status >= 200 or head.status == 101:
                self._is_tunnel = head.status == 101
                body = self._body = BodyPipe(self._hold, self._buffers)
                self._answer = self._on_interim = None
                answer.set_result(UpstreamResponse(head, self._reader.length, body, self))
                self._receive_body(body, data)
                return
            self._interim_responses += 1
            if self._interim_responses > _MOST_INTERIM_RESPONSES:
                raise FramingError("it sends interim responses without end")
            if self._on_interim is not None:
                self._on_interim(head)

    def _receive_body(self, body: BodyPipe, data: bytes) -> None:
        body.feed(*self._reader.read_body(data))
        if body.ended:
            self._body = None
            if self._reader.reusable and self._uploader is None:
                self._on_idle(self)
            else:
                self.abort()

    def _hold(self, held: bool) -> None:
        if self._open and not self._transport.is_closing():
            (self._transport.pause_reading if held else self._transport.resume_reading)()

    def connection_lost(self, error: Exception | None) -> None:
        # An origin may refuse an upload and close. The next write fails before that has been read.
        if (
            error
            and self._open
            and not self._is_tls
            and (data := read_after_error(self._transport))
        ):
            self.data_received(data)
        if self._body is not None and self._reader.ends_with_connection and error is None:
            self._body.feed(b"", True)
            self._body = None
        if self._body is not None:
            self._close(UpstreamError(OriginFault.TRUNCATED, "it cut its response short"))
        else:
            kind = UpstreamError if self._response_begun else UnansweredError
            self._close(kind(OriginFault.PROTOCOL, "it closed the connection without a response"))

    def tick(self, period_s: float, timeouts: Timeouts) -> None:
        """Count time in which the upstream, and not a slow client, is what holds things up."""
        waits_for_client = self._uploader is not None and self._writable.is_set()
        if (self._body is not None and self._body.full) or (
            waits_for_client and not self._is_tunnel
        ):
            return
        limit_s = timeouts.tunnel if self._is_tunnel else timeouts.upstream
        if self.idle_s >= limit_s:
            self._close(UpstreamError(OriginFault.TIMEOUT, f"it was silent for {limit_s:g} s"))
        self.idle_s += period_s

    def abort(self) -> None:
        self._close(ConnectionAbortedError())

    def _close(self, error: Exception) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_exception(error)
        body = self._body
        if body is not None:
            body.fail(error)
        if self._uploader is not None:
            self._uploader.cancel()
        self._answer = self._body = self._uploader = self._on_interim = None
        if self._open:
            self._open = False
            self._transport.abort()
            broke_body = body is not None and not self._is_tunnel
            self._on_closed(
                self, error if broke_body and isinstance(error, UpstreamError) else None
            )
