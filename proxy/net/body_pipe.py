"""A body on its way from a socket to the one task that reads it."""

import asyncio
from collections.abc import Callable

_HIGH_WATER_BYTES = 256 * 1024


class BodyPipe:
    """Tells its source to hold off while too much lies unread."""

    __slots__ = ("_chunks", "_error", "_hold", "_size", "_waiter", "ended", "full")

    def __init__(self, hold: Callable[[bool], None]) -> None:
        self._hold = hold
        self._chunks: list[bytes] = []
        self._size = 0
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self.ended = False
        """The whole body has come, though some may lie unread."""
        self.full = False

    def feed(self, chunk: bytes, last: bool) -> None:
        if chunk:
            self._chunks.append(chunk)
            self._size += len(chunk)
        self.ended = last
        self._set_full(self._size > _HIGH_WATER_BYTES and not last)
        self._wake()

    def fail(self, error: Exception) -> None:
        if not self.ended and self._error is None:
            self._error = error
            self.full = False
            self._wake()

    def take(self) -> bytes:
        """Whatever has come, without waiting."""
        data = b"".join(self._chunks)
        self._chunks.clear()
        self._size = 0
        self._set_full(False)
        return data

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""
        while not self._chunks and not self.ended:
            if self._error is not None:
                raise self._error
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        return self.take()

    def _set_full(self, full: bool) -> None:
        if full != self.full:
            self.full = full
            self._hold(full)

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
