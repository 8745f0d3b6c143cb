"""One response from the origin, cut into slices as fast as readers want them.

Usually it is a 206 with one slice. A 200 has them all, and so it stays open between slices for as
long as a reader follows it.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from proxy.fetching.slices.buffer import SliceBuffer
from proxy.fetching.slices.origin import OriginReader, PartRefusedError
from proxy.store.manifest import Manifest
from proxy.upstream.connection import UpstreamError

log = logging.getLogger("darecache.proxy")

_AWAITS_READER_S = 2.0
"""Then a slow client's connection to the origin goes to any request that is queued for one."""
_AWAITS_NEXT_RANGE_S = 10.0
"""Without ranges, the next request of a player would have to start from the beginning again."""


class Download:
    def __init__(
        self,
        manifest: Manifest,
        origin: OriginReader,
        first: SliceBuffer,
        passing: Callable[[int], SliceBuffer | None],
    ) -> None:
        """`passing` gives a buffer for a slice that comes unasked, if it is worth having."""
        self._manifest = manifest
        self._origin = origin
        self._passing = passing
        self._wanted = {first.number: first}
        self._latest = first
        self._next_number = 0 if manifest.ignores_ranges else first.number
        self._wake = asyncio.Event()

    def will_reach(self, number: int) -> bool:
        """Whether this is a better way to the slice than a request of its own."""
        if self._manifest.ignores_ranges:
            return self._has_all(or_soon=True) and number >= self._next_number
        return self._has_all() and number == max(self._wanted, default=self._next_number - 1) + 1

    def _has_all(self, or_soon: bool = False) -> bool:
        arriving = self._origin.arriving
        return or_soon if arriving is None else arriving.part.is_whole

    def want(self, buffer: SliceBuffer) -> None:
        self._wanted[buffer.number] = buffer
        self.wake()

    def wake(self) -> None:
        """To be called when a reader lets go of a buffer."""
        self._wake.set()

    async def run(self) -> None:
        error: Exception | None = None
        filling = None
        try:
            arriving = await self._origin.open(self._latest.offsets)
            self._next_number = min(arriving.position // self._slice_bytes, *self._wanted)
            while await self._has_work():
                number = self._next_number
                self._next_number += 1
                if filling := self._wanted.pop(number, None):
                    self._latest = filling
                elif self._has_all():
                    filling = self._passing(number)
                if filling:
                    await self._fill(filling)
                    filling = None
        except (UpstreamError, PartRefusedError) as failure:
            error = failure.with_traceback(None)
        except Exception:
            log.exception("Failed to fetch a slice of %r", self._manifest.entry.url)
        finally:
            self._origin.close()
            for buffer in filter(None, (filling, *self._wanted.values())):
                buffer.fail(error)

    @property
    def _slice_bytes(self) -> int:
        return self._manifest.slicing.slice_bytes

    async def _fill(self, buffer: SliceBuffer) -> None:
        arriving = await self._origin.open(buffer.offsets)
        if not arriving.is_shareable:
            raise PartRefusedError
        buffer.begin(arriving.delay_s)
        missing = buffer.offsets
        while missing:
            chunk = await self._origin.read(missing, for_others=True)
            await buffer.append(chunk)
            missing = missing[len(chunk) :]

    async def _has_work(self) -> bool:
        while True:
            if self._wanted and not any(each.pins for each in self._wanted.values()):
                while self._wanted:
                    self._wanted.popitem()[1].fail()
            if self._wanted:
                return True
            if not self._has_all() or self._next_number >= self._manifest.slicing.count:
                return False
            if self._latest.pins:
                has_moved = await self._is_woken_within(_AWAITS_READER_S)
                if not has_moved and self._origin.should_give_way():
                    return False
                continue
            patience_s = _AWAITS_NEXT_RANGE_S if self._manifest.ignores_ranges else 0.0
            if not await self._is_woken_within(patience_s):
                return False

    async def _is_woken_within(self, patience_s: float) -> bool:
        self._wake.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._wake.wait(), patience_s)
        return self._wake.is_set()
