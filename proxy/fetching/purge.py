"""Removing responses by name: an operator's purge, and invalidation by an unsafe method."""

import asyncio
import re
from dataclasses import dataclass
from time import perf_counter

from flashemu.parsing.errors import InputError
from proxy.clock import SteadyClock
from proxy.fetching.in_flight import F, InFlightTable
from proxy.http.messages import RefusalError
from proxy.http.rules import Rules
from proxy.http.urls import SCHEMES, host_of, site_of
from proxy.outcomes import MissCause
from proxy.store.content import ContentStore
from proxy.telemetry.counters import Counters

_SLICE_S = 0.001
_MOST_SITES = 1024
_ESCAPED_HIGH_BYTE = re.compile(rb"%([89A-Fa-f][0-9A-Fa-f])")


@dataclass(slots=True, eq=False)
class _Purge:
    targets: tuple[bytes, ...]
    is_prefix: bool
    host: bytes | None
    sites: frozenset[bytes] | None
    """Set when a port was named."""
    rules: Rules
    removed: int = 0

    def covers_site(self, site: bytes) -> bool:
        return site in self.sites if self.sites else self.host in (None, host_of(site))

    def covers(self, url: bytes) -> bool:
        site = _site_part(url)
        target, named = url[len(site) :], self.targets_on(site)
        if self.is_prefix and target not in named:
            # What a rule leaves of /a?utm_source=x must not cover /about.
            starts = (t if t in self.targets or b"?" in t else t + b"?" for t in named)
            return target.startswith(tuple(starts)) and self.covers_site(site)
        return target in named and self.covers_site(site)

    def targets_on(self, site: bytes) -> tuple[bytes, ...]:
        """As they were given, and as a lookup on this site would spell them."""
        if not self.rules:
            return self.targets
        keys = {self.rules.treatment(site, each).target(each) for each in self.targets}
        return tuple({*keys, *self.targets})


def _site_part(url: bytes) -> bytes:
    return url[: url.find(b"/", len(b"https://"))]


def _parse(target: str, host: str | None, is_prefix: bool, rules: Rules) -> _Purge:
    if not target.startswith("/"):
        raise InputError(f"{target!r} is not a path: it must start with /")
    named = target.encode("utf-8", "surrogateescape")
    # Some clients send bytes outside ASCII as they are, and an operator means that copy too.
    targets = tuple({named, _ESCAPED_HIGH_BYTE.sub(lambda m: bytes([int(m[1], 16)]), named)})
    if host is None:
        return _Purge(targets, is_prefix, None, None, rules)
    try:
        sites = [site_of(scheme, host.encode()) for scheme in SCHEMES]
    except (RefusalError, UnicodeError):
        raise InputError(f"{host!r} is not a host name or an address") from None
    name = host_of(sites[0])
    return _Purge(
        targets, is_prefix, name, None if len(name) == len(host) else frozenset(sites), rules
    )


class Purger:
    """The store has no index of names, so a prefix costs a walk over every entry."""

    def __init__(
        self,
        store: ContentStore,
        in_flight: InFlightTable[F],
        clock: SteadyClock,
        counters: Counters,
        rules: Rules,
    ) -> None:
        self.rules = rules
        self._store = store
        self._in_flight = in_flight
        self._clock = clock
        self._counters = counters
        self._sites: set[bytes] = set()
        self._has_walked = False
        """After one walk `_sites` is complete, and a single URL needs no other."""
        self.walking: list[_Purge] = []

    def note_site(self, site: bytes) -> None:
        if len(self._sites) < _MOST_SITES:
            self._sites.add(site)

    def is_being_purged(self, url: bytes) -> bool:
        """Whether a walk under way is to remove this URL."""
        return any(purge.covers(url) for purge in self.walking)

    def purge_now(self, url: bytes) -> None:
        """Do now, for a URL that is asked for, what a walk would do on reaching it."""
        for purge in self.walking:
            if purge.covers(url):
                purge.removed += self._store.remove_url(url)

    def invalidate(self, authority: bytes, target: bytes) -> None:
        for scheme in SCHEMES:
            site = site_of(scheme, authority)
            url = site + self.rules.treatment(site, target).target(target)
            self._in_flight.mark_purged(url)
            self._counters.invalidated += self._store.remove_url(url)

    async def purge(self, target: str, host: str | None, is_prefix: bool) -> int:
        purge = _parse(target, host, is_prefix, self.rules)
        for url in filter(purge.covers, self._in_flight.urls()):
            self._in_flight.mark_purged(url)
        knows_sites = self._has_walked and len(self._sites) < _MOST_SITES
        if is_prefix or not (purge.sites or knows_sites):
            # A caller that gives up must not leave the purge half done.
            self.walking.append(purge)
            await asyncio.shield(self._walk(purge))
        else:
            for site in filter(purge.covers_site, purge.sites or self._sites):
                urls = (site + target for target in purge.targets_on(site))
                purge.removed += sum(map(self._store.remove_url, urls))
            self._counters.purged += purge.removed
        self._store.sync_soon()
        return purge.removed

    async def _walk(self, purge: _Purge) -> None:
        try:
            pause_at_s = perf_counter() + _SLICE_S
            for key in self._store.held_keys():
                if entry := self._store.read(key, self._clock.now_s()):
                    self.note_site(_site_part(entry.url))
                    if purge.covers(entry.url):
                        self._store.remove(key, MissCause.PURGED)
                        purge.removed += 1
                if perf_counter() >= pause_at_s:
                    await asyncio.sleep(0)
                    pause_at_s = perf_counter() + _SLICE_S
            self._has_walked = True
        finally:
            self.walking.remove(purge)
            self._counters.purged += purge.removed
