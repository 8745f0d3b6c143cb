"""A body held in memory while it arrives, so that each client can take it at its own pace."""

import asyncio
from bisect import bisect_right
from dataclasses import dataclass
from enum import Enum, auto

from proxy.outcomes import OriginFault
from proxy.upstream.connection import UpstreamError

# No more than any connection may buffer, and so large downloads cannot keep small objects out.
_UNCOUNTED_BYTES = 256 * 1024


@dataclass(slots=True)
class MemoryBudget:
    free_bytes: int


class BodyEnd(Enum):
    COMPLETE = auto()
    BROKEN = auto()
    OVERFLOWED = auto()
    """It outgrew its room. Each client has to get the rest for itself."""


class SharedBody:
    __slots__ = ("_budget", "_changed", "_room_bytes", "_starts", "chunks", "ending", "size_bytes")

    def __init__(self, budget: MemoryBudget) -> None:
        self._budget = budget
        self._room_bytes = 0
        self._changed: asyncio.Event | None = None
        self._starts: list[int] = []
        self.chunks: list[bytes] = []
        self.size_bytes = 0
        self.ending: BodyEnd | None = None

    def make_room(self, total_bytes: int) -> bool:
        """Claim memory for a body of this size, if the budget has it."""
        more_bytes = max(total_bytes - _UNCOUNTED_BYTES - self._room_bytes, 0)
        # It is overdrawn for a while after a reload that lowers it.
        if more_bytes > max(self._budget.free_bytes, 0):
            return False
        self._budget.free_bytes -= more_bytes
        self._room_bytes += more_bytes
        return True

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

    def release(self) -> None:
        self._budget.free_bytes += self._room_bytes
        self._room_bytes = 0
        self.chunks = []

    async def chunk(self, position: int) -> bytes:
        """The chunk at a position, once it has come; empty if none will."""
        while position >= len(self.chunks):
            if self.ending is not None:
                return b""
            self._changed = self._changed or asyncio.Event()
            await self._changed.wait()
        return self.chunks[position]

    async def read(self, offset: int, length: int) -> bytes:
        """Exactly these bytes, once they have come."""
        while self.size_bytes < offset + length:
            if not await self.chunk(len(self.chunks)):
                raise UpstreamError(OriginFault.TRUNCATED, "it cut its response short")
        first, last = (bisect_right(self._starts, at) - 1 for at in (offset, offset + length - 1))
        start = offset - self._starts[first]
        return b"".join(self.chunks[first : last + 1])[start : start + length]

    def _notify(self) -> None:
        if self._changed is not None:
            self._changed.set()
            self._changed = None
