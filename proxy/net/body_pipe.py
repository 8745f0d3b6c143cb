"""A body on its way from a socket to the one task that reads it."""

import asyncio
from collections import deque
from collections.abc import Callable

from proxy.net.buffers import SMALL_PIECE_BYTES, Buffers

_OnEnd = Callable[[Exception | None], None]


def _unraised(error: Exception) -> Exception:
    """A copy with no traceback, which would tie the pipe and its reader's frames into a cycle.

    A cycle is never freed once the garbage collector has frozen a part of it.
    """
    copy = type(error).__new__(type(error))
    copy.args = error.args
    vars(copy).update(vars(error))
    return copy


class BodyPipe:
    """Tells its source to hold off while too much lies unread. That is charged to `buffers`."""

    __slots__ = (
        "_buffers",
        "_chunks",
        "_error",
        "_hold",
        "_on_end",
        "_reads_ahead",
        "_waiter",
        "ended",
        "full",
        "size_bytes",
    )

    def __init__(self, hold: Callable[[bool], None], buffers: Buffers) -> None:
        self._hold = hold
        self._buffers = buffers
        self._chunks: deque[bytes] = deque()
        self._error: Exception | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._on_end: _OnEnd | None = None
        self._reads_ahead = False
        self.size_bytes = 0
        self.ended = False
        """The whole body has come, though some may lie unread."""
        self.full = False

    def __del__(self) -> None:
        # A cancelled task can drop a pipe that it never knew it had been given.
        self._buffers.release(self.size_bytes)

    def feed(self, chunk: bytes, last: bool) -> None:
        if self._error is not None:
            return
        chunks = self._chunks
        # A body that trickles in would otherwise cost far more than it is charged.
        if chunks and len(chunks[-1]) + len(chunk) <= SMALL_PIECE_BYTES:
            chunks[-1] += chunk
        elif chunk:
            chunks.append(chunk)
        self.size_bytes += len(chunk)
        self.ended = last
        self._buffers.charge(len(chunk))
        self._check_full()
        self._wake()
        if last:
            self._report_end()

    def fail(self, error: Exception) -> None:
        if not self.ended and self._error is None:
            self._error = _unraised(error)
            self.full = False
            self._wake()
            self._report_end()

    def when_over(self, on_end: _OnEnd) -> None:
        """Call it once, when the body has all come (with None) or has been broken off."""
        self._on_end = on_end
        if self.ended or self._error:
            self._report_end()

    def _report_end(self) -> None:
        on_end, self._on_end = self._on_end, None
        if on_end is not None:
            on_end(None if self.ended else self._error)

    def discard(self) -> None:
        """Nobody wants the rest. Whoever still reads is told that it is incomplete."""
        if self.size_bytes:
            self._buffers.release(self.size_bytes)
            self._chunks.clear()
            self.size_bytes = 0
            self._error = self._error or ConnectionAbortedError()

    def read_ahead(self) -> None:
        """Take in as much as the budget allows, and from now on give it out piece by piece."""
        self._reads_ahead = True
        self._check_full()

    async def fill(self) -> None:
        """Wait until the whole body has come, or as much of it as there is room for."""
        while not (self.ended or self.full):
            await self._wait()

    def take(self) -> bytes:
        """Whatever has come, without waiting."""
        data = b"".join(self._chunks)
        self._chunks.clear()
        return self._taken(data)

    async def read(self) -> bytes:
        """The next bytes, or none at the end."""
        while not self._chunks and (self._error or not self.ended):
            await self._wait()
        if not (self._reads_ahead and self._chunks):
            return self.take()
        piece, most_bytes = self._chunks.popleft(), self._buffers.piece_bytes
        if len(piece) > most_bytes:
            starts = range(most_bytes, len(piece), most_bytes)
            self._chunks.extendleft(piece[at : at + most_bytes] for at in reversed(starts))
            piece = piece[:most_bytes]
        return self._taken(piece)

    def _taken(self, data: bytes) -> bytes:
        self.size_bytes -= len(data)
        self._buffers.release(len(data))
        self._check_full()
        return data

    def _check_full(self) -> None:
        buffers, full = self._buffers, False
        if self.size_bytes > SMALL_PIECE_BYTES and not (self.ended or self._error):
            reads_ahead = self._reads_ahead and buffers.has_room
            room_bytes = max(buffers.limits.buffer_size if reads_ahead else 0, buffers.piece_bytes)
            full = self.size_bytes > room_bytes
        if full != self.full:
            self.full = full
            self._hold(full)

    async def _wait(self) -> None:
        if self._error is not None:
            raise _unraised(self._error)
        self._waiter = asyncio.get_running_loop().create_future()
        await self._waiter

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
