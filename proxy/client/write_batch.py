"""Sends the small responses of one turn of the loop together, at its end.

A write that finds its reader asleep pays to wake it. Spread through a turn, nearly every write
does; in a batch, only the first.
"""

import asyncio
from collections.abc import Sequence

_LARGEST_DEFERRED_BYTES = 16 * 1024
_MOST_WAITING = 64


class WriteBatch:
    """A transport has at most one write waiting. `flush` it before closing it."""

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Transport, Sequence[bytes | memoryview]] = {}

    def write(self, transport: asyncio.Transport, pieces: Sequence[bytes | memoryview]) -> None:
        """The last piece is taken to be the largest."""
        waiting = self._waiting
        if transport in waiting or len(pieces[-1]) > _LARGEST_DEFERRED_BYTES:
            _write(transport, (*waiting.pop(transport, ()), *pieces))
            return
        if not waiting:
            asyncio.get_running_loop().call_soon(self._flush_all)
        waiting[transport] = pieces
        if len(waiting) >= _MOST_WAITING:
            self._flush_all()

    def flush(self, transport: asyncio.Transport) -> None:
        if pieces := self._waiting.pop(transport, None):
            _write(transport, pieces)

    def _flush_all(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for transport, pieces in waiting.items():
            _write(transport, pieces)


def _write(transport: asyncio.Transport, pieces: Sequence[bytes | memoryview]) -> None:
    if not transport.is_closing():
        transport.writelines(pieces)
