"""Reads the body of a purge."""

import json
import re
from typing import Any
from urllib.parse import quote, urlsplit

from flashemu.parsing.errors import InputError
from proxy.fetching.purge_order import PurgeOrder, Selector
from proxy.http.tags import LONGEST_TAG_BYTES, MOST_TAGS

_ASCII = "".join(map(chr, range(0x21, 0x7F)))


def parse_purge(body: bytes) -> PurgeOrder:
    try:
        order = json.loads(body)
    except (ValueError, RecursionError):
        order = None
    soft = order.pop("soft", False) if isinstance(order, dict) else False
    if not isinstance(soft, bool):
        raise InputError('"soft" must be true or false')
    match order:
        case {"url": str(url)} if len(order) == 1:
            return _by_name(Selector.URL, url, soft)
        case {"prefix": str(url)} if len(order) == 1:
            return _by_name(Selector.PREFIX, url, soft)
        case {"tag": tags} if len(order) == 1:
            return PurgeOrder(Selector.TAG, _tags(tags), None, soft)
        case {"tag": tags, "host": str(host)} if len(order) == 2:
            return PurgeOrder(Selector.TAG, _tags(tags), _bare_host(host), soft)
    raise InputError('the body must be {"url": "…"}, {"prefix": "…"} or {"tag": "…"}')


def _tags(given: object) -> tuple[str, ...]:
    tags: list[Any] = given if isinstance(given, list) else [given]
    if not 0 < len(tags) <= MOST_TAGS:
        raise InputError(f"a purge takes from 1 to {MOST_TAGS:,} tags")
    for tag in tags:
        if not isinstance(tag, str) or not 0 < len(tag) <= LONGEST_TAG_BYTES:
            raise InputError(f"a tag must be text of 1 to {LONGEST_TAG_BYTES:,} bytes")
        if not tag.isprintable() or tag != tag.strip():
            raise InputError(f"{tag!a} is not a tag: it has a control character, or space round it")
    return tuple(tags)


def _bare_host(host: str) -> str:
    try:
        if not re.fullmatch(r"[^/?#@\s]+", host):
            raise ValueError(host)
        return _host(host)
    except ValueError:
        raise InputError(f"{host!r} is not a host like example.com") from None


def _by_name(selector: Selector, url: str, soft: bool) -> PurgeOrder:
    # Not urlsplit's path and query: they lose a final "?", which is part of a cached name.
    parts = re.fullmatch(r"(?:https?://([^/?#@\s]+)|(?=/))([/?][^#]*)?(#.*)?", url, re.IGNORECASE)
    try:
        if not parts or (selector is Selector.PREFIX and parts[3]):
            raise ValueError(url)
        host = _host(parts[1]) if parts[1] else None
        # What is typed as it appears in an address bar is cached as the browser sent it.
        target = quote(parts[2] or "", safe=_ASCII)
    except ValueError:
        raise InputError(
            f"{url!r} is neither a URL like https://example.com/a nor a path like /a"
        ) from None
    return PurgeOrder(selector, (target if target.startswith("/") else f"/{target}",), host, soft)


def _host(authority: str) -> str:
    parts = urlsplit(f"//{authority}")
    name = (parts.hostname or "").encode("idna").decode()
    if not name:
        raise ValueError(authority)
    host = f"[{name}]" if ":" in name else name
    # Clients leave a default port out of Host.
    return host if parts.port in (None, 80, 443) else f"{host}:{parts.port}"
