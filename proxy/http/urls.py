"""Sites and URLs as cache keys spell them. A target is never rewritten."""

import re
from functools import lru_cache
from urllib.parse import urljoin

from proxy.http.messages import Head, RefusalError, Request

SAFE_METHODS = frozenset({"GET", "HEAD", "OPTIONS", "TRACE"})
SCHEMES = (b"http", b"https")

_DEFAULT_PORTS = {b"http": 80, b"https": 443}
_AUTHORITY = re.compile(rb"([a-z0-9_.~-]{1,255}|\[[0-9a-f:.]{2,45}\])(?::(\d{0,5}))?")
_ABSOLUTE = re.compile(rb"(https?)://([^/?#]*)(.*)", re.IGNORECASE | re.DOTALL)


@lru_cache(maxsize=1024)
def site_of(scheme: bytes, authority: bytes) -> bytes:
    """RFC 9110 §4.2.3."""
    match = _AUTHORITY.fullmatch(authority.lower())
    if not match:
        raise RefusalError(400, "The request's host is not a host name or an address.")
    port = int(match[2] or _DEFAULT_PORTS[scheme])
    suffix = b"" if port == _DEFAULT_PORTS[scheme] else b":%d" % port
    return b"%b://%b%b" % (scheme, match[1], suffix)


def host_of(site: bytes) -> bytes:
    authority = site.partition(b"://")[2]
    return authority if authority.endswith(b"]") else authority.rsplit(b":", 1)[0]


def split_url(url: bytes) -> tuple[bytes, bytes, bytes] | None:
    """The scheme, the authority and the target of an absolute HTTP URL."""
    match = _ABSOLUTE.fullmatch(url)
    if not match:
        return None
    return match[1].lower(), match[2], match[3] if match[3].startswith(b"/") else b"/" + match[3]


def invalidated_targets(request: Request, head: Head) -> set[bytes]:
    """What a response makes out of date on the request's own host (RFC 9111 §4.4)."""
    if request.method in SAFE_METHODS or head.status >= 400:
        return set()
    targets = {request.target}
    for name in head.headers.keys() & {b"location", b"content-location"}:
        try:
            url = urljoin(request.url.decode("latin-1"), head.headers[name].decode("latin-1"))
            parts = split_url(url.encode("latin-1").partition(b"#")[0])
            if parts and site_of(*parts[:2]).partition(b"://")[2] == request.authority:
                targets.add(parts[2])
        except (ValueError, RefusalError):
            continue
    return targets
