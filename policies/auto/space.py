"""The stored objects, which of them to evict, and the price of space.

An object's *yield* is the miss cost that it is expected to save per byte and second, from the same
forecast that chose its retention. Victims are the lowest yields of a bounded sample, so eviction
takes constant time. The rent that a newcomer must beat is the yield at which objects are evicted.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from policies.auto.classes import AGES_S, BINS, UNSEEN_COUNT, Floats, bins_of, classes_of
from policies.auto.columns import column, doubled, view
from policies.auto.history import SURGE_REQUESTS, History
from policies.auto.learner import Traffic

_SAMPLE = 1024
_VICTIM_SHARE = 1 / 16
_TRUST = 0.3
"""How much a large count outweighs a silence. It would be 1 if popularity never moved."""
_LOOK_AHEAD = 0.25
_FULL = 0.97
_RENT_SCALE = 0.7
"""Below 1, since a newcomer that disappoints can be evicted before it has paid its whole rent."""


def look_ahead_s(objects: float, traffic: Traffic) -> float:
    """The time over which a yield is taken. A larger cache can wait longer for a hit."""
    return (2 + _LOOK_AHEAD * objects) / traffic.rate_per_s


def yields_of(
    hits: Floats,
    counts: Floats,
    gaps: NDArray[Any],
    idle_s: Floats,
    costs_per_byte: Floats,
    ahead_s: float,
) -> Floats:
    """`counts` and `gaps` are as they were at each object's last request, `idle_s` ago."""
    cells = classes_of(counts, gaps) * BINS
    counts = counts + UNSEEN_COUNT
    since = np.minimum(bins_of(idle_s), BINS - 2)
    until = np.maximum(bins_of(3 * idle_s + ahead_s), since + 1)
    overdue = counts * hits.take(cells + since)
    coming = counts * hits.take(cells + until) - overdue
    # Requests that were due and did not come are evidence against those still forecast.
    hits_per_s = coming / (AGES_S[until] - AGES_S[since]) / (1 + overdue / (counts**_TRUST))
    return np.asarray(np.maximum(hits_per_s * costs_per_byte, 1e-300))


def next_rents(rents: Floats, victims: Floats, log_yields: Floats, fill: Floats) -> Floats:
    """After each batch a rent follows the yield of the victims, or falls while there is room.

    `log_yields` is a sum over the victims, and `fill` the share of the capacity in use.
    """
    margins = _RENT_SCALE * np.exp(log_yields / np.maximum(victims, 1))
    followed = np.where(rents > 0, np.sqrt(rents) * np.sqrt(margins), margins)
    fallen = rents * np.where(fill > _FULL, 0.9, 0.7) * (fill >= 0.5)
    return np.where(victims > 0, followed, fallen)


class Space:
    def __init__(self, capacity_bytes: float, history: History, rng: np.random.Generator) -> None:
        self.capacity_bytes = capacity_bytes
        self.used_bytes = 0
        self.rent = 0.0
        """Miss cost per byte-second; zero until the device fills."""
        self.by_recency = False
        """Evict as LRU does, since the counts are too young to tell objects apart."""
        self._history = history
        self._rng = rng
        self._count = 0
        # Place 0 stands for "not stored".
        self._slots = column("I")
        self._sizes = column("q")
        self._ripe_s = column("d")
        self._candidates: list[tuple[float, int, int]] = []
        """(yield, slot, the object's last request when it was judged), the lowest yield last."""
        self._margin_sum = 0.0
        self._margins = 0

    def __len__(self) -> int:
        return self._count

    def add(self, slot: int, size_bytes: int, ripe_s: float) -> None:
        """From `ripe_s` on, the object's loss is taken for expiry and not for a purge."""
        self._count = place = self._count + 1
        if place == len(self._slots):
            columns = (self._slots, self._sizes, self._ripe_s)
            self._slots, self._sizes, self._ripe_s = map(doubled, columns)
        self._history.places[slot] = place
        self._slots[place], self._sizes[place], self._ripe_s[place] = slot, size_bytes, ripe_s
        self.used_bytes += size_bytes

    def remove(self, slot: int) -> float:
        """Take out a stored object, and return its `ripe_s`."""
        places, slots, sizes = self._history.places, self._slots, self._sizes
        place, last = places[slot], self._count
        ripe_s: float = self._ripe_s[place]
        self.used_bytes -= sizes[place]
        self._count = last - 1
        slots[place] = moved = slots[last]
        sizes[place], self._ripe_s[place] = sizes[last], self._ripe_s[last]
        places[moved] = place
        places[slot] = 0
        return ripe_s

    def make_room(
        self, size_bytes: int, saving_per_s: float, hits: Floats, traffic: Traffic, request: int
    ) -> list[int] | None:
        """Evict until `size_bytes` fit and return the keys; None if keeping them saves more."""
        history = self._history
        lacking = self.used_bytes + size_bytes - self.capacity_bytes
        taken: list[tuple[tuple[float, int, int], int, float]] = []
        lost_per_s = 0.0
        while lacking > 0 and self._count:
            if not self._candidates:
                self._nominate(hits, traffic, request, len(taken))
            yield_, slot, last = candidate = self._candidates.pop()
            place = history.places[slot]
            if not place or history.lasts[slot] != last:
                continue
            freed_bytes = self._sizes[place]
            taken.append((candidate, freed_bytes, self.remove(slot)))
            lost_per_s += yield_ * min(freed_bytes, lacking)
            lacking -= freed_bytes
            if lost_per_s > saving_per_s:
                for candidate, freed_bytes, ripe_s in reversed(taken):
                    self.add(candidate[1], freed_bytes, ripe_s)
                    self._candidates.append(candidate)
                del self._candidates[:-_SAMPLE]
                self._note_margin(taken[0][0][0])
                return None
        for (yield_, _, _), _, _ in taken:
            self._note_margin(yield_)
        return [history.keys[candidate[1]] for candidate, _, _ in taken]

    def restart(self) -> None:
        """The yields of the stored objects have become void."""
        self.rent = self._margin_sum = 0.0
        self._margins = 0
        self._candidates.clear()

    def reprice(self) -> None:
        self._candidates.clear()
        fill = self.used_bytes / max(self.capacity_bytes, 1)
        state = np.array([[self.rent], [self._margins], [self._margin_sum], [fill]])
        self.rent = next_rents(*state).item()
        self._margin_sum, self._margins = 0.0, 0

    def _note_margin(self, yield_: float) -> None:
        if not self.by_recency:
            self._margin_sum += math.log(yield_)
            self._margins += 1

    def _nominate(self, hits: Floats, traffic: Traffic, request: int, taken: int) -> None:
        history, stored = self._history, len(self)
        if stored <= _SAMPLE:
            places = np.arange(1, stored + 1)
        else:
            step = stored // _SAMPLE
            places = (self._rng.integers(stored) + step * np.arange(_SAMPLE)) % stored + 1
        slots = view(self._slots)[places].astype(np.int64)
        lasts = view(history.lasts)[slots]
        costs_per_byte = view(history.costs)[slots] / np.maximum(view(self._sizes)[places], 1)
        yields = yields_of(
            hits,
            np.maximum(view(history.scores)[slots] / traffic.weight - 1, 0.0),
            view(history.gaps)[slots],
            (request - lasts) / traffic.rate_per_s,
            costs_per_byte,
            look_ahead_s(stored, traffic),
        )

        surged = np.flatnonzero(view(history.surges)[slots] == SURGE_REQUESTS)
        if len(surged) and not self.by_recency:
            # These were written on the strength of their last gap, and are kept on the same.
            waits = np.maximum(view(history.gaps)[slots], 4 * (request - lasts))[surged]
            by_gap = traffic.rate_per_s / np.maximum(waits, 1) * costs_per_byte[surged]
            yields[surged] = np.maximum(yields[surged], by_gap)

        if self.by_recency:
            yields = 1 / (request + 1 - lasts)

        # One large newcomer may need thousands of victims: then be less particular.
        wanted = max(int(_VICTIM_SHARE * len(slots)), 4, min(taken, len(slots) // 2))
        lowest = np.argsort(yields)[:wanted][::-1]
        columns = (yields[lowest], slots[lowest], lasts[lowest])
        self._candidates = list(zip(*(each.tolist() for each in columns), strict=True))
