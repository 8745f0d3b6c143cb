"""Responses on the device. Every write to flash is made here, and any of them may be refused."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from flashemu.device import (
    ColdReadError,
    CorruptObjectError,
    PayloadDevice,
    Writer,
    WriteRefusedError,
)
from proxy.clock import SteadyClock
from proxy.store.disk_waits import read_part, when_loaded
from proxy.telemetry.counters import Counters

LARGEST_SINGLE_WRITE_BYTES = 2**20
_PIECE_BYTES = 256 * 1024
_MOST_FREE_LIFETIMES = 32


class FlashTier:
    def __init__(self, device: PayloadDevice, clock: SteadyClock, counters: Counters) -> None:
        self._device = device
        self._clock = clock
        self._counters = counters
        self._writers: dict[int, Writer] = {}

    def retention_for(self, chosen_s: float, useful_s: float) -> float:
        """Longer than the policy chose, if only freshness limited it and more does no more damage.

        The stale body is then still there when a refetch brings the same one.
        """
        curve, retention_s = self._device.curve, chosen_s
        if chosen_s >= useful_s > 0:
            longest_s = min(_MOST_FREE_LIFETIMES * chosen_s, curve.longest_retention_s)
            while 2 * retention_s <= longest_s and curve.at(2 * retention_s) <= curve.at(chosen_s):
                retention_s *= 2
        return retention_s

    def put(self, key: int, meta: bytes, body: bytes, retention_s: float) -> float | None:
        """The retention that the device granted, or None if it refused.

        Raises `ColdReadError`, with nothing changed, if cleaning must first wait for the disk.
        """
        now_s = self._clock.now_s()
        try:
            retention_s = self._device.put(
                key, meta, body, retention_s, now_s, wait=False, keep_old=True
            )
        except WriteRefusedError:
            self._counters.refused_writes += 1
            return None
        self._counters.retention_s.observe(retention_s)
        return retention_s

    async def write(
        self, key: int, meta: bytes, chunks: Sequence[bytes], retention_s: float
    ) -> float | None:
        """As `put`, but it yields for a large body or for the disk. `cancel` then makes it fail."""
        size_bytes, now_s = sum(map(len, chunks)), self._clock.now_s
        if size_bytes <= LARGEST_SINGLE_WRITE_BYTES:
            with suppress(ColdReadError):
                return self.put(key, meta, b"".join(chunks), retention_s)
        writer = None
        try:
            writer = self._device.begin(key, meta, size_bytes, retention_s, now_s(), keep_old=True)
            self._writers[key] = writer
            # The first piece takes the metadata with it, so even an empty body needs one.
            for piece in _pieces(chunks) if size_bytes else [memoryview(b"")]:
                await when_loaded(partial(writer.write, piece, now_s(), wait=False))
                await asyncio.sleep(0)
                self._device.maintain(now_s())
            writer.commit(now_s())
        except WriteRefusedError:
            self._counters.refused_writes += self._writers.get(key) is writer
            return None
        finally:
            if self._writers.get(key) is writer:
                self.cancel(key)
        self._counters.retention_s.observe(writer.retention_s)
        return writer.retention_s

    def cancel(self, key: int) -> None:
        if writer := self._writers.pop(key, None):
            writer.abort()

    def amend(self, key: int, meta: bytes) -> bool:
        try:
            return self._device.amend(key, meta, self._clock.now_s(), wait=False)
        except ColdReadError:
            return False

    async def has_body(self, key: int, chunks: Sequence[bytes]) -> bool:
        """Whether the stored body is this one, byte for byte. Yields as `write` does."""
        reader = await when_loaded(lambda: self._device.open(key, self._clock.now_s(), wait=False))
        if reader is None:
            return False
        try:
            if reader.size_bytes != sum(map(len, chunks)):
                return False
            offset = 0
            for piece in _pieces(chunks):
                if await read_part(reader, offset, len(piece)) != bytes(piece):
                    return False
                offset += len(piece)
                if reader.size_bytes > LARGEST_SINGLE_WRITE_BYTES:
                    await asyncio.sleep(0)
        except CorruptObjectError:
            return False
        finally:
            reader.close()
        return True


def _pieces(chunks: Sequence[bytes]) -> Iterator[memoryview]:
    for chunk in chunks:
        for offset in range(0, len(chunk), _PIECE_BYTES):
            yield memoryview(chunk)[offset : offset + _PIECE_BYTES]
