"""Sending a response to a client: from the store, from a shared fetch, or straight through."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from xxhash import xxh3_128

from flashemu.device import CorruptObjectError, Reader
from proxy.clock import SteadyClock
from proxy.fetching.shared_body import BodyEnd
from proxy.fetching.waiters import SharedResponse, SlicedResponse, Waiter
from proxy.handling.lookup import Lookup
from proxy.handling.response_writer import ResponseWriter
from proxy.handling.sliced_delivery import SlicedDelivery
from proxy.http.cache_status import CacheStatus, Forwarded
from proxy.http.messages import Head
from proxy.http.parts import WHOLE_AND_UNCONDITIONAL, Part, span_within
from proxy.http.ranges import Piece, partial, shaped_for
from proxy.http.validation import CLIENT_VALIDATORS, is_not_modified, not_modified
from proxy.outcomes import OriginFault, Result
from proxy.store.content import LARGEST_INLINE_BYTES, ContentStore
from proxy.store.disk_waits import read_part
from proxy.store.manifest import SlicedEntry
from proxy.upstream.connection import NoCapacityError, UpstreamError, UpstreamResponse
from proxy.upstream.router import Router

_SHAPE_THE_RESPONSE = CLIENT_VALIDATORS | {b"range"}

_ReadPart = Callable[[int, int], Awaitable[bytes | memoryview]]


class Delivery:
    def __init__(
        self, store: ContentStore, slices: SlicedDelivery, router: Router, clock: SteadyClock
    ) -> None:
        self._slices = slices
        self._store = store
        self._router = router
        self._clock = clock

    async def send_stored(
        self,
        writer: ResponseWriter,
        lookup: Lookup,
        cache_status: CacheStatus,
        result: Result,
        head: Head | None = None,
    ) -> None:
        """`head` is one that the origin has just confirmed, in place of the entry's aged one."""
        request, entry, now_s = writer.request, lookup.entry, self._clock.now_s()
        assert entry is not None
        if self._store.holds(entry.key, now_s):
            self._store.hit(entry.key, now_s)
        age_s, cache_status.tier = None, entry.tier
        if head is None:
            age_s = now_s - entry.age_zero_s
            cache_status.ttl_s = entry.lifetime_s - age_s
        status, rendered, size_bytes = entry.status, entry.rendered_head, entry.size_bytes
        pieces: list[Piece] = [range(size_bytes)]
        is_sliced = isinstance(entry, SlicedEntry)
        if head is not None or is_sliced or not _SHAPE_THE_RESPONSE.isdisjoint(request.headers):
            head = head or entry.head()
            if _send_not_modified(writer, head, cache_status, result, age_s=age_s):
                return
            if isinstance(entry, SlicedEntry):
                await self._slices.send(writer, entry.manifest, head, cache_status, result, age_s)
                return
            head, pieces = shaped_for(request, head, size_bytes)
            status, rendered = head.status, head.render(sum(map(len, pieces)))
        body, sent_bytes = entry.body, sum(map(len, pieces))
        if body is not None and sent_bytes <= LARGEST_INLINE_BYTES:
            parts = (p if isinstance(p, bytes) else body[p.start : p.stop] for p in pieces)
            writer.start(status, rendered, cache_status, result, b"".join(parts), age_s=age_s)
        elif not writer.start(status, rendered, cache_status, result, age_s=age_s):
            return
        elif body is not None:
            writer.client.keep(body, len(body))
            await _send_pieces(writer, pieces, _parts_in_memory(body))
        else:
            assert lookup.reader is not None
            sent = xxh3_128()
            try:
                await _send_pieces(writer, pieces, _parts_on_flash(lookup.reader, sent))
            except CorruptObjectError:
                if status == entry.status:
                    await self._finish_from_origin(writer, sent, size_bytes)
            else:
                self._store.note_read(entry, sent_bytes)

    async def send_shared(
        self, writer: ResponseWriter, waiter: Waiter, shared: SharedResponse, why: Forwarded
    ) -> None:
        admission, body = shared.admission, shared.body
        if waiter.is_first:
            cache_status, result = CacheStatus(why, admission.verdict), Result.MISS
        else:
            cache_status, result = CacheStatus(why, collapsed=True), Result.COLLAPSED
        omit = () if waiter.is_first else (b"set-cookie",)
        if _send_not_modified(writer, shared.head, cache_status, result, omit):
            return
        if b"range" in writer.request.headers and admission.size_bytes is not None:
            head, pieces = shaped_for(writer.request, shared.head, admission.size_bytes)
            rendered = head.render(sum(map(len, pieces)), omit)
            if writer.start(head.status, rendered, cache_status, result):
                writer.client.keep(body, body.uncounted_bytes(admission.size_bytes))
                with suppress(CorruptObjectError):
                    await _send_pieces(writer, pieces, body.read)
            return
        status, rendered = shared.head.status, admission.head_for_client(omit)
        if body.ending is BodyEnd.COMPLETE and body.size_bytes <= LARGEST_INLINE_BYTES:
            writer.start(status, rendered, cache_status, result, b"".join(body.chunks))
            return
        sized = admission.size_bytes is not None
        if not writer.start(status, rendered, cache_status, result, sized=sized):
            return
        writer.client.keep(body, body.uncounted_bytes(admission.size_bytes))
        try:
            await _relay(
                writer, lambda: body.read_some(writer.body_bytes, writer.client.piece_bytes())
            )
        except CorruptObjectError:
            return
        if body.ending is BodyEnd.COMPLETE:
            writer.end()
        elif body.ending is BodyEnd.OVERFLOWED and waiter.is_first:
            remainder, waiter.remainder = waiter.remainder, None
            waiter.leave()
            assert remainder is not None
            await _relay_body(writer, remainder)
        elif body.ending is BodyEnd.OVERFLOWED:
            sent = xxh3_128()
            for chunk in body.chunks:
                sent.update(chunk)
            waiter.leave()
            await self._finish_from_origin(writer, sent, None)

    async def send_sliced(
        self, writer: ResponseWriter, waiter: Waiter, sliced: SlicedResponse, why: Forwarded
    ) -> None:
        head, result = sliced.head, Result.MISS
        if not waiter.is_first:
            head = head.without({b"set-cookie"})
            result = Result.COLLAPSED
        cache_status = CacheStatus(why, collapsed=not waiter.is_first)
        if not _send_not_modified(writer, head, cache_status, result):
            await self._slices.send(
                writer, sliced.manifest, head, cache_status, result, on_begun=waiter.leave
            )

    async def _finish_from_origin(
        self, writer: ResponseWriter, sent: xxh3_128, size_bytes: int | None
    ) -> None:
        """Fetch the body anew and send the rest, if it begins with exactly what has been sent."""
        request = writer.request
        route = self._router.route_for(request)
        response = await self._router.send(route, request, WHOLE_AND_UNCONDITIONAL)
        try:
            if response.head.status != writer.status or size_bytes not in (None, response.length):
                return
            skipped, to_skip, chunk = xxh3_128(), writer.body_bytes, b""
            while to_skip and (chunk := await response.body.read()):
                skipped.update(chunk[:to_skip])
                chunk, to_skip = chunk[to_skip:], max(to_skip - len(chunk), 0)
            if skipped.digest() == sent.digest():
                if chunk:
                    await writer.write(chunk)
                await _relay_body(writer, response)
        finally:
            response.close()


async def send_through(
    writer: ResponseWriter,
    response: UpstreamResponse,
    cache_status: CacheStatus,
    check_validators: bool = False,
    part: Part | None = None,
) -> None:
    """`check_validators` and `part` are for a request that went upstream without its own."""
    head, body, result = response.head, response.body, Result.PASS
    try:
        if check_validators and _send_not_modified(writer, head, cache_status, result):
            return
        if part and (span := span_within(part, writer.request.headers, head)):
            head = partial(head, [span], part.size_bytes, b"")[0]
            writer.start(head.status, head.render(len(span)), cache_status, result)
            await _relay_span(writer, response, span.start - part.offsets.start, len(span))
            return
        rendered, sized = head.render(response.length), response.length is not None
        whole = body.take() if body.ended and sized else None
        if writer.start(head.status, rendered, cache_status, result, whole, sized=sized):
            if head.status == 101:
                response.send_into_tunnel(writer.client.open_tunnel())
            await _relay_body(writer, response)
    finally:
        response.close()


def send_failure(writer: ResponseWriter, error: UpstreamError, why: Forwarded) -> None:
    if isinstance(error, NoCapacityError):
        status, text = 503, str(error)
    else:
        status = 504 if error.fault is OriginFault.TIMEOUT else 502
        text = f"The upstream failed: {error}."
    writer.send_text(status, text, CacheStatus(why, error.detail), Result.ERROR)


def _send_not_modified(
    writer: ResponseWriter,
    head: Head,
    cache_status: CacheStatus,
    result: Result,
    omit: Sequence[bytes] = (),
    age_s: float | None = None,
) -> bool:
    """False, with nothing sent, unless the client's own copy is current."""
    headers = writer.request.headers
    if CLIENT_VALIDATORS.isdisjoint(headers) or not is_not_modified(headers, head):
        return False
    writer.start(304, not_modified(head).render(None, omit), cache_status, result, age_s=age_s)
    return True


def _parts_in_memory(body: bytes) -> _ReadPart:
    """Views of a body that was verified when it came into memory."""

    async def read(offset: int, length: int) -> memoryview:
        return memoryview(body)[offset : offset + length]

    return read


def _parts_on_flash(reader: Reader, sent: xxh3_128) -> _ReadPart:
    async def read(offset: int, length: int) -> bytes:
        part = await read_part(reader, offset, length)
        sent.update(part)
        return part

    return read


async def _send_pieces(writer: ResponseWriter, pieces: list[Piece], read: _ReadPart) -> None:
    for piece in pieces:
        if isinstance(piece, bytes):
            await writer.write(piece)
            continue
        while piece:
            await writer.client.drain()
            length = min(writer.client.piece_bytes(), len(piece))
            await writer.write(await read(piece.start, length))
            piece = piece[length:]
            # A client that keeps up would otherwise have the loop to itself.
            await asyncio.sleep(0)
    writer.end()


async def _relay_span(
    writer: ResponseWriter, response: UpstreamResponse, to_skip: int, to_send: int
) -> None:
    response.body.read_ahead()
    while to_send and (chunk := await response.body.read()):
        chunk, to_skip = chunk[to_skip : to_skip + to_send], max(to_skip - len(chunk), 0)
        if chunk:
            await writer.write(chunk)
            to_send -= len(chunk)
    if not to_send:
        writer.end()


async def _relay(writer: ResponseWriter, read: Callable[[], Awaitable[bytes]]) -> None:
    while chunk := await read():
        await writer.write(chunk)
        # Until it is read, the next piece stays where a budget counts it.
        await writer.client.drain()


async def _relay_body(writer: ResponseWriter, response: UpstreamResponse) -> None:
    try:
        if writer.status != 101:
            response.body.read_ahead()
        await _relay(writer, response.body.read)
        writer.end()
    finally:
        response.close()
