"""Reads the body of a purge."""

import json
import re
from typing import NamedTuple
from urllib.parse import quote, urlsplit

from flashemu.parsing.errors import InputError

_ASCII = "".join(map(chr, range(0x21, 0x7F)))


class Purge(NamedTuple):
    target: str
    host: str | None
    """None stands for every host."""
    prefix: bool


def parse_purge(body: bytes) -> Purge:
    try:
        order = json.loads(body)
    except (ValueError, RecursionError):
        order = None
    match order:
        case {"url": str(url)} if len(order) == 1:
            return _purge(url, prefix=False)
        case {"prefix": str(url)} if len(order) == 1:
            return _purge(url, prefix=True)
    raise InputError('the body must be {"url": "…"} or {"prefix": "…"}')


def _purge(url: str, prefix: bool) -> Purge:
    # Not urlsplit's path and query: they lose a final "?", which is part of a cached name.
    parts = re.fullmatch(r"(?:https?://([^/?#@\s]+)|(?=/))([/?][^#]*)?(#.*)?", url, re.IGNORECASE)
    try:
        if not parts or (prefix and parts[3]):
            raise ValueError(url)
        host = _host(parts[1]) if parts[1] else None
        # What is typed as it appears in an address bar is cached as the browser sent it.
        target = quote(parts[2] or "", safe=_ASCII)
    except ValueError:
        raise InputError(
            f"{url!r} is neither a URL like https://example.com/a nor a path like /a"
        ) from None
    return Purge(target if target.startswith("/") else f"/{target}", host, prefix)


def _host(authority: str) -> str:
    parts = urlsplit(f"//{authority}")
    name = (parts.hostname or "").encode("idna").decode()
    if not name:
        raise ValueError(authority)
    host = f"[{name}]" if ":" in name else name
    # Clients leave a default port out of Host.
    return host if parts.port in (None, 80, 443) else f"{host}:{parts.port}"
