"""The fetches in flight, by the name that they will answer."""

from typing import Generic, Protocol, TypeVar

from proxy.http.messages import Request
from proxy.http.tags import Tags
from proxy.telemetry.counters import Counters

CollapseKey = tuple[bytes, bytes]
"""A shared name and a variant. Requests that have the same one may wait for the same fetch."""


def shared_name(request: Request) -> bytes:
    """Authorised requests wait only for each other, as their responses are seldom shareable."""
    return request.url + b" authorized" if b"authorization" in request.headers else request.url


class InFlight(Protocol):
    url: bytes
    collapse_key: CollapseKey | None

    def mark_purged(self) -> None: ...

    def note_purged_tags(self, tags: Tags) -> None: ...


F = TypeVar("F", bound=InFlight)


class InFlightTable(Generic[F]):
    def __init__(self, counters: Counters) -> None:
        self._counters = counters
        self._by_url: dict[bytes, set[F]] = {}
        self._joinable: dict[CollapseKey, F] = {}

    def add(self, fetch: F) -> None:
        self._by_url.setdefault(fetch.url, set()).add(fetch)
        if fetch.collapse_key is not None:
            self._joinable.setdefault(fetch.collapse_key, fetch)
        self._counters.pending_fetches += 1

    def close(self, fetch: F) -> None:
        """Let no more requests join it."""
        if fetch.collapse_key is not None and self._joinable.get(fetch.collapse_key) is fetch:
            del self._joinable[fetch.collapse_key]

    def remove(self, fetch: F) -> None:
        self.close(fetch)
        fetches = self._by_url[fetch.url]
        fetches.remove(fetch)
        if not fetches:
            del self._by_url[fetch.url]
        self._counters.pending_fetches -= 1

    def joinable(self, request: Request, variant: bytes) -> F | None:
        return self._joinable.get((shared_name(request), variant))

    def urls(self) -> list[bytes]:
        return list(self._by_url)

    def mark_purged(self, url: bytes) -> None:
        """What these fetches bring may predate a purge, so it is neither stored nor shared anew."""
        for fetch in self._by_url.get(url, ()):
            self.close(fetch)
            fetch.mark_purged()

    def note_purged_tags(self, url: bytes, tags: Tags) -> None:
        """A fetch may not know yet whether its response has one of them."""
        for fetch in self._by_url.get(url, ()):
            fetch.note_purged_tags(tags)
