"""What a simulated device would send to the disk if it had an image.

An image is synced in rounds. In each, the disk gets the objects with their headers, again the page
at the end of each block that they are appended to, and every page of the mapping table that
changed. docs/research/real-disk.md sets this estimate beside the kernel's count.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from flashemu.disk.pages import PAGE_BYTES, SYNC_INTERVAL_S

_HEADER_BYTES = 400
"""A trace has no response headers, so each object is taken to have this much."""
_ENTRY_BYTES = 64
_ENTRIES_PER_PAGE = PAGE_BYTES // _ENTRY_BYTES
_BUSY_BLOCKS = 8
"""Among how many open blocks the writes of one round are usually spread."""


class Work(NamedTuple):
    """A device's totals."""

    writes: int = 0
    programmed_bytes: int = 0
    objects: int = 0


class DiskEstimate:
    """Call `start_round` before any change that comes at `round_ends_s` or later."""

    def __init__(self, work: Callable[[], Work]) -> None:
        self.round_ends_s = -math.inf
        self._work = work
        self._before = Work()
        self._before_bytes = 0.0
        self._entries = 0

    @property
    def written_bytes(self) -> int:
        return round(self._before_bytes + self._round_bytes(self._work()))

    @property
    def table_bytes(self) -> int:
        entries = max(self._entries, self._work().objects)
        return (entries // _ENTRIES_PER_PAGE + 1) * PAGE_BYTES

    def start_round(self, now_s: float, work: Work | None = None) -> None:
        """`work` stands in for the device's own totals, where those are not yet up to date."""
        work = work or self._work()
        self._before_bytes += self._round_bytes(work)
        self._before, self._entries = work, max(self._entries, work.objects)
        self.round_ends_s = now_s + SYNC_INTERVAL_S

    def _round_bytes(self, work: Work) -> float:
        before = self._before
        writes = work.writes - before.writes
        removals = writes - (work.objects - before.objects)
        appended = max(0, work.objects - self._entries)
        # A new entry takes the place of the last one removed, whose page is dirty already.
        scattered = max(writes - appended, removals)
        pages = _distinct(writes, _BUSY_BLOCKS)
        pages += _distinct(scattered, self._entries // _ENTRIES_PER_PAGE + 1)
        pages += appended and 1 + appended / _ENTRIES_PER_PAGE
        bodies_bytes = work.programmed_bytes - before.programmed_bytes
        return bodies_bytes + writes * _HEADER_BYTES + pages * PAGE_BYTES


def _distinct(draws: int, places: int) -> float:
    """How many places are expected to be drawn at least once."""
    return places * (1 - (1 - 1 / places) ** draws)
