"""What a purge is asked to do, and which responses that covers."""

import re
from contextlib import suppress
from dataclasses import dataclass
from enum import StrEnum

from flashemu.parsing.errors import InputError
from proxy.http.messages import RefusalError
from proxy.http.rules import Rules
from proxy.http.tags import Tags
from proxy.http.urls import SCHEMES, host_of, site_of

_ESCAPED_HIGH_BYTE = re.compile(rb"%([89A-Fa-f][0-9A-Fa-f])")


class Selector(StrEnum):
    URL = "url"
    PREFIX = "prefix"
    TAG = "tag"
    GROUP = "group"
    """Tags that a response invalidates, on its own host and port alone."""


@dataclass(frozen=True, slots=True)
class PurgeOrder:
    selector: Selector
    names: tuple[str, ...]
    """Targets or tags."""
    host: str | None = None
    """Without a port it stands for every port, and None for every host."""
    soft: bool = False
    """Mark as stale, and remove nothing."""


def site_part(url: bytes) -> bytes:
    return url[: url.find(b"/", len(b"https://"))]


class Scope:
    """Raises InputError for an order that names no host or no path."""

    def __init__(self, order: PurgeOrder, rules: Rules) -> None:
        self._rules = rules
        self._is_prefix = order.selector is Selector.PREFIX
        self._host: bytes | None = None
        self.sites: frozenset[bytes] = frozenset()
        """Empty unless the port is known."""
        if order.host is not None:
            sites = _sites_of(order.host)
            self._host = host_of(sites[0])
            if len(self._host) != len(order.host) or order.selector is Selector.GROUP:
                self.sites = frozenset(sites)
        by_tag = order.selector in (Selector.TAG, Selector.GROUP)
        spellings = _tag_spellings if by_tag else _target_spellings
        names = {spelling for name in order.names for spelling in spellings(name)}
        self.tags: Tags = frozenset(names if by_tag else ())
        self._targets = () if by_tag else tuple(names)

    def covers_site(self, site: bytes) -> bool:
        return site in self.sites if self.sites else self._host in (None, host_of(site))

    def covers_url(self, url: bytes) -> bool:
        site = site_part(url)
        target, named = url[len(site) :], self.targets_on(site)
        if self._is_prefix and target not in named:
            # What a rule leaves of /a?utm_source=x must not cover /about.
            starts = (t if t in self._targets or b"?" in t else t + b"?" for t in named)
            return target.startswith(tuple(starts)) and self.covers_site(site)
        return target in named and self.covers_site(site)

    def targets_on(self, site: bytes) -> tuple[bytes, ...]:
        """As they were given, and as a lookup on this site would spell them."""
        if not self._rules:
            return self._targets
        keys = (self._rules.treatment(site, each).target(each) for each in self._targets)
        return tuple({*keys, *self._targets})


def _sites_of(host: str) -> list[bytes]:
    try:
        return [site_of(scheme, host.encode()) for scheme in SCHEMES]
    except (RefusalError, UnicodeError):
        raise InputError(f"{host!r} is not a host name or an address") from None


def _target_spellings(target: str) -> list[bytes]:
    """Some clients send bytes outside ASCII as they are, and an operator means that copy too."""
    if not target.startswith("/"):
        raise InputError(f"{target!r} is not a path: it must start with /")
    named = target.encode("utf-8", "surrogateescape")
    return [named, _ESCAPED_HIGH_BYTE.sub(lambda m: bytes([int(m[1], 16)]), named)]


def _tag_spellings(tag: str) -> list[bytes]:
    """Origins write text outside ASCII into a field in either of these."""
    spellings = []
    for encoding in ("utf-8", "latin-1"):
        with suppress(UnicodeError):
            spellings.append(tag.encode(encoding))
    if not spellings:
        raise InputError(f"{tag!a} is not text")
    return spellings
