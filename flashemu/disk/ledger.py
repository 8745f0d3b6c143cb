"""Holds what is sent to the disk within the write budget.

    limit = budget accrued since the account was opened + one capacity

A purge cannot be refused, and a run that wrote must save a checkpoint. So spending stops in steps,
each a *margin* above the next. A margin is enough to rewrite the whole table once, and for some
sixty checkpoints.

    under two margins left   no new object is admitted; removals wait in memory until a purge;
                             a start and a stop write nothing
    under one margin left    writes under way and cleaning stop; a purge blanks whole pages of the
                             table, so that each is written at most once more
"""

import math
from dataclasses import dataclass
from typing import Protocol

from flashemu.disk.budget import WriteBudget
from flashemu.disk.pages import PAGE_BYTES

WRITE_OVERHEAD_BYTES = 6 * PAGE_BYTES
"""The most that page boundaries, a new page of the table and a checkpoint add to one write."""
_USUAL_HEADER_BYTES = PAGE_BYTES
_RESTARTS_BYTES = 64 * PAGE_BYTES


@dataclass(slots=True)
class DiskAccount:
    """Covers an image's life. The image stores these fields in this order."""

    opened_s: float = math.inf
    """In device time, and infinite until the device is first told the time."""
    endurance_cycles: float = 0.0
    """To which a write budget has raised the endurance of a block."""
    written_bytes: int = 0
    ceiling_bytes: int = 0
    """`written_bytes` passes this only after a higher one is saved. A crash resumes from here."""


class Meter(Protocol):
    @property
    def written_bytes(self) -> int: ...

    @property
    def table_bytes(self) -> int: ...


class DiskLedger:
    """Times are the device's. Without a budget everything is affordable."""

    def __init__(
        self, meter: Meter, account: DiskAccount, budget: WriteBudget | None, capacity_bytes: float
    ) -> None:
        self.budget = budget
        self.promised_bytes = 0
        """What the writes under way have yet to send."""
        self._meter, self._account = meter, account
        self._head_start_bytes = capacity_bytes if capacity_bytes < math.inf else 0
        self._restarts_bytes = min(_RESTARTS_BYTES, self._head_start_bytes / 8)

    @property
    def written_bytes(self) -> int:
        return self._meter.written_bytes

    def open(self, now_s: float) -> None:
        """Start the budget's clock, unless it runs already."""
        if self._account.opened_s == math.inf and now_s > -math.inf:
            self._account.opened_s = now_s

    def remaining_bytes(self, now_s: float) -> float:
        """Negative if more was written before the budget was set than it has accrued."""
        if self.budget is None:
            return math.inf
        self.open(now_s)
        accrued_bytes = self.budget.bytes_per_s * max(0.0, now_s - self._account.opened_s)
        return accrued_bytes + self._head_start_bytes - self._meter.written_bytes

    def allowance_bytes(self, now_s: float) -> float:
        """The largest body that `admits` would take with a usual header, after any evictions."""
        set_aside_bytes = self.promised_bytes + _USUAL_HEADER_BYTES + self._meter.table_bytes
        return self._spendable_bytes(now_s, margins=2) - set_aside_bytes

    def admits(self, size_bytes: int, now_s: float) -> bool:
        return size_bytes + self.promised_bytes <= self._spendable_bytes(now_s, margins=2)

    def affords(self, size_bytes: int, now_s: float) -> bool:
        """For the rest of a write that was admitted, and for the work that it causes."""
        return self.budget is None or size_bytes <= self._spendable_bytes(now_s, margins=1)

    def _spendable_bytes(self, now_s: float, margins: int) -> float:
        margin_bytes = self._meter.table_bytes + self._restarts_bytes
        return self.remaining_bytes(now_s) - margins * margin_bytes - WRITE_OVERHEAD_BYTES
