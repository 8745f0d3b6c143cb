"""Cache-Control (RFC 9111 §5.2) and CDN-Cache-Control (RFC 9213)."""

import re
from collections.abc import Mapping
from functools import lru_cache

import http_sf

from proxy.http.messages import Headers, tokens

Directives = Mapping[bytes, bytes]
"""Arguments by lower-case name; empty for a directive that has none."""

LONGEST_DELTA_S = 2**31
_MEMBER = re.compile(rb'(?:"(?:[^"\\]|\\.)*+"|[^,])++')
_LONGEST_REMEMBERED = 256
_TAKE_SECONDS = ("max-age", "s-maxage", "stale-while-revalidate", "stale-if-error")


def delta_seconds(value: bytes | None) -> int | None:
    """RFC 9111 §1.2.2. None unless it is all digits."""
    if not value or not value.isdigit():
        return None
    return min(int(value.lstrip(b"0")[:11] or b"0"), LONGEST_DELTA_S)


def _parse(value: bytes) -> Directives:
    directives: dict[bytes, bytes] = {}
    for member in _MEMBER.findall(value):
        name, _, argument = member.strip().partition(b"=")
        if len(argument) > 1 and argument.startswith(b'"') and argument.endswith(b'"'):
            argument = argument[1:-1]
        # Of two with one name the first counts (§4.2.1).
        directives.setdefault(name.rstrip().lower(), argument)
    return directives


_parse_remembered = lru_cache(maxsize=512)(_parse)


def cache_control(headers: Headers) -> Directives:
    value = headers.get(b"cache-control", b"")
    return _parse(value) if len(value) > _LONGEST_REMEMBERED else _parse_remembered(value)


def request_directives(headers: Headers) -> Directives:
    if b"pragma" in headers and b"cache-control" not in headers:
        return {b"no-cache": b""} if b"no-cache" in tokens(headers[b"pragma"]) else {}
    return cache_control(headers)


def cdn_cache_control(headers: Headers) -> Directives | None:
    """None if the field is absent, empty or malformed, so that Cache-Control governs (§2.1)."""
    value = headers.get(b"cdn-cache-control")
    if not value:
        return None
    try:
        members = http_sf.parse(value, tltype="dictionary")
    except http_sf.StructuredFieldError:
        return None
    assert isinstance(members, dict)
    directives = {}
    for name, member in members.items():
        argument = member[0] if isinstance(member, tuple) else member
        if name in _TAKE_SECONDS:
            if type(argument) is not int:
                return None
            directives[name.encode()] = b"%d" % argument
        elif argument is not False:
            directives[name.encode()] = b""
    return directives
