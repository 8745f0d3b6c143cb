"""Copies large bodies from flash to the memory tier, away from the requests that read them."""

import asyncio
from contextlib import closing, suppress
from typing import Protocol

from flashemu.device import CorruptObjectError, Reader
from proxy.clock import SteadyClock
from proxy.store.disk_waits import read_part, when_loaded
from proxy.store.entry import Entry

_PIECE_BYTES = 256 * 1024
_MOST_WAITING = 16


class Copies(Protocol):
    def open(self, entry: Entry, now_s: float, wait: bool = True) -> Reader | None: ...

    def wants_copy(self, entry: Entry) -> bool: ...

    def keep_copy(self, entry: Entry, body: bytes) -> None: ...


class Copier:
    """It reads no more than clients have, so one small range does not bring in a whole body."""

    def __init__(self, store: Copies, clock: SteadyClock) -> None:
        self._store = store
        self._clock = clock
        self._earned_bytes = 0
        self._waiting: dict[int, Entry] = {}
        self._wake = asyncio.Event()

    def note_read(self, entry: Entry, size_bytes: int) -> None:
        """A client has been sent this much of a body that is not in memory."""
        self._earned_bytes += size_bytes
        if self._earned_bytes >= entry.size_bytes:
            self._earned_bytes = 0
            if len(self._waiting) < _MOST_WAITING and self._store.wants_copy(entry):
                self._waiting.setdefault(entry.key, entry)
                self._wake.set()

    async def run(self) -> None:
        while await self._wake.wait():
            self._wake.clear()
            while entry := next(iter(self._waiting.values()), None):
                with suppress(CorruptObjectError):
                    await self._copy(entry)
                del self._waiting[entry.key]

    async def _copy(self, entry: Entry) -> None:
        store = self._store
        reader = await when_loaded(lambda: store.open(entry, self._clock.now_s(), wait=False))
        if reader is None:
            return
        with closing(reader):
            if reader.meta != entry.meta:
                return
            pieces = []
            for offset in range(0, reader.size_bytes, _PIECE_BYTES):
                pieces.append(await read_part(reader, offset, _PIECE_BYTES))
                await asyncio.sleep(0)
        store.keep_copy(entry, b"".join(pieces))
