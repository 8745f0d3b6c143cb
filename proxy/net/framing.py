"""HTTP/1.1 framing. No other module touches aiohttp's internals.

aiohttp's parsers check a head and split it into fields, without I/O. They are never shown a body.
Where that ends, and whether the connection goes on, is read from the fields here and nowhere else,
so there is no second opinion to differ from.
"""

import asyncio
import re

from aiohttp.base_protocol import BaseProtocol
from aiohttp.http import HttpProcessingError, HttpRequestParser, HttpResponseParser
from aiohttp.http import HttpVersion10 as HTTP_10
from aiohttp.http import HttpVersion11 as HTTP_11
from aiohttp.http_exceptions import LineTooLong
from aiohttp.http_parser import RawRequestMessage
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader

from proxy.http.forwarding import is_believed
from proxy.http.messages import (
    Head,
    Headers,
    Peer,
    RefusalError,
    Request,
    has_body,
    headers_by_name,
    tokens,
    without,
)
from proxy.http.urls import SCHEMES, site_of, split_url
from proxy.net.chunks import ChunkDecoder, ChunkError
from proxy.net.common_request import recognise
from proxy.net.common_response import recognise_response

MOST_FIELDS = 256
_NO_LIMIT = 2**30
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_SLASH = ord("/")
_START_OF_HEAD = re.compile(rb"[A-Z]|\Z")
_LONE_LF = re.compile(rb"(?<!\r)\n")
# No lower case: an origin that took `head` for HEAD would frame its response otherwise.
_REQUEST_LINE = re.compile(rb"([A-Z][A-Z0-9_.-]*) ([!-~\x80-\xff]+) HTTP/")
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_SHAPE_THE_REQUEST = frozenset(
    {b"connection", b"content-length", b"transfer-encoding", b"upgrade", b"x-forwarded-proto"}
)
_MOST_LENGTH_DIGITS = 18
_PLAIN_CODING = re.compile(rb"(?!.*(?:chunked|gzip|deflate|compress|zstd)|br\Z)[a-z0-9_.-]+")
"""A coding that says nothing known about the bytes. Its body runs until the connection closes."""
_CONTROLS = bytes([*range(0x20), 0x7F]).translate(None, b"\t\r\n")


class FramingError(Exception):
    """An upstream's response is not HTTP, or its end is in doubt."""


class _NoFlowControl(BaseProtocol):
    """The parsers see no body, so they have nothing to pause."""

    def pause_reading(self) -> None:
        pass

    def resume_reading(self, resume_parser: bool = True) -> None:
        pass


class RequestReader:
    """Decides where each request on a connection ends.

    The parser is given one head at a time, so that it never holds bytes of the next request.
    """

    def __init__(self, peer: Peer, limit_bytes: int) -> None:
        self._peer = peer
        self._limit = limit_bytes
        self._parser = self._new_parser()
        self.unread = b""
        """What has come behind the latest head, or the start of the next."""
        self._remaining = 0
        self._chunked: tuple[ChunkDecoder, Request] | None = None
        self.partial_bytes = 0
        """How much has come of a head that is not yet whole."""

    def reconfigure(self, peer: Peer, limit_bytes: int) -> None:
        self._peer, self._limit = peer, limit_bytes
        self._parser = self._new_parser()

    def _new_parser(self) -> HttpRequestParser:
        loop = asyncio.get_running_loop()
        return HttpRequestParser(
            _NoFlowControl(loop),
            loop,
            _NO_LIMIT,
            max_line_size=self._limit,
            max_field_size=self._limit,
            max_headers=MOST_FIELDS,
            auto_decompress=False,
        )

    def next_request(self, data: bytes) -> Request | None:
        """Call again with no data for a pipelined request, once this one's body has been read."""
        if self.unread:
            data = self.unread + data
        elif not data:
            return None
        elif len(data) <= self._limit and (request := recognise(data, self._peer)):
            return request
        # RFC 9112 §2.2: some clients send an empty line after a body.
        data = data.lstrip(b"\r\n")
        end = data.find(b"\r\n\r\n", 0, self._limit) + 4
        if end < 4:
            self._keep_partial(data)
            return None
        raw, self.unread, self.partial_bytes = data[:end], data[end:], 0
        line = _REQUEST_LINE.match(raw)
        if not line:
            raise RefusalError(400, "The request's first line is not well-formed HTTP/1.1.")
        method, target = line[1].decode(), line[2]
        try:
            ((message, payload),) = self._parser.feed_data(raw)[0]
        except (HttpProcessingError, ValueError):
            message, payload = self._parse_unusual(line, raw)
        fields, peer = message.raw_headers, self._peer
        headers = headers_by_name(fields)
        site = site_of(peer.scheme, headers.get(b"host", peer.local_authority))
        request = Request(method, site, target, fields, headers, peer, True, True)
        if (
            message.version is not HTTP_11
            or target[0] != _SLASH
            or not _SHAPE_THE_REQUEST.isdisjoint(headers)
        ):
            _read_target(request)
            _read_framing(request, message)
            self._remaining, self._chunked = request.body_bytes or 0, None
            if request.body_bytes is None:
                self._chunked = ChunkDecoder(self._limit, lenient=False), request
            if payload is not EMPTY_PAYLOAD or b"upgrade" in headers:
                self._parser = self._new_parser()
        return request

    def _keep_partial(self, data: bytes) -> None:
        """What can never become a head is refused now, and not when its time is up."""
        if len(data) >= self._limit:
            raise self._too_large()
        if not _START_OF_HEAD.match(data) or _LONE_LF.search(data, self.partial_bytes):
            raise RefusalError(400, "The request is not well-formed HTTP/1.1.")
        self.unread, self.partial_bytes = data, len(data)

    def _parse_unusual(
        self, line: re.Match[bytes], raw: bytes
    ) -> tuple[RawRequestMessage, StreamReader]:
        """The compiled parser knows a fixed list of methods, and only ASCII in a target.

        Neither bears on a request's framing, so it is shown stand-ins for them.
        """
        method, target = line.groups()
        stand_in = method if method in (b"CONNECT", b"OPTIONS") else b"POST"
        shown = b"%b %b%b" % (stand_in, _NOT_ASCII.sub(b"x", target), raw[line.end(2) :])
        self._parser = self._new_parser()
        try:
            ((message, payload),) = self._parser.feed_data(shown)[0]
        except HttpProcessingError as error:
            raise self._refusal(error) from None
        except ValueError:
            raise RefusalError(400, "The request is not well-formed HTTP/1.1.") from None
        return message, payload

    def read_body(self, data: bytes) -> tuple[bytes, bool]:
        """More of the latest request's body, and whether that was the last."""
        data = self.take_unread() + data
        if self._chunked is None:
            data, self.unread = data[: self._remaining], data[self._remaining :]
            self._remaining -= len(data)
            return data, not self._remaining
        decoder, request = self._chunked
        try:
            body, behind = decoder.feed(data)
        except ChunkError as error:
            raise RefusalError(400, f"The request's body is malformed: {error}.") from None
        # No real client pipelines behind chunks, and that is how a request is smuggled.
        if behind:
            request.keep_alive = False
        return body, behind is not None

    def take_unread(self) -> bytes:
        """Whatever has come behind the latest head."""
        data, self.unread = self.unread, b""
        return data

    def _too_large(self) -> RefusalError:
        return RefusalError(
            431, f"The request's header is over {self._limit} bytes or {MOST_FIELDS} fields."
        )

    def _refusal(self, error: HttpProcessingError) -> RefusalError:
        if isinstance(error, LineTooLong) or "Too many headers" in error.message:
            return self._too_large()
        cause = error.message.partition("\n")[0].rstrip(":.")[:100]
        return RefusalError(400, f"The request is not well-formed HTTP/1.1: {cause}.")


def _read_target(request: Request) -> None:
    """RFC 9112 §3.2. An absolute target names a host to route by, never a place to connect to."""
    if request.method == "CONNECT":
        raise RefusalError(405, "This is a reverse proxy, and opens no tunnel with CONNECT.")
    peer = request.peer
    authority = request.headers.get(b"host", peer.local_authority)
    if parts := split_url(request.target):
        _, authority, request.target = parts
    elif not request.target.startswith(b"/") and request.target != b"*":
        raise RefusalError(400, "The request's target is not a path or an HTTP URL.")
    claimed = tokens(request.headers.get(b"x-forwarded-proto", b"")) if peer.trusted else []
    scheme = claimed[-1] if claimed and claimed[-1] in SCHEMES else peer.scheme
    request.site = site_of(scheme, authority)


def _read_framing(request: Request, message: RawRequestMessage) -> None:
    headers = request.headers
    if message.version not in (HTTP_10, HTTP_11):
        raise RefusalError(505, "Only HTTP/1.0 and HTTP/1.1 are spoken here.")
    request.is_http11 = message.version == HTTP_11
    stated, coding = headers.get(b"content-length"), headers.get(b"transfer-encoding")
    if coding is None:
        request.body_bytes = 0 if stated is None else _length(stated)
        is_clear = request.body_bytes is not None
    else:
        request.body_bytes = None
        is_clear = coding.lower() == b"chunked" and request.is_http11 and stated is None
    if not is_clear:
        raise RefusalError(400, "The end of the request's body is ambiguous.")
    options = tokens(headers.get(b"connection", b""))
    request.wants_websocket = (
        b"upgrade" in options
        and headers.get(b"upgrade", b"").lower() == b"websocket"
        and (request.method, request.body_bytes, request.is_http11) == ("GET", 0, True)
    )
    # If the origin declines a WebSocket, frames sent early must not be taken for a request.
    request.keep_alive = _persists(options, request.is_http11) and not request.wants_websocket
    # Dropped here and not on forwarding, so that Vary selects by what the origin will see.
    # A forwarder may pass on its client's Connection, which must not erase the forwarder's word.
    if hop_only := {
        name for name in headers.keys() & options if not is_believed(name, request.peer)
    }:
        request.fields = without(request.fields, hop_only)
        request.headers = headers_by_name(request.fields)


def _length(stated: bytes) -> int | None:
    """None unless it is one number (RFC 9110 §8.6)."""
    digits = stated.lstrip(b"0")
    return int(digits or b"0") if stated.isdigit() and len(digits) <= _MOST_LENGTH_DIGITS else None


def _persists(connection_options: list[bytes], is_http11: bool) -> bool:
    """RFC 9112 §9.3."""
    return b"close" not in connection_options and (is_http11 or b"keep-alive" in connection_options)


class ResponseReader:
    """Reads the responses on one upstream connection, one at a time."""

    def __init__(self, limit_bytes: int) -> None:
        self._loop = asyncio.get_running_loop()
        self._limit = limit_bytes
        self._heads = self._new_parser()
        self._partial = b""
        self._chunked: ChunkDecoder | None = None
        self._remaining: int | None = None
        self.length: int | None = None
        """What the latest head gave as Content-Length."""
        self.reusable = False

    def _new_parser(self) -> HttpResponseParser:
        return HttpResponseParser(
            _NoFlowControl(self._loop),
            self._loop,
            _NO_LIMIT,
            max_line_size=self._limit,
            max_field_size=self._limit,
            max_headers=4 * MOST_FIELDS,
            response_with_body=False,
            auto_decompress=False,
        )

    def read_head(self, data: bytes, method: str) -> tuple[Head, bytes] | None:
        """The next head and the bytes after it. It is parsed alone, lest those spoil it."""
        if not self._partial and (common := recognise_response(data, self._limit)):
            self._choose_framing(common[0].status, common[0].headers, method, True)
            return common
        # Some origins send an empty line after a body.
        data = (self._partial + data).lstrip(b"\r\n")
        if not b"HTTP/".startswith(data[:5]):
            raise FramingError("it does not speak HTTP")
        end = _END_OF_HEAD.search(data, max(len(self._partial) - 2, 0), self._limit)
        if not end:
            if len(data) >= self._limit:
                raise FramingError(f"its header is over {self._limit} bytes")
            self._partial = data
            return None
        self._partial = b""
        raw = data[: end.end()]
        try:
            ((message, _),) = self._heads.feed_data(raw)[0]
        except (HttpProcessingError, ValueError):
            raise FramingError("its header is malformed") from None
        # The lenient parser lets by a lone CR, a form feed, and a space after the very names that
        # frame a message. A client might read any of them otherwise than we do.
        if (
            message.code < 100
            or message.version not in (HTTP_10, HTTP_11)
            or len(raw.translate(None, _CONTROLS)) != len(raw)
            or raw.count(b"\r") != raw.count(b"\r\n")
            or any(name != name.strip() for name, _ in message.raw_headers)
        ):
            raise FramingError("its header is malformed")
        reason = message.reason.encode("utf-8", "surrogateescape")
        head = Head.of(message.code, reason, message.raw_headers)
        self._choose_framing(head.status, head.headers, method, message.version == HTTP_11)
        if head.status < 200 or message.should_close or b"upgrade" in head.headers:
            self._heads = self._new_parser()
        return head, data[end.end() :]

    def _choose_framing(self, status: int, headers: Headers, method: str, is_http11: bool) -> None:
        """RFC 9112 §6.3."""
        stated, coding = headers.get(b"content-length"), headers.get(b"transfer-encoding")
        self._remaining = self.length = None if stated is None else _length(stated)
        if stated is not None and (coding is not None or self.length is None):
            raise FramingError("the end of its body is ambiguous")
        self._chunked = None
        # §6.1: HTTP/1.0 has no transfer codings, so some hop has not understood this one.
        self.reusable = _persists(tokens(headers.get(b"connection", b"")), is_http11) and (
            is_http11 or coding is None
        )
        if status < 200:
            self._remaining = self.length = None
        elif not has_body(method, status):
            self._remaining = 0
            # An origin that announces a body here may go on to send it.
            self.reusable &= method == "HEAD" or not (self.length or coding)
        elif coding is not None:
            codings = tokens(coding)
            if codings == [b"chunked"]:
                self._chunked = ChunkDecoder(self._limit, lenient=True)
            elif len(codings) != 1 or not _PLAIN_CODING.fullmatch(codings[0]):
                raise FramingError("it uses a transfer coding that was not offered")

    @property
    def ends_with_connection(self) -> bool:
        return self._remaining is None and self._chunked is None

    def read_body(self, data: bytes) -> tuple[bytes, bool]:
        """More of the body, and whether that was the last. Stray bytes end the connection."""
        if self._remaining is not None:
            if len(data) > self._remaining:
                data, self.reusable = data[: self._remaining], False
            self._remaining -= len(data)
            return data, not self._remaining
        if self._chunked is None:
            return data, False
        try:
            body, behind = self._chunked.feed(data)
        except ChunkError as error:
            raise FramingError(f"its body is malformed: {error}") from None
        if behind:
            self.reusable = False
        return body, behind is not None
