"""Finds or starts the download of each slice that a reader lacks."""

import asyncio
from functools import partial

from proxy.clock import SteadyClock
from proxy.fetching.shared_body import MemoryBudget
from proxy.fetching.slices.buffer import SliceBuffer
from proxy.fetching.slices.buffers import SliceBuffers
from proxy.fetching.slices.download import Download
from proxy.fetching.slices.eligibility import Eligibility
from proxy.fetching.slices.origin import Arriving, Asker, OriginReader
from proxy.http.messages import Head, Request, tokens
from proxy.http.storing import Arrival, Freshness, StoringRules
from proxy.http.vary import selects, vary_names
from proxy.outcomes import MissCause
from proxy.store.entry import encode_meta
from proxy.store.manifest import Manifest
from proxy.store.slices import SliceStore
from proxy.upstream.router import Router


class Slicer:
    def __init__(
        self,
        store: SliceStore,
        router: Router,
        eligibility: Eligibility,
        memory: MemoryBudget,
        storing: StoringRules,
        clock: SteadyClock,
    ) -> None:
        self._store = store
        self._router = router
        self._eligibility = eligibility
        self.storing = storing
        self._clock = clock
        self._buffers = SliceBuffers(store, memory)
        self._downloads: dict[Manifest, set[Download]] = {}
        self.tasks: set[asyncio.Task[None]] = set()

    def take_over(
        self, manifest: Manifest, asker: Asker, arriving: Arriving, offset: int
    ) -> SliceBuffer | None:
        """Use the response that showed an object to be large.

        Returns the slice at `offset`, pinned, unless the response is of no use.
        """
        buffer, number = None, offset // manifest.slicing.slice_bytes
        is_there = self.is_buffered(manifest, number) or self._store.has(manifest, number)
        if not is_there and number < manifest.slicing.count:
            buffer = self._buffers.add(manifest, number, asker, is_needed=True)
        if buffer is None:
            arriving.response.close()
            return None
        self._buffers.pin(buffer)
        self._start(buffer, asker).arriving = arriving
        return buffer

    def is_buffered(self, manifest: Manifest, number: int) -> bool:
        return self._buffers.get(manifest, number) is not None

    def pin(
        self, manifest: Manifest, number: int, asker: Asker, is_needed: bool
    ) -> SliceBuffer | None:
        """A slice that is kept in memory until `unpin`. None if memory is short."""
        buffer = self._buffers.get(manifest, number)
        if buffer is None and (buffer := self._buffers.add(manifest, number, asker, is_needed)):
            for download in self._downloads.get(manifest, ()):
                if download.will_reach(number):
                    download.want(buffer)
                    break
            else:
                self._start(buffer, asker)
        if buffer is not None:
            self._buffers.pin(buffer)
        return buffer

    def unpin(self, buffer: SliceBuffer) -> None:
        self._buffers.unpin(buffer)
        if not buffer.pins:
            for download in self._downloads.get(buffer.manifest, ()):
                download.wake()

    def asker(self, request: Request) -> Asker:
        return Asker(request, self._router.route_for(request))

    def origin(self, manifest: Manifest, asker: Asker) -> OriginReader:
        may_share = partial(self._may_share, manifest, asker.request)
        on_changed = partial(self._drop_changed, manifest)
        return OriginReader(self._router, manifest, asker, may_share, on_changed)

    def _may_share(self, manifest: Manifest, request: Request, head: Head) -> bool:
        """Whether a part with this head may go to all whom the manifest answers.

        One that is never fresh, as when a cookie may have let its client in, makes the whole so.
        """
        arrival, entry = Arrival(self._clock.now_s(), self._clock.wall_s(), 0.0), manifest.entry
        verdict = self.storing.evaluate(request, head, arrival)
        if not (isinstance(verdict, Freshness) and selects(request, entry.variant)):
            return False
        if not {*tokens(vary_names(request, head.headers))} <= {*tokens(entry.vary_names)}:
            return False
        if verdict.lifetime_s == 0 < entry.lifetime_s and self._store.is_current(manifest):
            meta = encode_meta(entry.url, entry.variant, entry.status, verdict, entry.rendered_head)
            return self._store.amend(manifest, meta)
        return True

    def close(self) -> None:
        self._buffers.close()

    def _drop_changed(self, manifest: Manifest) -> None:
        if self._store.is_current(manifest):
            self._store.drop(manifest, MissCause.STALE)
            self._eligibility.note_change(manifest.entry.url)

    def _start(self, first: SliceBuffer, asker: Asker) -> OriginReader:
        manifest = first.manifest
        origin = self.origin(manifest, asker)
        download = Download(manifest, origin, first, partial(self._passing, manifest))
        self._downloads.setdefault(manifest, set()).add(download)
        task = asyncio.create_task(self._run(manifest, download))
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return origin

    async def _run(self, manifest: Manifest, download: Download) -> None:
        try:
            await download.run()
        finally:
            self._downloads[manifest].remove(download)
            if not self._downloads[manifest]:
                del self._downloads[manifest]

    def _passing(self, manifest: Manifest, number: int) -> SliceBuffer | None:
        """The origin sends it on the way to another, so it costs what a miss does, and is one."""
        if self.is_buffered(manifest, number) or self._store.has(manifest, number):
            return None
        if buffer := self._buffers.add(manifest, number, None, is_needed=False):
            buffer.count_passing()
        return buffer
