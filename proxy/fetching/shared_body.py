"""A body held in memory while it arrives, so that each client can take it at its own pace."""

import asyncio
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from flashemu.device import Reader
from proxy.outcomes import OriginFault
from proxy.store.disk_waits import read_part
from proxy.upstream.connection import UpstreamError

# So large downloads cannot keep small objects out. The budget for clients' buffers counts this.
_UNCOUNTED_BYTES = 256 * 1024
_OPEN_COPY_AFTER_S = 0.5
"""Most clients are done by then. For a slower one, the open copy outlasts a purge or a refresh."""


@dataclass(slots=True)
class MemoryBudget:
    free_bytes: int
    unstored_bytes: int = 0
    """Taken by bodies that the policy has declined."""
    stored: dict["SharedBody", Callable[[], Reader | None]] = field(default_factory=dict)
    """Bodies that are on flash by now, and stay only for slow clients, with how to open each."""

    def has(self, size_bytes: int) -> bool:
        """Whether this much is free, once stored bodies have given way as far as need be."""
        while self.free_bytes < size_bytes and self.stored:
            next(iter(self.stored)).give_way()
        return self.free_bytes >= size_bytes


class BodyEnd(Enum):
    COMPLETE = auto()
    BROKEN = auto()
    OVERFLOWED = auto()
    """It outgrew its room. Each client has to get the rest for itself."""


class SharedBody:
    __slots__ = (
        "_budget",
        "_changed",
        "_on_flash",
        "_room_bytes",
        "_starts",
        "_unstored_bytes",
        "chunks",
        "ending",
        "size_bytes",
    )

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._room_bytes = self._unstored_bytes = 0
        self._on_flash: Reader | None = None
        self._changed: asyncio.Event | None = None
        self._starts: list[int] = []
        self.chunks: list[bytes] = []
        self.size_bytes = 0
        self.ending: BodyEnd | None = None

    def make_room(self, total_bytes: int) -> bool:
        """Claim memory for a body of this size, if the budget has it."""
        more_bytes = max(total_bytes - _UNCOUNTED_BYTES - self._room_bytes, 0)
        # It is overdrawn for a while after a reload that lowers it.
        if more_bytes and not self._budget.has(more_bytes):
            return False
        self._budget.free_bytes -= more_bytes
        self._room_bytes += more_bytes
        return True

    def uncounted_bytes(self, size_bytes: int | None) -> int:
        """How much of a body of this size the budget for fetches leaves out."""
        return _UNCOUNTED_BYTES if size_bytes is None else min(size_bytes, _UNCOUNTED_BYTES)

    def try_to_keep_unstored(self) -> bool:
        """False if declined bodies would then hold more than is left for those that are wanted."""
        budget = self._budget
        if self._room_bytes and not budget.has(budget.unstored_bytes + self._room_bytes):
            return False
        self._unstored_bytes = self._room_bytes
        budget.unstored_bytes += self._room_bytes
        return True

    def offer_to_give_way(self, open_on_flash: Callable[[], Reader | None]) -> None:
        """When its room is wanted, its clients will go on from the stored copy."""
        if self._room_bytes:
            self._budget.stored[self] = open_on_flash
            asyncio.get_running_loop().call_later(_OPEN_COPY_AFTER_S, self._open_copy)

    def _open_copy(self) -> None:
        if self._on_flash is None and (open_on_flash := self._budget.stored.get(self)):
            self._on_flash = open_on_flash()
            if self._on_flash is None:
                del self._budget.stored[self]

    def give_way(self) -> None:
        self._open_copy()
        if self._on_flash is not None:
            self.give_up_room()

    def append(self, chunk: bytes) -> None:
        if chunk:
            self._starts.append(self.size_bytes)
            self.chunks.append(chunk)
            self.size_bytes += len(chunk)
            self._notify()

    def end(self, ending: BodyEnd) -> None:
        if self.ending is None:
            self.ending = ending
            self._notify()

    def give_up_room(self) -> None:
        budget = self._budget
        budget.stored.pop(self, None)
        budget.free_bytes += self._room_bytes
        budget.unstored_bytes -= self._unstored_bytes
        self._room_bytes = self._unstored_bytes = 0
        self.chunks, self._starts = [], []

    def release(self) -> None:
        self.give_up_room()
        if self._on_flash is not None:
            self._on_flash.close()
            self._on_flash = None

    async def read_some(self, offset: int, most_bytes: int) -> bytes:
        """The next bytes, once any have come; empty if none will. Raises `CorruptObjectError`."""
        while offset >= self.size_bytes:
            if self.ending is not None:
                return b""
            self._changed = self._changed or asyncio.Event()
            await self._changed.wait()
        if self._on_flash is not None and not self.chunks:
            return await read_part(self._on_flash, offset, most_bytes)
        position = bisect_right(self._starts, offset) - 1
        start = offset - self._starts[position]
        return self.chunks[position][start : start + most_bytes]

    async def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes, once they have come."""
        parts = []
        while length:
            if not (part := await self.read_some(offset, length)):
                raise UpstreamError(OriginFault.TRUNCATED, "it cut its response short")
            parts.append(part)
            offset, length = offset + len(part), length - len(part)
        return b"".join(parts)

    def _notify(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None
