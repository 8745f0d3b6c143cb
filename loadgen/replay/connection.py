"""One keep-alive connection that carries a request at a time and checks the body as it arrives.

A general HTTP client costs several times more for each request than a cache's hit does, and so
would measure itself.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import httptools

from loadgen.origin.bodies import SIZE_HEADER, Body
from loadgen.replay.cache_result import VERDICT_HEADERS

_SIZE_HEADER = SIZE_HEADER.lower().encode()
_FRAMING_HEADERS = (b"content-length", b"transfer-encoding")
_KEPT_HEADERS = frozenset((_SIZE_HEADER, *_FRAMING_HEADERS, *VERDICT_HEADERS))


@dataclass(slots=True)
class Exchange:
    due_s: float
    host: str
    target: str
    size_bytes: int
    offsets: range | None = None
    """The range to ask for, if not the whole."""
    sent_s: float = 0.0
    status: int = 0
    headers: dict[bytes, bytes] = field(default_factory=dict)
    received_bytes: int = 0
    expected: Body | None = None
    """Set when the response says that it comes from the test origin."""
    wrong_body: bool = False
    error: str | None = None
    worth_retrying: bool = False


class Connection(asyncio.Protocol):
    def __init__(self, on_done: Callable[["Connection", Exchange], None]) -> None:
        self.usable = True
        self.heard_s = 0.0
        self._on_done = on_done
        self._parser = httptools.HttpResponseParser(self)
        self._exchange: Exchange | None = None
        self._reused = False

    def send(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self.heard_s = exchange.sent_s = time.monotonic()
        part = exchange.offsets
        ranged = f"Range: bytes={part.start}-{part[-1]}\r\n" if part else ""
        self._transport.write(
            f"GET {exchange.target} HTTP/1.1\r\nHost: {exchange.host}\r\n{ranged}"
            f"User-Agent: darecache-load\r\n{SIZE_HEADER}: {exchange.size_bytes}\r\n\r\n".encode()
        )

    def close(self, error: str | None = None) -> None:
        """Hang up. The request under way, if any, fails with `error`, or is forgotten."""
        self.usable = False
        self._transport.abort()
        exchange, self._exchange = self._exchange, None
        if exchange and error:
            exchange.error = error
            self._on_done(self, exchange)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.heard_s = time.monotonic()
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self.close("malformed response")

    def connection_lost(self, exc: Exception | None) -> None:
        self.usable = False
        exchange = self._exchange
        if exchange is None:
            return
        framed = any(name in exchange.headers for name in _FRAMING_HEADERS)
        if exchange.status and not framed and exc is None:
            self.on_message_complete()  # RFC 9112 §6.3: such a body ends with the connection.
        else:
            # RFC 9112 §9.3.1: a server may close an idle connection just as it is reused.
            exchange.worth_retrying = self._reused and self.heard_s == exchange.sent_s
            self.close("cut short" if exchange.status else "connection closed")

    def on_header(self, name: bytes, value: bytes) -> None:
        name = name.lower()
        if name in _KEPT_HEADERS and self._exchange:
            self._exchange.headers[name] = value.strip()

    def on_headers_complete(self) -> None:
        if exchange := self._exchange:
            exchange.status = self._parser.get_status_code()
            if exchange.status == 200:
                exchange.offsets = None
            if exchange.status in (200, 206) and _SIZE_HEADER in exchange.headers:
                exchange.expected = Body(exchange.target)

    def on_body(self, chunk: bytes) -> None:
        if exchange := self._exchange:
            start = exchange.received_bytes + (exchange.offsets.start if exchange.offsets else 0)
            exchange.received_bytes += len(chunk)
            if exchange.expected and chunk != exchange.expected.part(start, start + len(chunk)):
                exchange.wrong_body = True

    def on_message_complete(self) -> None:
        exchange = self._exchange
        if exchange is None:
            self.close()
        elif exchange.status < 200:
            exchange.status = 0
            exchange.headers.clear()
        else:
            if exchange.expected and exchange.offsets:
                exchange.wrong_body |= exchange.received_bytes != len(exchange.offsets)
            elif exchange.expected:
                size = b"%d" % exchange.received_bytes
                exchange.wrong_body |= size != exchange.headers[_SIZE_HEADER]
            self._exchange = None
            self._reused = True
            if not self._parser.should_keep_alive():
                self.close()
            self._on_done(self, exchange)
