"""Finding the stored response for a request, and whether it may be used as it is."""

from dataclasses import dataclass

from flashemu.device import Reader
from proxy.clock import SteadyClock
from proxy.fetching.purge import Purger
from proxy.http.cache_status import Forwarded
from proxy.http.directives import Directives, request_directives
from proxy.http.messages import Request
from proxy.http.reuse import REFRESH_DIRECTIVES, Reuse, reuse, usable_on_error
from proxy.http.storing import StoringRules
from proxy.http.vary import names_of
from proxy.outcomes import OriginFault
from proxy.store.content import ContentStore, VaryMiss
from proxy.store.disk_waits import when_loaded
from proxy.store.entry import Entry
from proxy.store.manifest import SlicedEntry


@dataclass(slots=True)
class Lookup:
    """A request, and what the store had for it. That stays readable until `close`."""

    request: Request
    directives: Directives
    entry: Entry | None = None
    reader: Reader | None = None
    """Has the body, if the entry has not."""
    vary_names: bytes = b""
    forwarded: Forwarded = Forwarded.URI_MISS

    def close(self) -> None:
        if self.reader is not None:
            self.reader.close()
        self.entry = self.reader = None


class Finder:
    def __init__(
        self,
        store: ContentStore,
        purger: Purger,
        storing: StoringRules,
        clock: SteadyClock,
        ignore_client_refresh: bool,
    ) -> None:
        self._storing = storing
        self._store = store
        self._purger = purger
        self._clock = clock
        self._ignore_client_refresh = ignore_client_refresh

    def begin(self, request: Request) -> Lookup:
        directives = request_directives(request.headers)
        if self._ignore_client_refresh:
            directives = {k: v for k, v in directives.items() if k not in REFRESH_DIRECTIVES}
        return Lookup(request, directives)

    def look_up(self, lookup: Lookup) -> Reuse | None:
        """How the stored response may be used without asking the origin, if it may.

        May raise `ColdReadError`, and can then be repeated.
        """
        request = lookup.request
        now_s = self._clock.now_s()
        entry = self._store.find(request, now_s)
        if self._purger.pending and isinstance(entry, Entry) and self._purger.apply_pending(entry):
            entry = self._store.find(request, now_s)
        if entry is None:
            return None
        if isinstance(entry, VaryMiss):
            lookup.vary_names, lookup.forwarded = entry.names, Forwarded.VARY_MISS
            return None
        freshness = entry.freshness
        lookup.vary_names = names_of(entry.variant)
        # RFC 9111 would allow it, but a response to nobody is seldom what a user is after.
        if b"authorization" in request.headers and not freshness.allows_authorized:
            lookup.forwarded = Forwarded.REQUEST
            return None
        use = reuse(freshness, lookup.directives, now_s)
        if use is not Reuse.FRESH:
            # A 304 from the origin will amend it on flash, even if this is a copy in memory.
            self._store.require([entry.key])
        if entry.body is None and not isinstance(entry, SlicedEntry):
            lookup.reader = self._store.open(entry, now_s, wait=False)
            if lookup.reader is None:
                return None
        lookup.entry = entry
        if use in (Reuse.TOO_STALE, Reuse.CLIENT_REFUSES):
            lookup.forwarded = Forwarded.STALE if use is Reuse.TOO_STALE else Forwarded.REQUEST
            return None
        return use

    async def find_stand_in(self, lookup: Lookup, fault: OriginFault) -> bool:
        """Whether the lookup now has a response to send in place of a failed fetch.

        The one that it had may have been purged or superseded while the fetch was under way.
        """
        if not self._is_usable_on_error(lookup, fault):
            return False
        lookup.close()
        use = await when_loaded(lambda: self.look_up(lookup))
        return use is Reuse.FRESH or self._is_usable_on_error(lookup, fault)

    def _is_usable_on_error(self, lookup: Lookup, fault: OriginFault) -> bool:
        if (entry := lookup.entry) is None:
            return False
        standby_s = 0.0
        if fault is not OriginFault.STATUS_5XX:
            standby_s = self._storing.standby_s(lookup.request, entry.head(), entry.freshness)
        return usable_on_error(entry.freshness, lookup.directives, self._clock.now_s(), standby_s)
