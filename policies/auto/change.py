"""Notices an outright change of popularity, which slowly fading counts would be late to show.

A favourite is an object whose count is above that of a typical request. Popularity has changed when
the favourites have lost most of their share of the requests *and* most of their rate, while other
objects are missed again and again. A scan leaves their rate alone, a quiet night their share, and
a crawler on a quiet night does not come back for what it has fetched.
"""

import numpy as np

from policies.auto.classes import Floats, Ints

_COLLAPSE = 1 / 4
"""Of the favourites' usual share and rate."""
_REPEATED_MISSES = 0.1
"""The share of requests that must miss an object which was requested since the collapse."""
_HISTORY_PER_EVIDENCE = 20
"""A shorter history adapts soon enough by itself."""


class ChangeDetector:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._requests = self._log_counts = self._favourites = self._elapsed_s = 0.0
        self._odd_requests = self._odd_favourites = self._odd_s = self._repeated_misses = 0.0

    def has_changed(
        self, counts: Floats, missed_gaps: Ints, elapsed_s: float, needed_requests: float
    ) -> bool:
        """Take the next few requests: their objects' counts, and the last gaps of those missed."""
        requests, log_counts = len(counts), np.log(counts)
        typical = self._log_counts / self._requests if self._requests else log_counts.mean()
        favourites = np.count_nonzero(log_counts > typical)
        if favourites * self._requests >= _COLLAPSE * self._favourites * requests:
            self._odd_requests = self._odd_favourites = self._odd_s = self._repeated_misses = 0.0
            # The past fades, so that `typical` keeps up with the growing counts.
            kept = 1 - requests / (2 * self._requests + requests)
            self._requests = self._requests * kept + requests
            self._log_counts = self._log_counts * kept + float(log_counts.sum())
            self._favourites = self._favourites * kept + favourites
            self._elapsed_s = self._elapsed_s * kept + elapsed_s
            return False
        self._odd_requests += requests
        self._odd_favourites += favourites
        self._odd_s += elapsed_s
        self._repeated_misses += np.count_nonzero(
            (missed_gaps > 0) & (missed_gaps < self._odd_requests)
        )
        # A burst may be over before a single favourite was due, and then it proves nothing.
        due = self._favourites * self._odd_s / self._elapsed_s if self._elapsed_s else 0.0
        return bool(
            needed_requests <= min(self._odd_requests, self._requests / _HISTORY_PER_EVIDENCE)
            and max(self._odd_favourites / _COLLAPSE, needed_requests * _COLLAPSE) < due
            and self._repeated_misses > _REPEATED_MISSES * self._odd_requests
        )
