"""The one budget for the bytes that wait in memory for a slow client, or come from one.

    used            what happens
    under a half    bodies are read ahead, so that an origin's worker is soon free
    over a half     nothing is read ahead, and bodies are sent in small pieces
    over the whole  the clients that have gone longest without progress are dropped

Since reading ahead stops at a half, it is never by itself the reason that a client is dropped.
"""

from collections import Counter, OrderedDict
from typing import NamedTuple, Protocol

from proxy.settings import Limits
from proxy.telemetry.counters import Counters

LARGE_PIECE_BYTES = 256 * 1024
SMALL_PIECE_BYTES = 8 * 1024


class SlowClient(Protocol):
    def shed(self) -> bool:
        """End the connection and release its bytes. False, with nothing done, if it holds none."""


class KeptBody(NamedTuple):
    """A body in memory that is being sent. The sender keeps it alive, so its id is not reused."""

    identity: int
    size_bytes: int


class Buffers:
    def __init__(self, limits: Limits, counters: Counters) -> None:
        self.limits = limits
        self._counters = counters
        self._slow: OrderedDict[SlowClient, None] = OrderedDict()
        """The one that made progress longest ago is first."""
        self._pinned: Counter[KeptBody] = Counter()
        self._pinned_bytes = self._charged_for_pins_bytes = 0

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

    def pin(self, body: KeptBody) -> None:
        """It counts once, however many clients keep it."""
        self._pinned[body] += 1
        if self._pinned[body] == 1:
            self._add_pinned(body.size_bytes)

    def unpin(self, body: KeptBody) -> None:
        self._pinned[body] -= 1
        if not self._pinned[body]:
            del self._pinned[body]
            self._add_pinned(-body.size_bytes)

    def _add_pinned(self, size_bytes: int) -> None:
        """As much as the memory tier holds may be there anyway, and so is not charged."""
        self._pinned_bytes += size_bytes
        before_bytes = self._charged_for_pins_bytes
        due_bytes = max(self._pinned_bytes - self._counters.memory_capacity_bytes, 0)
        self._charged_for_pins_bytes = due_bytes
        if due_bytes > before_bytes:
            self.charge(due_bytes - before_bytes)
        else:
            self.release(before_bytes - due_bytes)

    def note_progress(self, client: SlowClient) -> None:
        """Put a client last in the line to be dropped."""
        self._slow[client] = None
        self._slow.move_to_end(client)

    def forget(self, client: SlowClient) -> None:
        self._slow.pop(client, None)
