"""Byte ranges of a complete response (RFC 9110 §14)."""

import re
import secrets
from collections.abc import Sequence

from proxy.http.dates import parse_date
from proxy.http.messages import Head, Headers, Request, tokens, without

RANGE_FIELDS = frozenset({b"range", b"if-range"})
DESCRIBE_THE_EXTENT = frozenset({b"content-range", b"content-md5", b"content-digest"})
Piece = bytes | range
"""Part of a response's body: these very bytes, or these offsets of the stored body."""

_MOST_RANGES = 32
_SPEC = re.compile(rb"(\d{0,30})-(\d{0,30})")


def requested_ranges(request_headers: Headers, head: Head, size: int) -> list[range] | None:
    """The satisfiable ranges, of which there may be none. None means the whole is to be sent."""
    unit, _, specs = request_headers.get(b"range", b"").partition(b"=")
    if (
        unit.lower() != b"bytes"
        or head.status != 200
        or not size
        or not _if_range_holds(request_headers, head)
    ):
        return None
    members = tokens(specs)
    if not 0 < len(members) <= _MOST_RANGES:
        return None
    spans = []
    for member in members:
        match = _SPEC.fullmatch(member)
        if not match or member == b"-":
            return None
        first, last = match.groups()
        if not first:
            spans.append(range(max(size - int(last), 0), size))
        elif last and int(last) < int(first):
            return None
        else:
            spans.append(range(int(first), min(int(last) + 1, size) if last else size))
    if len(spans) == 1:
        return spans if spans[0] else []
    spans = [span for span in spans if span]
    # Overlapping ranges could make a small object into a huge response.
    return spans if sum(map(len, spans)) <= size else None


def _if_range_holds(request_headers: Headers, head: Head) -> bool:
    """If-Range takes only a strong validator (§13.1.5)."""
    condition = request_headers.get(b"if-range")
    if condition is None:
        return True
    if condition.startswith((b'"', b"W/")):
        return condition.startswith(b'"') and condition == head.headers.get(b"etag")
    modified_s = strong_date_s(head)
    return bool(modified_s) and parse_date(condition) == modified_s


def strong_date_s(head: Head) -> float | None:
    """Last-Modified, if it is older than Date and so a strong validator (§8.8.2.2)."""
    modified_s = parse_date(head.headers.get(b"last-modified"))
    date_s = parse_date(head.headers.get(b"date"))
    if modified_s is None or date_s is None or modified_s >= date_s:
        return None
    return modified_s


def partial(
    head: Head, spans: Sequence[range], size: int, boundary: bytes
) -> tuple[Head, list[Piece]]:
    """The 206 for one range or several, or the 416 for none."""
    if not spans:
        kept = [field for field in head.fields if field[0].lower() in (b"date", b"via")]
        kept.append((b"Content-Range", b"bytes */%d" % size))
        return Head.of(416, b"Range Not Satisfiable", kept), []
    fields = without(head.fields, DESCRIBE_THE_EXTENT)
    extents = [b"bytes %d-%d/%d" % (span.start, span.stop - 1, size) for span in spans]
    pieces: list[Piece] = []
    if len(spans) == 1:
        fields.append((b"Content-Range", extents[0]))
        pieces.append(spans[0])
    else:
        media_type = head.headers.get(b"content-type", b"application/octet-stream")
        fields = without(fields, {b"content-type"})
        fields.append((b"Content-Type", b"multipart/byteranges; boundary=" + boundary))
        opening = b"\r\n--%b\r\nContent-Type: %b\r\nContent-Range: %b\r\n\r\n"
        for span, extent in zip(spans, extents, strict=True):
            pieces += [opening % (boundary, media_type, extent), span]
        pieces.append(b"\r\n--%b--\r\n" % boundary)
    return Head.of(206, b"Partial Content", fields), pieces


def one_range_template(head: Head, size: int) -> bytes:
    """The rendered head of a 206, with `%d` for its first byte, its last byte and its length."""
    fields = b"\r\nContent-Range: bytes %b-%b/%d\r\nContent-Length: %b\r\n"
    rendered = partial(head, [range(1)], size, b"")[0].render(1).replace(b"%", b"%%")
    return rendered.replace(fields % (b"0", b"0", size, b"1"), fields % (b"%d", b"%d", size, b"%d"))


def shaped_for(request: Request, head: Head, size: int) -> tuple[Head, list[Piece]]:
    """A complete response, or what the request's ranges make of it."""
    spans = requested_ranges(request.headers, head, size) if request.method == "GET" else None
    if spans is None:
        return head, [range(size)]
    return partial(head, spans, size, secrets.token_hex(16).encode())
