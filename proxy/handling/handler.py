"""The steps of every request that is not a fast hit: rules, look up, route, fetch and deliver.

The fetch has steps of its own, which happen once for all who share it: it validates a stale copy or
asks for a new one, and then admits the response to the store. `Fetch.run` names them.
"""

import asyncio
from typing import assert_never

from proxy.fetching.fetcher import Fetcher
from proxy.fetching.purge import Purger
from proxy.fetching.slices.origin import PartRefusedError, VersionChangedError
from proxy.fetching.waiters import (
    FetchAgain,
    FetchFailed,
    NotShareable,
    OtherVariant,
    PredatesPurge,
    PrivateResponse,
    Revalidated,
    SharedResponse,
    SlicedResponse,
    Waiter,
)
from proxy.handling.delivery import Delivery, send_failure, send_through
from proxy.handling.lookup import Finder, Lookup
from proxy.handling.response_writer import ResponseWriter
from proxy.http.cache_status import CacheStatus, Forwarded
from proxy.http.forwarding import hops_left
from proxy.http.messages import Head, RefusalError
from proxy.http.reuse import Reuse
from proxy.http.rules import Rules
from proxy.http.urls import SAFE_METHODS
from proxy.http.validation import ORIGIN_PRECONDITIONS
from proxy.net.body_pipe import BodyPipe
from proxy.outcomes import KeptOut, LocalAnswer, Result
from proxy.store.disk_waits import when_loaded
from proxy.upstream.connection import UpstreamError
from proxy.upstream.router import Router

_MOST_WAITS = 2
"""Once to learn a response's Vary, and once more for the request's own variant."""
_MOST_VERSIONS_TRIED = 2


class RequestHandler:
    def __init__(
        self,
        rules: Rules,
        finder: Finder,
        router: Router,
        fetcher: Fetcher,
        purger: Purger,
        delivery: Delivery,
    ) -> None:
        self._rules = rules
        self._finder = finder
        self._router = router
        self._fetcher = fetcher
        self._purger = purger
        self._delivery = delivery

    async def answer(self, writer: ResponseWriter, body: BodyPipe | None) -> None:
        request = writer.request
        kept_out = self._rules.apply(request) if self._rules else None
        try:
            if request.method not in ("GET", "HEAD"):
                await self._pass(writer, body, Forwarded.METHOD)
            elif kept_out is not None:
                await self._pass(writer, body, Forwarded.BYPASS, kept_out)
            elif body or request.wants_websocket or request.headers.keys() & ORIGIN_PRECONDITIONS:
                await self._pass(writer, body, Forwarded.BYPASS)
            else:
                await self._answer_until_begun(writer)
        except RefusalError as refusal:
            if not writer.status:
                writer.refuse(refusal)
        except UpstreamError as error:
            if not writer.status:
                send_failure(writer, error, Forwarded.BYPASS)

    async def _answer_until_begun(self, writer: ResponseWriter) -> None:
        """The first slice that a sliced response lacks may show that it cannot be sent."""
        for _ in range(_MOST_VERSIONS_TRIED):
            try:
                await self._answer_cacheable(writer)
                return
            except VersionChangedError:
                continue
            except PartRefusedError:
                break
            except UpstreamError as error:
                if not writer.status:
                    send_failure(writer, error, Forwarded.PARTIAL)
                return
        await self._pass(writer, None, Forwarded.PARTIAL)

    async def _answer_cacheable(self, writer: ResponseWriter) -> None:
        request = writer.request
        lookup, waits_left = self._finder.begin(request), _MOST_WAITS
        route = None
        while True:
            try:
                if use := await when_loaded(lambda: self._finder.look_up(lookup)):
                    await self._deliver_hit(writer, lookup, use)
                    return
                if b"only-if-cached" in lookup.directives:
                    raise RefusalError(504, "No usable response is stored.")
                # A reload must not bring this handler's rules together with a new route.
                route = route or self._router.route_for(request)
                with self._fetcher.join_or_start(
                    route,
                    request,
                    lookup.directives,
                    lookup.entry,
                    lookup.vary_names,
                    writer.interim,
                    may_wait=waits_left > 0,
                ) as waiter:
                    again = await self._deliver_fetched(writer, lookup, waiter)
            finally:
                lookup.close()
            if again is None:
                return
            if isinstance(again, OtherVariant):
                lookup.vary_names = again.vary_names
            waits_left = 0 if isinstance(again, NotShareable) else waits_left - 1

    async def _deliver_hit(self, writer: ResponseWriter, lookup: Lookup, use: Reuse) -> None:
        if use is Reuse.STALE_WHILE_REVALIDATING:
            self._fetcher.refresh_in_background(lookup.request, lookup.entry, lookup.vary_names)
        result = Result.HIT if use is Reuse.FRESH else Result.STALE
        await self._delivery.send_stored(writer, lookup, CacheStatus(), result)

    async def _deliver_fetched(
        self, writer: ResponseWriter, lookup: Lookup, waiter: Waiter
    ) -> FetchAgain | None:
        """Answer from a fetch, unless it was another's and turned out to be of no use here."""
        why = lookup.forwarded
        match outcome := await waiter.outcome:
            case SharedResponse():
                lookup.close()
                await self._delivery.send_shared(writer, waiter, outcome, why)
            case SlicedResponse():
                lookup.close()
                await self._delivery.send_sliced(writer, waiter, outcome, why)
            case PrivateResponse(response, detail, was_unconditional, part):
                lookup.close()
                status = CacheStatus(why, detail)
                await send_through(writer, response, status, was_unconditional, part)
            case Revalidated(head):
                status = CacheStatus(why, revalidated=True, collapsed=not waiter.is_first)
                await self._delivery.send_stored(writer, lookup, status, Result.REVALIDATED, head)
            case FetchFailed(error):
                if await self._finder.find_stand_in(lookup, error.fault):
                    status = CacheStatus(why, error.detail)
                    await self._delivery.send_stored(writer, lookup, status, Result.STALE)
                else:
                    send_failure(writer, error, why)
            case NotShareable() | OtherVariant() | PredatesPurge():
                return outcome
            case _:
                assert_never(outcome)
        return None

    async def _pass(
        self,
        writer: ResponseWriter,
        body: BodyPipe | None,
        why: Forwarded,
        kept_out: KeptOut | None = None,
    ) -> None:
        """Forward a request that neither reads the cache nor fills it."""
        request = writer.request
        route = self._router.route_for(request)
        if hops_left(request) == 0:
            status = CacheStatus(detail=LocalAnswer.MAX_FORWARDS)
            writer.send_text(200, "This is the last hop.", status, Result.PASS)
            return
        try:
            response = await self._router.send(route, request, body=body, on_interim=writer.interim)
        except asyncio.CancelledError:
            # The client has left, and the origin may well carry out what it was sent.
            if request.method not in SAFE_METHODS and (body is None or body.ended):
                await self._purger.invalidate(request, Head.of(200, b"", ()))
            raise
        try:
            await self._purger.invalidate(request, response.head)
        except BaseException:
            response.close()
            raise
        await send_through(writer, response, CacheStatus(why, kept_out))
