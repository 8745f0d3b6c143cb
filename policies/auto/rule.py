"""The decision. For an object of size s whose miss costs δ, choose the retention T that minimises

    (ν·δ + s·f(T) + θ·s·T) / (1 + H(T)),

the cost per request of one miss, one write and the hits that follow. Bypass if nothing beats ν·δ.
`Rule` decides one request at one price, and `choose_at_prices` many requests at many prices.
"""

import bisect
from math import floor, inf, log, log2
from typing import NamedTuple

import numpy as np

from flashemu.damage import DamageCurve
from policies.auto.classes import AGES_S, UNSEEN_COUNT, Floats, Ints, class_of, classes_of
from policies.base import Bypass

_COUNT_STEPS = 4
_COST_STEPS = 2
"""Objects are told apart in so many steps an octave."""
_LEAST_HITS = 0.01
"""The model lets a short write cost next to nothing, but a real one is never free."""
_LEAST_PRICE = 1e-100
"""It buys nothing already, and dividing by less could overflow."""
_RENT_SHARE = 0.5
_PAID_SPANS = 2.0
_STEEP = 1.5
_ALIKE = 1.02
_CASES_AT_ONCE = 32
"""So many cases at every price and retention fit the processor's cache."""

BYPASS = -1
"""In place of a rung: nothing is written."""


class Choice(NamedTuple):
    retention_s: float
    """Zero for a bypass."""
    refusal: Bypass
    hits_per_s: float


_NOT_WORTH_WEAR = Choice(0.0, Bypass.NOT_WORTH_WEAR, 0.0)
_NOT_WORTH_SPACE = Choice(0.0, Bypass.NOT_WORTH_SPACE, 0.0)


class Ladder:
    """The retentions to choose from, and what each is charged for one byte.

    `by_bytes` charges every write as the longest, so that a price saves bytes and not retention.
    """

    def __init__(self, curve: DamageCurve, *, by_bytes: bool = False) -> None:
        longest_s = curve.longest_retention_s
        self.array_s: Floats = np.minimum(
            AGES_S[: np.searchsorted(AGES_S, longest_s) + 1], longest_s
        )
        self.retentions_s: list[float] = self.array_s.tolist()
        self.wear = curve.over(np.maximum(self.array_s, longest_s * by_bytes))
        level = np.searchsorted(self.wear, self.wear * _ALIKE, side="right") - 1
        self.longest_alike: list[int] = level.tolist()
        """For each rung, the highest that does next to no more damage."""
        self.is_flat = self.longest_alike[0] == len(level) - 1
        rise = log(self.wear[-1] / self.wear[-2])
        self.is_steep = rise / log(self.array_s[-1] / self.array_s[-2]) > _STEEP

    def top(self, span_s: float) -> int:
        """The highest rung to consider when the forecast rests on `span_s` of traffic.

        Far beyond that the forecast is a guess. A steep curve keeps retentions near it unaided, but
        under a gentle one the guess alone would buy years, so those are taken only if free.
        """
        if self.is_steep:
            return len(self.retentions_s) - 1
        return self.longest_alike[self.rung(_PAID_SPANS * span_s)]

    def is_level_up_to(self, retention_s: float) -> bool:
        """Whether the shortest write costs as much as one that lasts so long."""
        return self.longest_alike[0] >= self.rung(retention_s)

    def rung(self, retention_s: float) -> int:
        """The lowest that is long enough, or else the top."""
        return min(bisect.bisect_left(self.retentions_s, retention_s), len(self.retentions_s) - 1)


class Terms(NamedTuple):
    miss_price: float
    span_s: float
    """The time that the forecast rests on."""
    least_s: float = 0.0
    """If set, everything is written, for this long or longer."""
    rent: float = 0.0
    """θ/ν: the misses that a byte-second is worth."""
    look_ahead_s: float = 0.0
    """The time over which the yields of stored objects are taken."""


class Rule:
    """Choices under one forecast and one set of terms. Near-equal objects share a choice."""

    def __init__(self, ladder: Ladder, hits: Floats, terms: Terms) -> None:
        self._ladder = ladder
        self._least_s = terms.least_s
        self._soon = ladder.rung(terms.look_ahead_s)
        self._top = ladder.top(terms.span_s)
        rungs = slice(self._top + 1)
        self._hits = hits[:, rungs]
        wear = ladder.wear[rungs] / max(terms.miss_price, _LEAST_PRICE)
        self._space = terms.rent * ladder.array_s[rungs]
        self._full = terms.rent > 0
        self._outlay = wear + self._space
        self._evictable_outlay = wear + _RENT_SHARE * self._space
        self._outlooks: dict[tuple[int, int, int], Floats] = {}
        self._choices: dict[tuple[int, int, int, int], Choice] = {}

    def choose(self, count: float, gap: int, cost_per_byte: float, useful_s: float) -> Choice:
        if useful_s <= 0:
            return _NOT_WORTH_WEAR
        case = (
            floor(_COUNT_STEPS * log2(count + UNSEEN_COUNT) + 0.5),
            (gap.bit_length() + 1) >> 1,
            floor(_COST_STEPS * log2(cost_per_byte) + 0.5),
            self._top if useful_s == inf else min(self._ladder.rung(useful_s), self._top),
        )
        choice = self._choices.get(case)
        if choice is None:
            choice = self._work_out(*case)
            if choice.retention_s < self._least_s:
                ladder = self._ladder
                rung = ladder.longest_alike[ladder.rung(self._least_s)]
                choice = Choice(ladder.retentions_s[rung], Bypass.NOT_WORTH_SPACE, inf)
            self._choices[case] = choice
        return choice

    def _outlook(self, count_step: int, gap_level: int, top: int) -> Floats:
        """1 + H(T): the requests that one miss serves, at each retention."""
        count = 2.0 ** (count_step / _COUNT_STEPS)
        served: Floats = self._hits[class_of(count - UNSEEN_COUNT, gap_level)] * count + 1.0
        if top < self._top:
            served[top:] = served[top]
        self._outlooks[count_step, gap_level, top] = served
        return served

    def _work_out(self, count_step: int, gap_level: int, cost_step: int, top: int) -> Choice:
        """All costs here are in misses per byte."""
        ladder = self._ladder
        miss = 2.0 ** (cost_step / _COST_STEPS)
        served = self._outlooks.get((count_step, gap_level, top))
        if served is None:
            served = self._outlook(count_step, gap_level, top)
        costs = (self._outlay + miss) / served
        best = int(costs.argmin())
        hits = served.item(best) - 1
        if costs.item(best) >= miss or hits < _LEAST_HITS:
            crowded_out = self._full and (served < self._space / miss + (1 + _LEAST_HITS)).all()
            return _NOT_WORTH_SPACE if crowded_out else _NOT_WORTH_WEAR

        retentions_s, soon = ladder.retentions_s, min(best, self._soon)
        hits_per_s = max(hits / retentions_s[best], (served.item(soon) - 1) / retentions_s[soon])
        if self._full and not ladder.is_flat:
            # An object that falls idle is evicted and pays no more rent, so it may be given longer.
            best = int(((self._evictable_outlay + miss) / served).argmin())
        best = min(ladder.longest_alike[best], top)
        return Choice(retentions_s[best], Bypass.NOT_WORTH_SPACE, hits_per_s)


class Cases(NamedTuple):
    """The distinct cases among some requests, rounded as `Rule.choose` rounds them."""

    served: Floats
    """1 + H(T), by case and age."""
    costs_per_byte: Floats
    useful_rungs: Ints
    of_request: Ints


def cases_of(
    hits: Floats, counts: Floats, gaps: Ints, costs_per_byte: Floats, useful_s: Floats
) -> Cases:
    count_steps = np.floor(_COUNT_STEPS * np.log2(counts + UNSEEN_COUNT) + 0.5)
    cost_steps = np.floor(_COST_STEPS * np.log2(costs_per_byte) + 0.5)
    useful_rungs = np.searchsorted(AGES_S[:-1], useful_s)
    gap_levels = (np.frexp(gaps)[1] + 1) // 2
    codes = ((count_steps * 1024 + cost_steps) * 128 + useful_rungs) * 64 + gap_levels
    _, one, of_request = np.unique(codes, return_index=True, return_inverse=True)
    rounded = 2.0 ** (count_steps[one] / _COUNT_STEPS)
    classes = classes_of(rounded - UNSEEN_COUNT, gaps[one])
    rungs = np.minimum(np.arange(len(AGES_S)), useful_rungs[one, None])
    served = 1 + rounded[:, None] * hits[classes[:, None], rungs]
    return Cases(served, 2.0 ** (cost_steps[one] / _COST_STEPS), useful_rungs[one], of_request)


def choose_at_prices(
    ladder: Ladder, cases: Cases, some: slice, prices: Floats, rents: Floats, span_s: float
) -> Ints:
    """The rung that `Rule` gives `some` of the cases at each price and its rent, or BYPASS."""
    top = ladder.top(span_s)
    served, miss = cases.served[some, : top + 1], cases.costs_per_byte[some, None]
    longest = np.minimum(cases.useful_rungs[some, None], top)
    # Leave out the retentions too short for any hit, and the prices too low for any write.
    first = int(np.argmax(served.max(axis=0) > 1 + _LEAST_HITS / 100))
    rungs = slice(first, top + 1)
    served, retentions_s = served[:, rungs], ladder.array_s[rungs]
    savings = miss * (served - 1)
    if ladder.longest_alike[0] >= top:
        # Every write costs the same, so all that is asked is whether its net saving pays for it.
        with np.errstate(divide="ignore"):
            levels, level = np.unique(np.round(2 * np.log2(rents)), return_inverse=True)
        savings[served < 1 + _LEAST_HITS] = 0.0
        net = np.array([(savings - 2 ** (n / 2) * retentions_s).max(axis=1) for n in levels])
        return np.where(net.T[:, level] > ladder.wear[0] / prices, longest, BYPASS)

    best_return = (savings.max(axis=0) / ladder.wear[rungs]).max()
    buying = slice(int(np.searchsorted(prices * best_return, 1.0)), None)
    wear = ladder.wear[rungs] / prices[buying, None]
    space = rents[buying, None] * retentions_s
    outlays = wear + space
    best = _cheapest(outlays, miss, served)
    hits = np.take_along_axis(served, best, axis=1) - 1
    pays = (hits >= _LEAST_HITS) & (miss * hits > outlays[np.arange(len(outlays)), best])
    if len(full := np.flatnonzero(rents[buying])):
        best[:, full] = _cheapest((wear + _RENT_SHARE * space)[full], miss, served)
    best = np.minimum(np.take(ladder.longest_alike, first + best), longest)
    chosen = np.full((len(miss), len(prices)), BYPASS)
    chosen[:, buying] = np.where(pays, best, BYPASS)
    return chosen


def _cheapest(outlays: Floats, miss: Floats, served: Floats) -> Ints:
    """Single precision is twice as quick, and near enough."""
    best = np.empty((len(miss), len(outlays)), dtype=np.int64)
    outlay = np.minimum(outlays, 1e30).astype(np.float32)
    misses, shares = miss.astype(np.float32)[:, None], (1 / served).astype(np.float32)[:, None]
    for start in range(0, len(miss), _CASES_AT_ONCE):
        some = slice(start, start + _CASES_AT_ONCE)
        costs = outlay + misses[some]
        costs *= shares[some]
        best[some] = costs.argmin(axis=2)
    return best
