"""Recognises the request that nearly every client sends, at a third of the full parser's cost.

That is one whole HTTP/1.1 GET or HEAD in its plainest spelling, with no body and nothing behind it.
The recogniser refuses nothing: whatever it does not recognise goes, unread, to the full parser.
What it does return is the very `Request` that the full parser would, and a test holds it to that.
"""

import re

from proxy.http.messages import Peer, Request
from proxy.http.urls import SCHEMES, site_of

PLAIN_FIELDS = rb"(?:[a-zA-Z0-9-]++: [!-~][ -~]*+(?<! )\r\n){1,100}+\r\n"
"""Printable ASCII only, one space after the colon, and none at either end of a value."""
find_fields = re.compile(rb"\n([^:]++): ([^\r]++)").findall
"""Only for a head whose fields are plain."""
_match_head = re.compile(rb"(?:GET|(HEAD)) (/[!-~]*+) HTTP/1\.1\r\n" + PLAIN_FIELDS).fullmatch
_BEAR_ON_FRAMING = frozenset(
    {b"content-length", b"transfer-encoding", b"upgrade", b"sec-websocket-key1"}
    | {b"keep-alive", b"proxy-connection"}
)
_KEEP_ALIVE = (b"keep-alive", b"Keep-Alive")


def recognise(data: bytes, peer: Peer) -> Request | None:
    """Raises `RefusalError` only for a host that the full parser would refuse alike."""
    head = _match_head(data)
    if head is None:
        return None
    fields = find_fields(data)
    headers = {}
    for name, value in fields:
        headers[name.lower()] = value
    if (
        len(headers) != len(fields)
        or b"host" not in headers
        or not _BEAR_ON_FRAMING.isdisjoint(headers)
        or (b"connection" in headers and headers[b"connection"] not in _KEEP_ALIVE)
    ):
        return None
    scheme = peer.scheme
    if peer.trusted and (scheme := headers.get(b"x-forwarded-proto", scheme)) not in SCHEMES:
        return None
    site = site_of(scheme, headers[b"host"])
    return Request("HEAD" if head[1] else "GET", site, head[2], fields, headers, peer, True, True)
