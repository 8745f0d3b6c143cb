"""The one budget for the bytes that wait in memory for a slow client, or come from one.

    used            what happens
    under a half    bodies are read ahead, so that an origin's worker is soon free
    over a half     nothing is read ahead, and bodies are sent in small pieces
    over the whole  the clients that have gone longest without progress are dropped

Since reading ahead stops at a half, it is never by itself the reason that a client is dropped.
"""

from collections import OrderedDict
from typing import Protocol

from proxy.settings import Limits
from proxy.telemetry.counters import Counters

LARGE_PIECE_BYTES = 256 * 1024
SMALL_PIECE_BYTES = 8 * 1024


class SlowClient(Protocol):
    def shed(self) -> bool:
        """End the connection and release its bytes. False, with nothing done, if it holds none."""


class Buffers:
    def __init__(self, limits: Limits, counters: Counters) -> None:
        self.limits = limits
        self._counters = counters
        self._slow: OrderedDict[SlowClient, None] = OrderedDict()
        """The one that made progress longest ago is first."""

    @property
    def has_room(self) -> bool:
        return self._counters.buffered_bytes * 2 < self.limits.buffer_memory

    @property
    def piece_bytes(self) -> int:
        """How much of a body to hand to a socket at a time."""
        return LARGE_PIECE_BYTES if self.has_room else SMALL_PIECE_BYTES

    def charge(self, size_bytes: int) -> None:
        """For bytes that are already in memory, so it cannot refuse. It makes room for them."""
        counters = self._counters
        counters.buffered_bytes += size_bytes
        while counters.buffered_bytes > self.limits.buffer_memory and self._slow:
            client, _ = self._slow.popitem(last=False)
            counters.shed_clients += client.shed()

    def release(self, size_bytes: int) -> None:
        self._counters.buffered_bytes -= size_bytes

    def note_progress(self, client: SlowClient) -> None:
        """Put a client last in the line to be dropped."""
        self._slow[client] = None
        self._slow.move_to_end(client)

    def forget(self, client: SlowClient) -> None:
        self._slow.pop(client, None)
