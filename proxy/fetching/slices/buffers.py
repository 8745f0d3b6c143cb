"""The slices that are in memory, and the bound on them."""

import asyncio

from proxy.fetching.shared_body import MemoryBudget
from proxy.fetching.slices.buffer import SliceBuffer, Stage
from proxy.fetching.slices.origin import Asker
from proxy.store.manifest import Manifest
from proxy.store.slices import SliceStore

_KEPT_IDLE_S = 5.0
_MOST_IDLE_BYTES = 32 * 2**20


class SliceBuffers:
    """A slice that was not stored stays a few seconds, for viewers who are just behind."""

    def __init__(self, store: SliceStore, memory: MemoryBudget) -> None:
        self._store = store
        self._memory = memory
        self._buffers: dict[tuple[Manifest, int], SliceBuffer] = {}
        self._idle: dict[SliceBuffer, asyncio.TimerHandle] = {}
        self._held_bytes = self._idle_bytes = 0

    def get(self, manifest: Manifest, number: int) -> SliceBuffer | None:
        return self._buffers.get((manifest, number))

    def add(
        self, manifest: Manifest, number: int, asker: Asker | None, is_needed: bool
    ) -> SliceBuffer | None:
        """None if memory is short. What is not needed yet leaves half of it to what is."""
        size_bytes, memory = len(manifest.slicing.offsets_of(number)), self._memory
        while not memory.has(size_bytes + (0 if is_needed else self._held_bytes)):
            if not self._idle:
                return None
            self._drop(next(iter(self._idle)))
        memory.free_bytes -= size_bytes
        self._held_bytes += size_bytes
        buffer = SliceBuffer(self._store, manifest, number, asker, self._review)
        self._buffers[manifest, number] = buffer
        return buffer

    def pin(self, buffer: SliceBuffer) -> None:
        buffer.pins += 1
        self._end_idling(buffer)

    def unpin(self, buffer: SliceBuffer) -> None:
        buffer.pins -= 1
        self._review(buffer)

    def close(self) -> None:
        for buffer in list(self._idle):
            self._drop(buffer)

    def _review(self, buffer: SliceBuffer) -> None:
        if buffer.stage in (Stage.STORED, Stage.FAILED):
            self._drop(buffer)
        elif buffer.stage is Stage.COMPLETE and not buffer.pins and buffer not in self._idle:
            loop = asyncio.get_running_loop()
            self._idle[buffer] = loop.call_later(_KEPT_IDLE_S, self._drop, buffer)
            self._idle_bytes += len(buffer.offsets)
            while self._idle_bytes > _MOST_IDLE_BYTES:
                self._drop(next(iter(self._idle)))

    def _end_idling(self, buffer: SliceBuffer) -> None:
        if timer := self._idle.pop(buffer, None):
            timer.cancel()
            self._idle_bytes -= len(buffer.offsets)

    def _drop(self, buffer: SliceBuffer) -> None:
        self._end_idling(buffer)
        if self.get(buffer.manifest, buffer.number) is buffer:
            del self._buffers[buffer.manifest, buffer.number]
            self._memory.free_bytes += len(buffer.offsets)
            self._held_bytes -= len(buffer.offsets)
