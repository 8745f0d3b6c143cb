"""Sending a large object, or ranges of it, from its slices."""

import asyncio
from collections.abc import Callable

from proxy.fetching.slices.origin import PartRefusedError
from proxy.fetching.slices.reader import SliceReader, Source
from proxy.fetching.slices.slicer import Slicer
from proxy.handling.response_writer import ResponseWriter
from proxy.http.cache_status import CacheStatus, Forwarded
from proxy.http.directives import request_directives
from proxy.http.messages import Head, RefusalError
from proxy.http.ranges import shaped_for
from proxy.outcomes import Result
from proxy.store.manifest import Manifest
from proxy.store.slices import SliceStore
from proxy.upstream.connection import UpstreamError


class SlicedDelivery:
    def __init__(self, store: SliceStore, slicer: Slicer) -> None:
        self._store = store
        self._slicer = slicer

    async def send(
        self,
        writer: ResponseWriter,
        manifest: Manifest,
        head: Head,
        cache_status: CacheStatus,
        result: Result,
        age_s: float | None = None,
        on_begun: Callable[[], None] = lambda: None,
    ) -> None:
        """The head waits for the first bytes, so that trouble with them can still be answered.

        Until then it raises `PartRefusedError` and `UpstreamError`. Afterwards it breaks off.
        """
        request = writer.request
        head, pieces = shaped_for(request, head, manifest.slicing.size_bytes)
        rendered = head.render(sum(map(len, pieces)))
        spans = [piece for piece in pieces if isinstance(piece, range)]
        if request.method != "GET" or not spans:
            writer.start(head.status, rendered, cache_status, result, b"", age_s=age_s)
            return
        numbers = [manifest.slicing.numbers(span) for span in spans]
        is_complete = all(self._store.has_all(manifest, each) for each in numbers)
        if not is_complete and b"only-if-cached" in request_directives(request.headers):
            raise RefusalError(504, "Not all of this is stored.")
        with SliceReader(self._slicer, self._store, manifest, request) as reader:
            first: bytes | None = await reader.read(spans[0], writer.client.piece_bytes())
            on_begun()
            if reader.sources == Source.STORE:
                cache_status.tier = self._store.tier_of(manifest, numbers[0].start)
            if not is_complete or reader.sources != Source.STORE:
                _describe_partial(cache_status, reader)
            # Provisionally: even a slice that is stored now may be lost before it is reached.
            writer.start(head.status, rendered, cache_status, Result.PARTIAL, age_s=age_s)
            try:
                for piece in pieces:
                    if isinstance(piece, bytes):
                        await writer.write(piece)
                    while isinstance(piece, range) and piece:
                        # So a stalled client holds no bytes here, and moves to no further slice.
                        await writer.client.drain()
                        chunk = first or await reader.read(piece, writer.client.piece_bytes())
                        await writer.write(chunk)
                        piece, first, chunk = piece[len(chunk) :], None, b""
                        # A client that keeps up would otherwise have the loop to itself.
                        await asyncio.sleep(0)
                writer.end()
            except (PartRefusedError, UpstreamError):
                pass
            finally:
                writer.settle(_result_of(reader.sources, result), reader.stored_bytes)


def _describe_partial(cache_status: CacheStatus, reader: SliceReader) -> None:
    """As far as can be told from the first slice."""
    cache_status.forwarded = cache_status.forwarded or Forwarded.PARTIAL
    if reader.sources == Source.SHARED_FETCH:
        cache_status.collapsed = True
    elif reader.sources == Source.OWN_FETCH:
        cache_status.detail, cache_status.collapsed = reader.verdict, False


def _result_of(sources: Source, if_stored: Result) -> Result:
    """By the slices that the client took, which may be far fewer than it asked for."""
    if sources == Source.STORE:
        return if_stored
    if sources & Source.STORE:
        return Result.PARTIAL
    return Result.COLLAPSED if sources == Source.SHARED_FETCH else Result.MISS
