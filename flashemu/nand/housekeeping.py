"""Decides when wear is saved to the image, and when the image is pushed to the disk."""

import dataclasses
import math
from collections.abc import Callable
from contextlib import suppress

from flashemu.nand.accounts import WearRate
from flashemu.nand.translation import Translation

_SAVE_INTERVAL_S = 0.25
_SAVES_PER_FILL = 16
_IDLE_SAVE_INTERVAL_S = 60.0
_SYNC_INTERVAL_S = 5.0
CLOCK_JITTER_S = 1.0


class Housekeeping:
    def __init__(self, translation: Translation, wall_clock: Callable[[], float] | None) -> None:
        self.wear_rate = WearRate(translation.totals)
        self._due_s, self._due_bytes = -math.inf, 0
        self._translation = translation
        self._saved_s = self._synced_s = -math.inf
        self._wall_clock = wall_clock
        self._lead_s = self._saved_lead_s = translation.totals.clock_lead_s

    def run_if_due(self) -> None:
        totals = self._translation.totals
        now_s = totals.clock_s
        if now_s < self._due_s and totals.bytes_written <= self._due_bytes:
            return
        self._due_s = now_s + _SAVE_INTERVAL_S
        capacity_bytes = self._translation.spec.capacity_bytes
        self._due_bytes = totals.bytes_written + capacity_bytes // _SAVES_PER_FILL
        self.wear_rate.update()
        medium = self._translation.medium
        if medium is None:
            return
        stepped = self._clock_offset_s() > self._saved_lead_s + CLOCK_JITTER_S
        if medium.changed or stepped or now_s >= self._saved_s + _IDLE_SAVE_INTERVAL_S:
            self._saved_s = now_s
            self.save(closed=False)
        if now_s >= self._synced_s + _SYNC_INTERVAL_S and medium.start_sync():
            self._synced_s = now_s

    def save(self, closed: bool) -> None:
        # The medium counts a failure, and what was not saved stays due.
        if medium := self._translation.medium:
            totals = dataclasses.replace(medium.totals, clock_lead_s=self._clock_offset_s())
            with suppress(OSError):
                medium.checkpoint(self._translation.blocks.unsaved(), totals, closed)
                self._saved_lead_s = totals.clock_lead_s

    def _clock_offset_s(self) -> float:
        """The next process starts from the wall clock, whatever steps this caller has hidden."""
        totals = self._translation.totals
        seen_s = totals.clock_s - self._wall_clock() if self._wall_clock else 0.0
        self._lead_s = max(self._lead_s, totals.clock_lead_s, seen_s)
        return self._lead_s
