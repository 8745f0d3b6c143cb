"""The requests that wait for one fetch, and what each may be told."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from proxy.fetching.admission import Admission
from proxy.fetching.shared_body import SharedBody
from proxy.http.cache_status import Detail
from proxy.http.messages import Head, Request
from proxy.http.parts import Part
from proxy.store.entry import Entry
from proxy.store.manifest import Manifest
from proxy.upstream.connection import UpstreamError, UpstreamResponse


@dataclass(slots=True)
class FetchFailed:
    error: UpstreamError


@dataclass(slots=True)
class Revalidated:
    """The waiter's stored body is good, under this head."""

    head: Head


@dataclass(slots=True)
class SharedResponse:
    head: Head
    body: SharedBody
    admission: Admission


@dataclass(slots=True)
class SlicedResponse:
    """Each waiter reads the slices that it wants, and leaves once it has begun to."""

    head: Head
    manifest: Manifest


@dataclass(slots=True)
class PrivateResponse:
    """The response is the first waiter's alone, to read and to close."""

    response: UpstreamResponse
    detail: Detail
    was_unconditional: bool
    """The client's validators did not go upstream, and are still to be checked."""
    part: Part | None
    """Set if its range did not go upstream either. The head is then that of the whole."""


@dataclass(slots=True)
class NotShareable:
    """The waiter has to fetch for itself."""


@dataclass(slots=True)
class OtherVariant:
    """The response was good for other variants, so it is worth waiting for one's own."""

    vary_names: bytes


@dataclass(slots=True)
class PredatesPurge:
    """The response may be older than a purge, and the next may well be shared."""


FetchAgain = NotShareable | OtherVariant | PredatesPurge
Outcome = FetchFailed | Revalidated | SharedResponse | SlicedResponse | PrivateResponse | FetchAgain


class Waiter:
    """One request's place at a fetch. It leaves at the end of a `with` block, or sooner."""

    __slots__ = ("_group", "is_first", "outcome", "remainder", "request", "stale")

    def __init__(
        self, group: "Waiters", request: Request, stale: Entry | None, is_first: bool
    ) -> None:
        self._group = group
        self.request = request
        self.stale = stale
        self.is_first = is_first
        """Its request is the one that went upstream."""
        self.outcome: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self.remainder: UpstreamResponse | None = None
        """For the first waiter, the rest of a response that outgrew the shared body."""

    def tell(self, outcome: Outcome) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)

    def leave(self) -> None:
        if self.remainder is not None:
            self.remainder.close()
        # Its task may have been cancelled between being told and waking.
        if self.outcome.done() and not self.outcome.cancelled():
            told = self.outcome.result()
            if isinstance(told, PrivateResponse):
                told.response.close()
        self._group.remove(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.leave()


class Waiters:
    """Calls `release` once the fetch has finished and the last of them has left.

    If the last leaves sooner, it calls `on_deserted`.
    """

    __slots__ = ("_finished", "first", "on_deserted", "present", "release", "untold")

    def __init__(self, release: Callable[[], None]) -> None:
        self.release = release
        self.on_deserted: Callable[[], None] | None = None
        self._finished = False
        self.present: set[Waiter] = set()
        self.untold: list[Waiter] = []
        self.first: Waiter | None = None

    def add(self, request: Request, stale: Entry | None, is_first: bool) -> Waiter:
        waiter = Waiter(self, request, stale, is_first)
        self.present.add(waiter)
        self.untold.append(waiter)
        if is_first:
            self.first = waiter
        return waiter

    def remove(self, waiter: Waiter) -> None:
        if waiter not in self.present:
            return
        self.present.remove(waiter)
        if waiter is self.first:
            self.first = None
        if self._finished and not self.present:
            self.release()
        elif self.on_deserted is not None and not self.present:
            self.on_deserted()

    def take_untold(self) -> list[Waiter]:
        untold, self.untold = self.untold, []
        return untold

    def tell_all(self, outcome: Outcome) -> None:
        for waiter in self.take_untold():
            waiter.tell(outcome)

    def tell_later_ones(self, outcome: Outcome) -> None:
        """All but the first."""
        for waiter in self.take_untold():
            if waiter.is_first:
                self.untold.append(waiter)
            else:
                waiter.tell(outcome)

    def finish(self) -> None:
        self._finished, self.on_deserted = True, None
        if not self.present:
            self.release()
