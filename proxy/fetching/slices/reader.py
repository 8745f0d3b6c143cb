"""One client's way through a sliced object: from the store, a shared buffer, or the origin."""

from enum import Flag, auto
from typing import Self

from flashemu.device import CorruptObjectError, Reader
from policies.base import Bypass
from proxy.fetching.slices.buffer import SliceBuffer, Stage
from proxy.fetching.slices.origin import OriginReader, VersionChangedError
from proxy.fetching.slices.slicer import Slicer
from proxy.http.messages import Request
from proxy.outcomes import NotStored, Stored
from proxy.store.disk_waits import read_part
from proxy.store.manifest import Manifest
from proxy.store.slices import SliceStore
from proxy.upstream.connection import UpstreamError

_MOST_AHEAD = 4
_SLICES_READ_PER_SLICE_AHEAD = 8
"""So a viewer who stops has wasted about an eighth of what it read, at most."""


class Source(Flag):
    STORE = auto()
    OWN_FETCH = auto()
    SHARED_FETCH = auto()


class SliceReader:
    """It holds the slice that it is in and its read-ahead, whatever the size of the object."""

    def __init__(
        self, slicer: Slicer, store: SliceStore, manifest: Manifest, request: Request
    ) -> None:
        self._slicer = slicer
        self._store = store
        self._manifest = manifest
        self._asker = slicer.asker(request)
        self._number = -1
        self._slices_read = self._ahead = 0
        self._pinned: dict[int, SliceBuffer] = {}
        self._buffer: SliceBuffer | None = None
        self._stored: Reader | None = None
        self._origin: OriginReader | None = None
        self._stays_at_origin = False
        self._source = Source.STORE
        self.sources = Source(0)
        """Where the slices so far came from."""
        self.stored_bytes = 0
        """How many of the bytes so far were in the store."""
        self.verdict: Stored | NotStored | Bypass | None = None
        """What is to become of the latest slice that had to be fetched."""

    async def read(self, wanted: range, most_bytes: int) -> bytes:
        """The first of the wanted bytes; at least one. Raises as `OriginReader` does."""
        slicing = self._manifest.slicing
        numbers = slicing.numbers(wanted)
        if numbers.start != self._number and not self._stays_at_origin:
            await self._move_to(numbers)
        in_slice = wanted[: slicing.offsets_of(numbers.start).stop - wanted.start]
        chunk = (
            await self._read_buffer(in_slice, most_bytes)
            or await self._read_stored(in_slice[:most_bytes])
            or await self._read_origin(wanted, in_slice)
        )
        self.sources |= self._source
        self.stored_bytes += len(chunk) if self._source is Source.STORE else 0
        return chunk

    async def _move_to(self, numbers: range) -> None:
        slicer, manifest, asker = self._slicer, self._manifest, self._asker
        number = self._number = numbers.start
        self._close_stored()
        if not slicer.is_buffered(manifest, number):
            self._stored = await self._store.open(manifest, number, is_hit=True)
        before, self._pinned = self._pinned, {}
        self._adjust_read_ahead(before.get(number))
        for each in numbers[: 1 + self._ahead]:
            is_stored = self._stored if each == number else self._store.has(manifest, each)
            if not is_stored and (buffer := slicer.pin(manifest, each, asker, each == number)):
                self._pinned[each] = buffer
        # Only now, so that a download which this reader follows never sees it gone.
        for buffer in before.values():
            slicer.unpin(buffer)
        self._buffer = self._pinned.get(number)
        self._source = Source.STORE
        if self._buffer is not None:
            is_own = self._is_own(self._buffer)
            self._source = Source.OWN_FETCH if is_own else Source.SHARED_FETCH
            await self._buffer.count_request()
        elif self._stored is None:
            self.verdict = NotStored.FETCH_MEMORY

    def _adjust_read_ahead(self, reached: SliceBuffer | None) -> None:
        """More while the client waits for the origin, and less while the origin waits for it."""
        was_ready = reached is None or reached.stage not in (Stage.WANTED, Stage.FILLING)
        most = min(-(-self._slices_read // _SLICES_READ_PER_SLICE_AHEAD), _MOST_AHEAD)
        self._ahead = min(max(self._ahead + (-1 if was_ready else 1), 1), most)
        self._slices_read += 1

    async def _read_buffer(self, wanted: range, most_bytes: int) -> bytes | None:
        if (buffer := self._buffer) is None:
            return None
        chunk = await buffer.read(wanted, most_bytes)
        self.verdict = buffer.verdict
        if chunk is not None:
            return chunk
        self._buffer = None
        if buffer.stage is Stage.STORED:
            self._stored = await self._store.open(self._manifest, buffer.number, is_hit=False)
        elif isinstance(buffer.error, VersionChangedError):
            raise VersionChangedError
        elif isinstance(buffer.error, UpstreamError) and self._is_own(buffer):
            raise buffer.error
        return None

    def _is_own(self, buffer: SliceBuffer) -> bool:
        return buffer.asker is not None and buffer.asker.request is self._asker.request

    async def _read_stored(self, wanted: range) -> bytes | None:
        if self._stored is None:
            return None
        offset = wanted.start % self._manifest.slicing.slice_bytes
        try:
            return await read_part(self._stored, offset, len(wanted))
        except CorruptObjectError:
            self._close_stored()
            return None

    async def _read_origin(self, wanted: range, in_slice: range) -> bytes:
        """For this client alone, when memory is short or a shared fetch has come to nothing."""
        self._source = Source.OWN_FETCH
        origin = self._origin = self._origin or self._slicer.origin(self._manifest, self._asker)
        chunk = await origin.read(wanted if self._stays_at_origin else in_slice)
        if arriving := origin.arriving:
            self._stays_at_origin |= arriving.part.is_whole or not arriving.is_shareable
        return chunk

    def _close_stored(self) -> None:
        if self._stored is not None:
            self._stored.close()
            self._stored = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close_stored()
        if self._origin is not None:
            self._origin.close()
        while self._pinned:
            self._slicer.unpin(self._pinned.popitem()[1])
