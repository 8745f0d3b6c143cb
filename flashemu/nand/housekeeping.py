"""Decides when wear is saved to the image, and when the image is pushed to the disk.

Both cost the real disk whole pages, so both wait as long as they safely can, and a device to which
nothing is written does neither.
"""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress

from flashemu.disk.pages import MOST_DIRTY_BYTES, SYNC_INTERVAL_S
from flashemu.image.medium import Medium
from flashemu.nand.accounts import WearRate
from flashemu.nand.translation import Translation
from flashemu.parsing.units import DAY_S

_CHECK_INTERVAL_S = 0.25
_UNSAVED_SHARE_OF_RUN = 0.25
_URGENT_SYNC_INTERVAL_S = 5.0
CLOCK_JITTER_S = 1.0


class Housekeeping:
    def __init__(self, translation: Translation, wall_clock: Callable[[], float] | None) -> None:
        self.wear_rate = WearRate(translation.totals)
        self._due_s, self._due_bytes = -math.inf, math.inf
        if medium := translation.medium:
            self._due_bytes = translation.totals.bytes_written + medium.most_unsaved_bytes
        self._translation = translation
        self._started_s = self._sync_at_s = math.inf
        self._save_at_s = self._synced_s = -math.inf
        self._wall_clock = wall_clock
        self._lead_s = self._saved_lead_s = translation.totals.clock_lead_s

    def run_if_due(self) -> None:
        totals, medium = self._translation.totals, self._translation.medium
        now_s = totals.clock_s
        much_is_unsaved = totals.bytes_written > self._due_bytes
        if now_s < self._due_s and not much_is_unsaved:
            return
        checked_s = self._due_s - _CHECK_INTERVAL_S if self._due_s > -math.inf else now_s
        self._due_s = now_s + _CHECK_INTERVAL_S
        self._translation.ledger.open(now_s)
        self.wear_rate.update()
        if medium is None:
            return
        self._started_s = min(self._started_s, now_s)
        stepped = self._clock_offset_s() > self._saved_lead_s + CLOCK_JITTER_S
        if stepped or much_is_unsaved or (medium.changed and now_s >= self._save_at_s):
            self._save_at_s = now_s + min(_UNSAVED_SHARE_OF_RUN * (now_s - self._started_s), DAY_S)
            self.save(closed=False)
        self._sync_if_due(medium, checked_s, now_s)

    def sync_soon(self) -> None:
        if medium := self._translation.medium:
            # The medium counts a failure, and tries again with its next write.
            with suppress(OSError):
                if self._translation.affords(medium.uncleared_bytes):
                    medium.clear_removed(expired_too=not self._translation.is_spent())
                else:
                    medium.blank_removed()
            if medium.unsynced:
                self._sync_at_s = min(self._sync_at_s, self._synced_s + _URGENT_SYNC_INTERVAL_S)

    def _sync_if_due(self, medium: Medium, checked_s: float, now_s: float) -> None:
        if not medium.unsynced:
            return
        # A page that is newly dirty may have been so since the check before this one.
        self._sync_at_s = min(self._sync_at_s, checked_s + SYNC_INTERVAL_S)
        is_due = now_s >= self._sync_at_s or medium.dirty.size_bytes > MOST_DIRTY_BYTES
        if is_due and medium.start_sync():
            self._synced_s, self._sync_at_s = now_s, math.inf

    def is_read_only(self) -> bool:
        """With the budget spent, a run that has written nothing leaves the image as it found it."""
        medium = self._translation.medium
        is_untouched = medium and medium.written_bytes == medium.written_before_bytes > 0
        return bool(is_untouched) and self._translation.is_spent()

    def save(self, closed: bool) -> None:
        # The medium counts a failure, and what was not saved stays due.
        if medium := self._translation.medium:
            totals = dataclasses.replace(medium.totals, clock_lead_s=self._clock_offset_s())
            self._due_bytes = totals.bytes_written + medium.most_unsaved_bytes
            with suppress(OSError):
                if not self._translation.is_spent():
                    medium.clear_removed()
                medium.checkpoint(self._translation.blocks.unsaved(), totals, closed)
                self._saved_lead_s = totals.clock_lead_s

    def _clock_offset_s(self) -> float:
        """The next process starts from the wall clock, whatever steps this caller has hidden."""
        totals = self._translation.totals
        seen_s = totals.clock_s - self._wall_clock() if self._wall_clock else 0.0
        self._lead_s = max(self._lead_s, totals.clock_lead_s, seen_s)
        return self._lead_s
