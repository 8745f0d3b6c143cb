"""One request to the origin for a name, on behalf of every client that waits for it.

A fetch runs as a task of its own, so it does not depend on the client that began it.

    stage       what happens                                who owns the upstream's response
    asking      the request goes out, with the validators   nobody yet; waiters join, untold
                of a stale copy. A 304 ends the fetch here
    deciding    the head has come, and every waiter is      the fetch, unless the response is
                told its outcome at once. A private or      private (the first waiter) or sliced
                sliced response ends the fetch here         (a download of the slicer's)
    sharing     the body is read into the shared body,      the fetch, unless the body overflows:
                and waiters may still join                  then the first waiter
    finished    the body has been written, or given up      nobody: it has been closed

The shared body belongs to the waiters, and is freed when the last has left a finished fetch. The
write permit belongs to the admission, and the fetch gives it back if it finishes with it unused.
"""

import asyncio
import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import perf_counter

from proxy.clock import SteadyClock
from proxy.fetching.admission import Admission
from proxy.fetching.exchange import Exchange, FetchRequest
from proxy.fetching.hit_for_pass import HitForPass
from proxy.fetching.in_flight import InFlightTable, shared_name
from proxy.fetching.shared_body import BodyEnd, MemoryBudget, SharedBody
from proxy.fetching.slices.eligibility import Eligibility
from proxy.fetching.slices.origin import Arriving, Asker
from proxy.fetching.slices.slicer import Slicer
from proxy.fetching.waiters import (
    FetchAgain,
    FetchFailed,
    NotShareable,
    OtherVariant,
    Outcome,
    PredatesPurge,
    PrivateResponse,
    Revalidated,
    SharedResponse,
    SlicedResponse,
    Waiter,
    Waiters,
)
from proxy.http.cache_status import Detail
from proxy.http.directives import request_directives
from proxy.http.messages import Head, Request, without
from proxy.http.parts import Part, head_of_whole, part_of
from proxy.http.reuse import ERROR_STATUSES, usable_on_error
from proxy.http.storing import Arrival, Freshness, StoringRules, Unstorable, is_event_stream
from proxy.http.tags import Tags, tags_in, tags_of
from proxy.http.validation import confirms, updated, validators
from proxy.http.vary import names_of, selects, variant_of, vary_names
from proxy.outcomes import KeptOut, MissCause, NotStored, OriginFault
from proxy.store.content import ContentStore
from proxy.store.entry import NOT_STORED_FIELDS, Entry, encode_meta
from proxy.store.manifest import Manifest
from proxy.upstream.connection import UpstreamError, UpstreamResponse
from proxy.upstream.router import Router

log = logging.getLogger("darecache.proxy")

_WAIT_FOR_LENGTH_S = 0.02
_WAIT_FOR_LENGTH_BYTES = 256 * 1024
_SAY_NOTHING_OF_THE_URL = (Unstorable.REQUEST_NO_STORE, Unstorable.STATUS)
_WITHDRAWING_STATUSES = frozenset({402, 403, 404, 410, 451})


@dataclass(frozen=True, slots=True)
class FetchParts:
    """What a fetch works with. It uses every one of them."""

    router: Router
    store: ContentStore
    in_flight: "InFlightTable[Fetch]"
    hit_for_pass: HitForPass
    storing: StoringRules
    memory: MemoryBudget
    clock: SteadyClock
    eligibility: Eligibility
    slicer: Slicer


class Fetch:
    def __init__(self, parts: FetchParts, wanted: FetchRequest) -> None:
        self._parts = parts
        self._wanted = wanted
        self._request = request = wanted.request
        self._stale = wanted.stale
        self._body = SharedBody(parts.memory)
        self._waiters = Waiters(self._body.release)
        self._exchange = Exchange(parts.router, parts.eligibility, wanted)
        self._shared: SharedResponse | None = None
        self._purged = False
        self._purged_tags: list[Tags] = []
        self._started_s = perf_counter()
        self._requested_s = parts.clock.now_s()
        self.url = request.url
        variant = wanted.variant
        self.collapse_key = None if variant is None else (shared_name(request), variant)

    def join(self, request: Request, stale: Entry | None) -> Waiter:
        waiter = self._waiters.add(request, stale, is_first=request is self._request)
        if (shared := self._shared) is None:
            return waiter
        freshness = shared.admission.freshness
        if self._parts.clock.now_s() >= freshness.age_zero_s + freshness.lifetime_s:
            self._parts.in_flight.close(self)
            self._waiters.tell_all(NotShareable())
        else:
            self._waiters.tell_all(outcome := _outcome_for(request, shared))
            if outcome is shared:
                shared.admission.report_requests(1)
        return waiter

    def mark_purged(self) -> None:
        self._purged = True
        if self._shared is not None:
            self._shared.admission.withdraw(NotStored.PURGED)

    def note_purged_tags(self, tags: Tags) -> None:
        self._purged_tags.append(tags)
        if self._shared is not None:
            self._heed_purged_tags(self._shared.head)
        elif self._stale is not None and not tags.isdisjoint(tags_in(self._stale.rendered_head)):
            self._parts.in_flight.close(self)
            self.mark_purged()

    def _heed_purged_tags(self, head: Head) -> None:
        purged, self._purged_tags = self._purged_tags, []
        if purged and not all(map(tags_of(head.headers).isdisjoint, purged)):
            self._parts.in_flight.close(self)
            self.mark_purged()
            # They may have joined after the purge, while the tags were still unknown.
            self._waiters.tell_later_ones(PredatesPurge())

    def _stop_if_useless(self, task: asyncio.Task[None]) -> None:
        """Its last client has left. It goes on only if that may serve a later one."""
        if (shared := self._shared) is None:
            is_useless = self.collapse_key is None
        else:
            may_be_stored = shared.admission.size_bytes is None and not is_event_stream(shared.head)
            is_useless = shared.admission.permit is None and not may_be_stored
        if is_useless:
            self._parts.in_flight.close(self)
            task.cancel()

    async def run(self) -> None:
        if task := asyncio.current_task():
            self._waiters.on_deserted = partial(self._stop_if_useless, task)
        try:
            response = await self._ask()
            if response is not None:
                response = await self._exchange.make_usable(response, self._is_storable)
            if response and (freshness := self._decide(response)):
                await self._share(response, freshness)
        except UpstreamError as error:
            # Without its traceback, which would tie this fetch and its body into a cycle.
            self._waiters.tell_all(FetchFailed(error.with_traceback(None)))
        except Exception:
            log.exception("Failed to fetch %r", self.url)
        finally:
            self._finish()

    # Asking.

    async def _ask(self) -> UpstreamResponse | None:
        """The origin's response, or None if it confirmed the stale copy."""
        stale, exchange = self._stale, self._exchange
        if stale is None or not stale.freshness.has_validator:
            return await exchange.ask()
        stored = stale.head()
        response = await exchange.ask(validators(stored))
        if response.head.status != 304:
            return response
        if confirms(stored, response.head):
            self._refresh(stale, updated(stored, response.head), response)
            return None
        self._parts.store.expire(stale)
        return await exchange.ask()

    def _refresh(self, stale: Entry, head: Head, response: UpstreamResponse) -> None:
        """RFC 9111 §4.3.4."""
        verdict, waiters = self._evaluate(head), self._waiters
        if waiters.first is not None:
            waiters.first.tell(Revalidated(head))
        self._heed_purged_tags(head)
        if not isinstance(verdict, Freshness):
            self._learn_from(verdict, response)
        elif vary_names(self._request, head.headers) != names_of(stale.variant):
            self._supersede_stale(response)
        elif not self._purged:
            rendered = head.render(stale.size_bytes, NOT_STORED_FIELDS)
            meta = encode_meta(self.url, stale.variant, head.status, verdict, rendered)
            if _is_worth_rewriting(stale, head, verdict):
                self._parts.store.refresh(stale, meta)
            self._parts.hit_for_pass.note(self._request, verdict.lifetime_s > 0)
            for waiter in waiters.untold:
                has_it = waiter.stale is not None and waiter.stale.meta == stale.meta
                if has_it and not waiter.is_first and _may_share(waiter.request, verdict):
                    waiter.tell(Revalidated(head.without({b"set-cookie"})))
        waiters.tell_all(PredatesPurge() if self._purged else NotShareable())

    # Deciding.

    def _decide(self, response: UpstreamResponse) -> Freshness | None:
        """The freshness of a response that is to be shared. Any other is handed over."""
        parts, head, request = self._parts, response.head, self._request
        if self._stale is not None and head.status in ERROR_STATUSES:
            directives = request_directives(request.headers)
            if usable_on_error(self._stale.freshness, directives, parts.clock.now_s()):
                raise UpstreamError(OriginFault.STATUS_5XX, f"it answered {head.status}")
        if head.status == 206:
            detail = self._why_part_is_not_stored(response)
            if detail is NotStored.PARTIAL:
                self._expire_stale()
            elif not self._is_peculiar(detail):
                self._supersede_stale(response)
            self._hand_over(response, detail)
            return None
        part = self._exchange.part
        size_bytes = part.size_bytes if part else response.length or 0
        verdict = self._evaluate(head)
        if not isinstance(verdict, Freshness):
            if not _is_failure(head.status):
                self._learn_from(verdict, response)
            self._hand_over(response, verdict)
        elif request.method == "HEAD":
            self._expire_stale()
            self._hand_over(response, NotStored.HEAD)
        elif parts.eligibility.is_sliced(request, head, size_bytes, is_part=part is not None):
            self._slice_up(response, part or Part.whole(size_bytes), verdict)
        elif size_bytes > parts.eligibility.largest_whole_bytes:
            self._supersede_stale(response)
            parts.hit_for_pass.note(request, False)
            self._hand_over(response, NotStored.TOO_LARGE)
        elif not self._body.make_room(size_bytes):
            self._hand_over(response, NotStored.FETCH_MEMORY)
        else:
            return verdict
        return None

    def _why_part_is_not_stored(self, response: UpstreamResponse) -> Detail:
        """For a 206 that answers the client's own range."""
        verdict = self._evaluate(head_of_whole(response.head))
        if not isinstance(verdict, Freshness):
            return verdict
        part = part_of(response.head, response.length)
        is_too_large = part and part.size_bytes > self._parts.eligibility.largest_whole_bytes
        return NotStored.TOO_LARGE if is_too_large else NotStored.PARTIAL

    def _slice_up(self, response: UpstreamResponse, part: Part, freshness: Freshness) -> None:
        """Store the head, and leave the body to whichever slices the waiters go on to read."""
        parts, request, head = self._parts, self._request, response.head
        variant = variant_of(request, vary_names(request, head.headers))
        rendered = head.render(part.size_bytes, NOT_STORED_FIELDS)
        meta = encode_meta(self.url, variant, head.status, freshness, rendered)
        slice_bytes = parts.eligibility.settings.slice_size
        self._heed_purged_tags(head)
        if self._purged:
            manifest = Manifest.create(0, meta, slice_bytes)
        else:
            manifest = parts.store.keep_manifest(self.url, variant, meta, slice_bytes)
        manifest.note_range_support(self._exchange.range_support)
        arriving = Arriving(response, part, part.offsets.start, self._cost_s(response), True)
        offset = self._wanted.first_slice.start if self._wanted.first_slice else 0
        self._exchange.hand_over()
        asker = Asker(request, self._wanted.route)
        if first := parts.slicer.take_over(manifest, asker, arriving, offset):
            self._waiters.release = partial(parts.slicer.unpin, first)
        parts.hit_for_pass.note(request, freshness.lifetime_s > 0)
        sliced = SlicedResponse(head, manifest)
        for waiter in self._waiters.take_untold():
            again = None if waiter.is_first else _turned_away(waiter.request, freshness, variant)
            waiter.tell(again or sliced)

    def _evaluate(self, head: Head) -> Freshness | Unstorable | KeptOut:
        clock = self._parts.clock
        now_s = clock.now_s()
        arrival = Arrival(now_s, clock.wall_s(), now_s - self._requested_s)
        return self._parts.storing.evaluate(self._request, head, arrival)

    def _is_storable(self, head: Head) -> bool:
        return isinstance(self._evaluate(head), Freshness)

    def _learn_from(self, refusal: Unstorable | KeptOut, response: UpstreamResponse) -> None:
        if refusal not in _SAY_NOTHING_OF_THE_URL:
            self._parts.hit_for_pass.note(self._request, False)
        if not self._is_peculiar(refusal):
            self._supersede_stale(response)

    def _is_peculiar(self, refusal: Detail) -> bool:
        """What is peculiar to one request must not cost others their stored copy."""
        return refusal in _SAY_NOTHING_OF_THE_URL or b"authorization" in self._request.headers

    def _expire_stale(self) -> None:
        """It may not be the latest, but can still stand in for an origin that fails."""
        if self._stale is not None:
            self._parts.store.expire(self._stale)

    def _supersede_stale(self, response: UpstreamResponse) -> None:
        """Remove it for a response that is not stored, unless the origin fails to finish that."""
        if (stale := self._stale) is None:
            return
        store = self._parts.store

        def settle(error: Exception | None) -> None:
            if not isinstance(error, UpstreamError):
                store.discard(stale, MissCause.STALE)

        response.body.when_over(settle)
        if not response.body.ended:
            self._expire_stale()

    def _hand_over(self, response: UpstreamResponse, detail: Detail) -> None:
        if (first := self._waiters.first) is not None:
            was_unconditional = bool(self._wanted.omit) or self._stale is not None
            first.tell(PrivateResponse(response, detail, was_unconditional, self._exchange.part))
            self._exchange.hand_over()
        self._waiters.tell_all(NotShareable())

    # Sharing.

    async def _share(self, response: UpstreamResponse, freshness: Freshness) -> None:
        parts, source, body = self._parts, response.body, self._body
        chunk = source.take()
        if response.length is None and not source.ended:
            chunk = await _read_a_little_more(response, chunk)
        admission = Admission(parts.store, parts.clock, self._request, response.head, freshness)
        self._heed_purged_tags(response.head)
        if self._purged:
            admission.withdraw(NotStored.PURGED)
        size_bytes = len(chunk) if source.ended else response.length
        limit_bytes = parts.eligibility.largest_whole_bytes
        if size_bytes is not None and size_bytes <= limit_bytes:
            admission.set_size(size_bytes, self._cost_s(response))
        self._open_to_waiters(SharedResponse(response.head, body, admission))
        if admission.permit is None and size_bytes is not None and self._streams_instead(chunk):
            return
        while True:
            total_bytes = body.size_bytes + len(chunk)
            if total_bytes > limit_bytes or not body.make_room(total_bytes):
                self._overflow(response, admission, chunk)
                return
            if source.ended:
                break
            body.append(chunk)
            if not self._waiters.present and admission.permit is None and size_bytes is not None:
                return
            chunk = await source.read()
        if size_bytes is None:
            admission.set_size(total_bytes, self._cost_s(response))
        # The last chunk waits for the write, so a client that has it all can ask again and hit.
        await admission.write([*body.chunks, chunk])
        body.append(chunk)
        body.end(BodyEnd.COMPLETE)
        if self._waiters.present:
            body.offer_to_give_way(admission.open_on_flash)

    def _open_to_waiters(self, shared: SharedResponse) -> None:
        admission = shared.admission
        self._shared = shared
        self._parts.hit_for_pass.note(self._request, admission.freshness.lifetime_s > 0)
        requests = 1
        for waiter in self._waiters.take_untold():
            outcome = shared if waiter.is_first else _outcome_for(waiter.request, shared)
            requests += outcome is shared and not waiter.is_first
            waiter.tell(outcome)
        admission.report_requests(requests)

    def _streams_instead(self, chunk: bytes) -> bool:
        """A body that will not be stored stays until its slowest client has it all.

        If too many do, one that has a single client streams through to it.
        """
        first = self._waiters.first
        if self._body.try_to_keep_unstored() or self._waiters.present != {first}:
            return False
        if first is None or b"range" in first.request.headers:
            return False
        self._parts.in_flight.close(self)
        first.remainder = self._exchange.hand_over()
        self._body.give_up_room()
        self._body.append(chunk)
        self._body.end(BodyEnd.OVERFLOWED)
        return True

    def _overflow(self, response: UpstreamResponse, admission: Admission, chunk: bytes) -> None:
        admission.withdraw(NotStored.TOO_LARGE)
        self._supersede_stale(response)
        self._parts.hit_for_pass.note(self._request, False)
        if (first := self._waiters.first) is not None:
            first.remainder = self._exchange.hand_over()
        self._body.append(chunk)
        self._body.end(BodyEnd.OVERFLOWED)

    def _cost_s(self, response: UpstreamResponse) -> float:
        return (perf_counter() - self._started_s) * response.cost

    # Finished.

    def _finish(self) -> None:
        self._wanted.on_interim = None
        self._body.end(BodyEnd.BROKEN)
        if self._waiters.untold:
            lost = UpstreamError(OriginFault.PROTOCOL, "the fetch was lost")
            self._waiters.tell_all(FetchFailed(lost))
        self._exchange.close()
        if self._shared is not None and (permit := self._shared.admission.permit):
            self._parts.store.abandon(permit)
        self._waiters.finish()


def _is_failure(status: int) -> bool:
    """Whether it tells of a fault in the origin or in one request, and not of the resource."""
    return status >= 400 and status not in _WITHDRAWING_STATUSES


def _is_worth_rewriting(stale: Entry, head: Head, freshness: Freshness) -> bool:
    """A copy that is validated on each use would otherwise cost a write for each use."""
    if not (stale.freshness.is_only_confirmed and freshness.is_only_confirmed):
        return True
    passing = {b"date", b"cache-status", *NOT_STORED_FIELDS}
    return set(without(head.fields, passing)) != set(without(stale.head().fields, passing))


def _may_share(request: Request, freshness: Freshness) -> bool:
    """A response that is never fresh has to be validated for each request."""
    authorized = b"authorization" in request.headers
    return freshness.lifetime_s > 0 and (freshness.allows_authorized or not authorized)


def _turned_away(request: Request, freshness: Freshness, variant: bytes) -> FetchAgain | None:
    """None if the request may have a response that was fetched for another."""
    if not _may_share(request, freshness):
        return NotShareable()
    return None if selects(request, variant) else OtherVariant(names_of(variant))


def _outcome_for(request: Request, shared: SharedResponse) -> Outcome:
    return _turned_away(request, shared.admission.freshness, shared.admission.variant) or shared


async def _read_a_little_more(response: UpstreamResponse, start: bytes) -> bytes:
    """Most bodies of unknown length end at once, and then the head can say what became of them."""
    read = bytearray(start)
    with suppress(TimeoutError):
        async with asyncio.timeout(_WAIT_FOR_LENGTH_S):
            while not response.body.ended and len(read) < _WAIT_FOR_LENGTH_BYTES:
                read += await response.body.read()
    return bytes(read) + response.body.take()
