"""What a message loses and gains on its way through this cache (RFC 9110 §7.6, RFC 8586)."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

from proxy.http.dates import format_date
from proxy.http.messages import (
    Field,
    Head,
    Peer,
    RefusalError,
    Request,
    field_lines,
    tokens,
    without,
)
from proxy.http.urls import site_of, split_url

_HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection te trailer transfer-encoding upgrade content-length "
    b"proxy-authenticate proxy-authentication-info proxy-authorization http2-settings".split()
)
_REWRITTEN = _HOP_BY_HOP | {b"host", b"via", b"cdn-loop", b"x-forwarded-for", b"x-forwarded-proto"}
# An origin may believe these, and they are no part of the cache key.
_CLAIMS_OF_ADDRESS = frozenset({b"x-real-ip", b"x-client-ip", b"true-client-ip"})
_CLAIMS = _CLAIMS_OF_ADDRESS | {b"forwarded", b"x-host", b"x-original-url", b"x-rewrite-url"}
_ALWAYS_BELIEVED = _CLAIMS_OF_ADDRESS | {b"x-forwarded-for", b"x-forwarded-proto"}
_AS_HYPHENS = bytes.maketrans(b"_.", b"--")
_WEBSOCKET = ((b"Connection", b"Upgrade"), (b"Upgrade", b"websocket"))


@dataclass(frozen=True, slots=True)
class Identity:
    name: bytes
    instance: bytes
    """Tells this process from others of the same name, which may rightly be chained."""

    def has_forwarded(self, request: Request) -> bool:
        return self.instance in request.headers.get(b"cdn-loop", b"")


def _appended(earlier: bytes | None, member: bytes) -> bytes:
    return earlier + b", " + member if earlier else member


@lru_cache(maxsize=1)
def keyed_fields(trusted_fields: tuple[str, ...]) -> frozenset[bytes]:
    """A client's address would make a variant for each client, and the scheme is in the URL."""
    return frozenset(map(str.encode, trusted_fields)) - _ALWAYS_BELIEVED


def is_believed(name: bytes, peer: Peer) -> bool:
    """Whether a field is a trusted forwarder's word about its client."""
    return peer.trusted and (name in _ALWAYS_BELIEVED or name in peer.trusted_fields)


def is_withheld(name: bytes, peer: Peer) -> bool:
    """Whether a field makes a claim that this peer may not make to the origin."""
    # CGI, WSGI and PHP cannot tell these from a hyphen, though a forwarder's filter can.
    read_as = name.translate(_AS_HYPHENS)
    return (
        read_as.startswith(b"x-forwarded-") or read_as in _CLAIMS or read_as in peer.trusted_fields
    ) and not is_believed(name, peer)


def forwarded_fields(request: Request, identity: Identity, omit: Collection[bytes]) -> list[Field]:
    """Every field for the upstream except Host."""
    headers, peer = request.headers, request.peer
    fields = [
        field
        for field in request.fields
        if not ((name := field[0].lower()) in _REWRITTEN or name in omit or is_withheld(name, peer))
    ]
    scheme, _, authority = request.site.partition(b"://")
    protocol = b"1.1 " if request.is_http11 else b"1.0 "
    loop_member = b"%b; instance=%b" % (identity.name, identity.instance)
    earlier_clients = headers.get(b"x-forwarded-for") if peer.trusted else None
    fields += (
        (b"Via", _appended(headers.get(b"via"), protocol + identity.name)),
        (b"CDN-Loop", _appended(headers.get(b"cdn-loop"), loop_member)),
        (b"X-Forwarded-For", _appended(earlier_clients, peer.address.encode())),
        (b"X-Forwarded-Proto", scheme),
    )
    if not (b"x-forwarded-host" in headers and is_believed(b"x-forwarded-host", peer)):
        fields.append((b"X-Forwarded-Host", authority))
    if request.body_bytes is None:
        fields.append((b"Transfer-Encoding", b"chunked"))
    elif request.body_bytes or b"content-length" in headers:
        fields.append((b"Content-Length", b"%d" % request.body_bytes))
    if request.wants_websocket:
        fields += _WEBSOCKET
    if hops := hops_left(request):
        fields = [*without(fields, {b"max-forwards"}), (b"Max-Forwards", b"%d" % (hops - 1))]
    return fields


def hops_left(request: Request) -> int | None:
    """RFC 9110 §7.6.2."""
    if request.method not in ("OPTIONS", "TRACE"):
        return None
    hops = request.headers.get(b"max-forwards", b"")
    return int(hops) if hops.isdigit() and len(hops) < 10 else None


def request_head(method: str, target: bytes, host: bytes, fields: list[Field]) -> bytes:
    lines = field_lines(fields)
    return b"%b %b HTTP/1.1\r\nHost: %b\r\n%b\r\n" % (method.encode(), target, host, lines)


def relayed(head: Head, identity: Identity, wall_s: float) -> Head:
    """An upstream's head as clients get it. Framing is added when it is sent."""
    dropped = head.headers.keys() & _HOP_BY_HOP
    if b"connection" in dropped:
        dropped.update(tokens(head.headers[b"connection"]))
    dropped.add(b"via")
    fields = without(head.fields, dropped)
    headers = head.headers.copy()
    via = _appended(headers.get(b"via"), b"1.1 " + identity.name)
    for name in dropped:
        headers.pop(name, None)
    added = [(b"Via", via)]
    if b"date" not in headers:
        added.append((b"Date", format_date(int(wall_s))))
    if head.status == 101:
        added += _WEBSOCKET
    for name, value in added:
        headers[name.lower()] = value
    return Head(head.status, head.reason, fields + added, headers)


def redirected_here(head: Head, upstream_site: bytes, base_path: bytes, site: bytes) -> Head:
    """Turn a Location within the upstream's base URL into the same place on `site`."""
    location = head.headers[b"location"]
    if parts := split_url(location):
        try:
            if site_of(*parts[:2]) not in (upstream_site, site):
                return head
        except RefusalError:
            return head
        location = parts[2]
    elif location.startswith(b"/") and not location.startswith(b"//"):
        site = b""
    else:
        return head
    rest = location.removeprefix(base_path)
    if not location.startswith(base_path) or rest[:1] not in b"/?#" or rest[1:2] in (b"/", b"\\"):
        return head
    location = site + (rest if rest.startswith(b"/") else b"/" + rest)
    fields = [(n, location if n.lower() == b"location" else v) for n, v in head.fields]
    return Head.of(head.status, head.reason, fields)
