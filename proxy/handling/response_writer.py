"""The response to one request, as it is written to the client."""

from http import HTTPStatus
from time import perf_counter, time
from typing import Protocol

from proxy.http.cache_status import CacheStatus
from proxy.http.dates import format_date
from proxy.http.messages import Head, RefusalError, Request, field_lines, has_body, without
from proxy.net.body_pipe import BodyPipe
from proxy.outcomes import LocalAnswer, Result
from proxy.telemetry.recorder import Recorder

_NOT_IN_INTERIM = frozenset({b"connection", b"keep-alive", b"content-length", b"transfer-encoding"})


class ClientGoneError(Exception):
    """The client closed the connection, or was too slow."""


class Client(Protocol):
    def send(self, *pieces: bytes | memoryview) -> None:
        """Does nothing once the client has gone."""

    async def drain(self) -> None:
        """Wait until more may be sent. Raises `ClientGoneError`."""

    def piece_bytes(self) -> int:
        """How much of a body to send at a time. It is less while memory is short."""

    def keep(self, body: object, size_bytes: int) -> None:
        """Count a body that stays in memory until this response has been sent."""

    def may_continue(self) -> bool:
        """Whether the connection could take another request after this one."""

    def open_tunnel(self) -> BodyPipe: ...


class ResponseWriter:
    __slots__ = (
        "_arrived_s",
        "_chunked",
        "_latency_s",
        "_name",
        "_recorder",
        "_sent_ahead",
        "_stored_bytes",
        "body_bytes",
        "client",
        "complete",
        "ends_by_closing",
        "keep_alive",
        "request",
        "result",
        "status",
    )

    def __init__(
        self, request: Request, client: Client, name: bytes, recorder: Recorder, arrived_s: float
    ) -> None:
        self.request = request
        self.client = client
        self._name = name
        self._recorder = recorder
        self._arrived_s = arrived_s
        self._chunked = self._sent_ahead = False
        self.status = 0
        """0 until the head has been sent."""
        self.result = Result.ERROR
        self.body_bytes = self._stored_bytes = 0
        self.keep_alive = self.ends_by_closing = self.complete = False

    def interim(self, head: Head) -> None:
        if self.request.is_http11 and not self.status:
            lines = field_lines(without(head.fields, _NOT_IN_INTERIM))
            rendered = b"HTTP/1.1 %d %b\r\n%b\r\n" % (head.status, head.reason, lines)
            self.client.send(rendered[self._sent_ahead :])
            self._sent_ahead = False

    def send_first_byte(self) -> None:
        """Every response begins alike, so this much can be sent to see if the client is there."""
        if not (self.status or self._sent_ahead):
            self._sent_ahead = True
            self.client.send(b"H")

    def start(
        self,
        status: int,
        rendered_head: bytes,
        cache_status: CacheStatus,
        result: Result,
        body: bytes | None = None,
        *,
        sized: bool = True,
        age_s: float | None = None,
    ) -> bool:
        """Send the head, and `body` if that is all of it. True if a body is still to be written."""
        request = self.request
        self.status, self.result = status, result
        sends_body = has_body(request.method, status)
        framing = b""
        if sends_body and not sized:
            self._chunked = request.is_http11 and status != 101
            self.ends_by_closing = not self._chunked
            framing = b"Transfer-Encoding: chunked\r\n" if self._chunked else b""
        self.keep_alive = (
            request.keep_alive and not self.ends_by_closing and self.client.may_continue()
        )
        if not self.keep_alive and status != 101:
            framing += b"Connection: close\r\n"
        elif not request.is_http11:
            framing += b"Connection: keep-alive\r\n"
        age = b"" if age_s is None else b"Age: %d\r\n" % age_s
        head = b"%b%b\r\n%b%b\r\n" % (rendered_head, cache_status.member(self._name), age, framing)
        if self._sent_ahead:
            head = head[1:]
        if sends_body and body:
            self.client.send(head, body)
            self.body_bytes = len(body)
        else:
            self.client.send(head)
        self._latency_s = perf_counter() - self._arrived_s
        if result is not Result.PARTIAL:
            self._recorder.totals[result].latency_s.observe(self._latency_s)
        self.complete = not sends_body or body is not None
        return not self.complete

    async def write(self, chunk: bytes | memoryview) -> None:
        await self.client.drain()
        if self._chunked:
            self.client.send(b"".join((b"%x\r\n" % len(chunk), chunk, b"\r\n")))
        else:
            self.client.send(chunk)
        self.body_bytes += len(chunk)

    def end(self) -> None:
        """Say that the body is whole. Without this the connection is broken off."""
        if self._chunked:
            self.client.send(b"0\r\n\r\n")
        self.complete = True

    def settle(self, result: Result, stored_bytes: int) -> None:
        """Count a response that was started as partial, now that its sources are known."""
        self.result = result
        self._stored_bytes = min(stored_bytes, self.body_bytes)
        self._recorder.totals[result].latency_s.observe(self._latency_s)

    def send_text(self, status: int, text: str, cache_status: CacheStatus, result: Result) -> None:
        """A response of this cache's own making."""
        body = text.encode("ascii", "backslashreplace") + b"\n"
        fields = [
            (b"Date", format_date(int(time()))),
            (b"Content-Type", b"text/plain; charset=utf-8"),
            (b"X-Content-Type-Options", b"nosniff"),
            (b"Cache-Control", b"no-store"),
        ]
        head = Head.of(status, HTTPStatus(status).phrase.encode(), fields)
        self.start(status, head.render(len(body)), cache_status, result, body)

    def refuse(self, refusal: RefusalError) -> None:
        why = CacheStatus(detail=LocalAnswer.REFUSED)
        self.send_text(refusal.status, str(refusal), why, Result.REFUSED)

    def record(self) -> None:
        if self.status:
            recorder = self._recorder
            if self.result is Result.PARTIAL:
                recorder.totals[Result.HIT].body_bytes += self._stored_bytes
                recorder.totals[Result.MISS].body_bytes += self.body_bytes - self._stored_bytes
            else:
                recorder.totals[self.result].body_bytes += self.body_bytes
            recorder.log(self.request, self.status, self.body_bytes, self.result, self._arrived_s)
