"""Notices an outright change of popularity, which slowly fading counts would be late to show.

A favourite is an object whose count is above that of a typical request. Popularity has changed when
the favourites have lost most of their share of the requests *and* most of their rate, while other
objects are missed again and again. A scan leaves their rate alone, a quiet night their share, and
a crawler on a quiet night does not come back for what it has fetched.
"""

import numpy as np

from policies.auto.classes import Floats, Ints
from policies.auto.journal import Part
from policies.auto.space import Space

_COLLAPSE = 1 / 4
"""Of the favourites' usual share and rate."""
_REPEATED_MISSES = 0.05
"""The share of requests that must miss an object which was requested since the collapse. It is
small because the rule writes most newcomers for a short while, and so they seldom miss twice."""
_EVIDENCE = 256
_ROOMY_EVIDENCE = 2_048
"""The least number of requests that a collapse must last. With room to spare, old favourites are in
nobody's way, and a false alarm costs more than a late one."""
_MOST_NOTED = 8_192
"""Requests of a collapse whose objects are noted."""
_HISTORY_PER_EVIDENCE = 20
"""A shorter history adapts soon enough by itself."""


class ChangeDetector:
    def __init__(self) -> None:
        self._collapse_slots: Ints = np.empty(0, dtype=np.int64)
        self.restart()

    def restart(self) -> None:
        # Faded sums over ordinary traffic, and plain sums since the favourites' share collapsed.
        self._requests = self._log_counts = self._favourites = self._elapsed_s = 0.0
        self._collapse_requests = self._collapse_favourites = self._collapse_s = (
            self._repeated_misses
        ) = 0.0

    def has_changed(self, part: Part, last_request: int, counts: Floats, space: Space) -> bool:
        """Take the next few requests, with the count of each one's object."""
        elapsed_s = float(part.times_s[-1] - part.times_s[0])
        requests, log_counts = len(counts), np.log(counts)
        typical = self._log_counts / self._requests if self._requests else log_counts.mean()
        favourites = np.count_nonzero(log_counts > typical)
        if self._collapse_requests or 2 * favourites * self._requests < self._favourites * requests:
            favourites = np.count_nonzero(counts - self._since_collapse(part) > np.exp(typical))
        if favourites * self._requests >= _COLLAPSE * self._favourites * requests:
            self._collapse_requests = self._collapse_favourites = self._collapse_s = (
                self._repeated_misses
            ) = 0.0
            # The past fades, so that `typical` keeps up with the growing counts.
            kept = 1 - requests / (2 * self._requests + requests)
            self._requests = self._requests * kept + requests
            self._log_counts = self._log_counts * kept + float(log_counts.sum())
            self._favourites = self._favourites * kept + favourites
            self._elapsed_s = self._elapsed_s * kept + elapsed_s
            return False
        self._collapse_requests += requests
        self._collapse_favourites += favourites
        self._collapse_s += elapsed_s
        missed_gaps = part.gaps[part.missed - last_request - 1]
        is_roomy = space.used_bytes < space.capacity_bytes / 8
        needed_requests = max(len(space) / 4, _ROOMY_EVIDENCE if is_roomy else _EVIDENCE)
        self._repeated_misses += np.count_nonzero(
            (missed_gaps > 0) & (missed_gaps < self._collapse_requests)
        )
        # A burst may be over before a single favourite was due, and then it proves nothing.
        due = self._favourites * self._collapse_s / self._elapsed_s if self._elapsed_s else 0.0
        return bool(
            needed_requests <= min(self._collapse_requests, self._requests / _HISTORY_PER_EVIDENCE)
            and max(self._collapse_favourites / _COLLAPSE, needed_requests * _COLLAPSE) < due
            and self._repeated_misses > _REPEATED_MISSES * self._collapse_requests
        )

    def _since_collapse(self, part: Part) -> Ints:
        """The requests that each object has had in the collapse. New favourites soon have many."""
        if self._collapse_requests < _MOST_NOTED:
            earlier = self._collapse_slots[: int(self._collapse_requests)]
            self._collapse_slots = np.sort(np.concatenate((earlier, part.slots)))
        noted = self._collapse_slots
        return noted.searchsorted(part.slots, "right") - noted.searchsorted(part.slots)
