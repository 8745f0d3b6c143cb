"""What a fetch says to the origin, until it has a response that it can use.

A client's range goes upstream as the slice in which it begins. That brings all of a small object,
and the size and the validator of a large one. If it turns out to be neither, it is asked for again.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from proxy.fetching.slices.eligibility import Eligibility
from proxy.http.messages import Fields, Head, Request
from proxy.http.parts import Part, RangeSupport, head_of_whole, part_of, range_field, span_within
from proxy.http.ranges import RANGE_FIELDS
from proxy.http.validation import CLIENT_VALIDATORS
from proxy.store.entry import Entry
from proxy.upstream.connection import OnInterim, UpstreamResponse
from proxy.upstream.router import BoundRoute, Router


@dataclass(slots=True)
class FetchRequest:
    route: BoundRoute
    request: Request
    stale: Entry | None
    variant: bytes | None = None
    """Others may join under this variant. None keeps the fetch to one request."""
    omit: Collection[bytes] = ()
    """Fields of the request that do not go upstream."""
    on_interim: OnInterim | None = None
    first_slice: range | None = None
    """Asked for in place of the request's own range."""


class Exchange:
    """Holds the latest response until it is handed over or closed."""

    __slots__ = (
        "_eligibility",
        "_omit",
        "_response",
        "_router",
        "_wanted",
        "part",
        "range_support",
    )

    def __init__(self, router: Router, eligibility: Eligibility, wanted: FetchRequest) -> None:
        self._router = router
        self._eligibility = eligibility
        self._wanted = wanted
        self._omit = wanted.omit
        self._response: UpstreamResponse | None = None
        self.part: Part | None = None
        """What a 200 carries, if it was made from the answer to a request for a slice."""
        self.range_support = RangeSupport.HONOURED

    async def ask(self, validators: Fields = ()) -> UpstreamResponse:
        if validators:
            self._omit = {*self._omit, *CLIENT_VALIDATORS}
        if offsets := self._wanted.first_slice:
            return await self._send(RANGE_FIELDS, [*validators, range_field(offsets)])
        return await self._send((), validators)

    async def make_usable(
        self, response: UpstreamResponse, is_storable: Callable[[Head], bool]
    ) -> UpstreamResponse:
        request, eligibility = self._wanted.request, self._eligibility
        if (asked := self._wanted.first_slice) is None:
            return response
        if response.head.status == 416:
            return await self._send()
        if response.head.status != 206:
            self.range_support = RangeSupport.IGNORED
            return self._as_whole(response)
        part = part_of(response.head, response.length, asked.start)
        # Without a length, nothing would show that a body which claims to be whole is short.
        if part is None or (part.is_whole and response.length is None):
            self.range_support = RangeSupport.MISDESCRIBED
            return self._as_whole(await self._send(RANGE_FIELDS))
        head = head_of_whole(response.head)
        storable = is_storable(head)
        if not (
            part.is_whole
            or (storable and eligibility.is_sliced(request, head, part.size_bytes, True))
        ):
            if storable and part.size_bytes <= eligibility.largest_whole_bytes:
                return self._as_whole(await self._send(RANGE_FIELDS))
            if not span_within(part, request.headers, head):
                eligibility.note_unsliceable(request)
                return await self._send()
        response.head, self.part = head, part
        return response

    def _as_whole(self, response: UpstreamResponse) -> UpstreamResponse:
        if response.head.status == 200 and response.length is not None:
            self.part = Part.whole(response.length)
        return response

    async def _send(self, omit: Collection[bytes] = (), extra: Fields = ()) -> UpstreamResponse:
        wanted = self._wanted
        self.close()
        omit = {*self._omit, *omit} if omit else self._omit
        self._response = await self._router.send(
            wanted.route, wanted.request, omit, extra, None, wanted.on_interim
        )
        return self._response

    def hand_over(self) -> UpstreamResponse | None:
        response, self._response = self._response, None
        return response

    def close(self) -> None:
        if response := self.hand_over():
            response.close()
