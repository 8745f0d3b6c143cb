"""Conditional requests: those that clients send, and those this cache sends (RFC 9111 §4.3)."""

import re

from proxy.http.dates import parse_date
from proxy.http.messages import Field, Head, Headers, tokens, without

CLIENT_VALIDATORS = frozenset({b"if-none-match", b"if-modified-since"})
ORIGIN_PRECONDITIONS = frozenset({b"if-match", b"if-unmodified-since"})

_ENTITY_TAG = re.compile(rb'(?:W/)?("[^"]*"|[^\s,]+)')
_BOUND_TO_THE_BYTES = frozenset(
    {b"content-encoding", b"content-range", b"content-md5", b"content-digest"}
)
_DESCRIBE_THE_BODY = _BOUND_TO_THE_BYTES | {b"content-type", b"content-language"}


def _opaque(tag: bytes) -> bytes:
    return tag.removeprefix(b"W/")


def is_not_modified(request_headers: Headers, head: Head) -> bool:
    """Whether the answer is 304 (RFC 9111 §4.3.2, RFC 9110 §13.2)."""
    if not 200 <= head.status < 300:
        return False
    if (tags := request_headers.get(b"if-none-match")) is not None:
        etag = head.headers.get(b"etag")
        if not etag:
            return tags == b"*"
        return tags in (etag, b"*") or _opaque(etag) in _ENTITY_TAG.findall(tags)
    since_s = parse_date(request_headers.get(b"if-modified-since"))
    if since_s is None:
        return False
    modified_s = parse_date(head.headers.get(b"last-modified") or head.headers.get(b"date"))
    return modified_s is not None and modified_s <= since_s


def not_modified(head: Head) -> Head:
    """RFC 9110 §15.4.5."""
    return Head.of(304, b"Not Modified", without(head.fields, _DESCRIBE_THE_BODY))


def validators(stored: Head) -> list[Field]:
    """§4.3.1."""
    pairs = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(asking, stored.headers[name]) for asking, name in pairs if name in stored.headers]


def confirms(stored: Head, update: Head) -> bool:
    """Whether a 304 is about the stored response (§4.3.4).

    Tags are compared weakly, because a compressing origin weakens the tag of a 200 alone.
    """
    if b"etag" in update.headers and b"etag" in stored.headers:
        return _opaque(update.headers[b"etag"]) == _opaque(stored.headers[b"etag"])
    modified = update.headers.get(b"last-modified")
    return modified is None or stored.headers.get(b"last-modified", modified) == modified


def updated(stored: Head, update: Head) -> Head:
    """§3.2. What the stored bytes depend on stays; a head here never holds Content-Length."""
    fixed = _BOUND_TO_THE_BYTES | (stored.headers.keys() & {b"etag"})
    # A layer that compresses adds to the Vary of a 200 alone. The stored bytes still vary so.
    if {*tokens(update.headers.get(b"vary", b""))} < {*tokens(stored.headers.get(b"vary", b""))}:
        fixed |= {b"vary"}
    # What caches upstream did for the old response says nothing of this one.
    kept = without(stored.fields, {b"cache-status", *update.headers.keys() - fixed})
    return Head.of(stored.status, stored.reason, kept + without(update.fields, fixed))
