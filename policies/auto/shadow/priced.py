"""One shadow cache for each of a ladder of fixed miss prices.

Each applies the real rule and forecast at its own price, and has its own price of space. A shadow
is a column of deadlines, one for each followed object, so numpy runs them all at once.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flashemu.damage import DamageCurve
from policies.auto.classes import Flags, Floats, Ints
from policies.auto.rule import BYPASS, Cases, Ladder, choose_at_prices
from policies.auto.shadow.sample import Requests
from policies.auto.space import next_rents

PRICES = 56
_HOTTEST_PER_S = 100.0
"""The lowest price would just keep one byte that is requested so often."""
_LARGEST_BYTES = 2.0**30
"""The highest would keep an object so large, for the longest retention, to save one miss."""
_CASES_PER_SLICE = 256

MISSED, WRITTEN, DAMAGE = range(3)
"""The rows of a table of totals: the cost of the misses, the bytes written and their damage."""


def prices_for(ladder: Ladder) -> Floats:
    lowest = float((ladder.wear / ladder.array_s).min()) / _HOTTEST_PER_S
    return np.geomspace(lowest, _LARGEST_BYTES * ladder.wear[-1], PRICES)


class Run(NamedTuple):
    """Some requests, with each object's together and in order of time."""

    requests: Requests
    cases: Ints
    starts: Ints
    """Where each object's requests start. `rows` and `new` also have an entry for each object."""
    rows: Ints
    new: Flags


class PricedShadows:
    def __init__(self, ladder: Ladder, curve: DamageCurve, most_objects: int) -> None:
        self.ladder, self._curve = ladder, curve
        self.prices = prices_for(ladder)
        self.rents: Floats = np.zeros(PRICES)
        self.totals: Floats = np.zeros((3, PRICES))
        """Of the present batch."""
        self.deadlines_s: Floats = np.empty((most_objects, PRICES))
        self._used_bytes, self._evictions, self._log_yields = np.zeros((3, PRICES))
        self._retentions_s, self._wear = np.zeros((2, 0, PRICES))
        self._first_writer: Ints = np.zeros(0, dtype=np.int64)

    def decide(self, cases: Cases, useful_s: Floats, span_s: float) -> Iterator[None]:
        """Start a batch: choose a retention for each case at each price."""
        self.totals = np.zeros((3, PRICES))
        rungs = np.empty((len(useful_s), PRICES), dtype=np.int64)
        for start in range(0, len(rungs), _CASES_PER_SLICE):
            some = slice(start, start + _CASES_PER_SLICE)
            rungs[some] = choose_at_prices(
                self.ladder, cases, some, self.prices, self.rents, span_s
            )
            yield
        written = (rungs != BYPASS) & (useful_s[:, None] > 0)
        self._retentions_s = np.minimum(self.ladder.array_s[rungs], useful_s[:, None]) * written
        wear = self._curve.over(self.ladder.array_s)[rungs]
        self._wear = np.minimum(wear, self._curve.over(useful_s)[:, None]) * written
        self._first_writer = np.where(written.any(axis=1), written.argmax(axis=1), PRICES)

    def serve(self, run: Run, rate: float) -> None:
        requests, starts = run.requests, run.starts
        lengths = np.diff(starts, append=len(run.cases))
        self.deadlines_s[run.rows[run.new]] = -np.inf
        deadlines_s = self.deadlines_s[run.rows]

        # An object needs no stepping through if each shadow either holds it throughout, or
        # neither holds nor wants it. That is true of most hot objects, which have most requests.
        lacking = deadlines_s <= requests.times_s[starts + lengths - 1, None]
        wanted = (
            np.arange(PRICES) >= np.minimum.reduceat(self._first_writer[run.cases], starts)[:, None]
        )
        held = deadlines_s > requests.times_s[starts, None]
        busy = (lacking & (wanted | held)).any(axis=1)
        busy |= np.logical_or.reduceat(requests.unavoidable, starts)
        idle_costs = np.add.reduceat(requests.charges, starts) * ~busy
        self.totals[MISSED] += idle_costs @ lacking / rate
        if busy.any():
            objects = np.flatnonzero(busy)
            objects = objects[np.argsort(-lengths[objects], kind="stable")]
            self._step_through(run, objects, lengths[objects], rate)

    def _step_through(self, run: Run, objects: Ints, lengths: Ints, rate: float) -> None:
        """Round r takes every object's rth request. Objects come with the most requested first."""
        widths = np.searchsorted(-lengths, -np.arange(lengths[0]))
        ends = np.cumsum(widths)
        rounds = np.repeat(np.arange(len(widths)), widths)
        order = run.starts[objects][np.arange(ends[-1]) - (ends - widths)[rounds]] + rounds
        requests, cases = run.requests.only(order), run.cases[order]
        retentions_s = self._retentions_s[cases]
        renewed_s = retentions_s + requests.times_s[:, None]
        asked_s = np.where(requests.unavoidable, np.inf, requests.times_s)[:, None]
        missed = np.empty(renewed_s.shape, dtype=np.bool_)
        deadlines_s = self.deadlines_s[run.rows[objects]]
        for end, width in zip(ends.tolist(), widths.tolist(), strict=True):
            now, held_s = slice(end - width, end), deadlines_s[:width]
            np.copyto(
                held_s, renewed_s[now], where=np.less_equal(held_s, asked_s[now], missed[now])
            )
        self.deadlines_s[run.rows[objects]] = deadlines_s

        # An object that the real cache had before it was followed, as after a restart, is taken
        # to have been in every shadow that wants it.
        inherited = np.flatnonzero(run.new[objects] & ~requests.missed[: len(objects)])
        missed[inherited] &= retentions_s[inherited] == 0
        wear = self._wear[cases]
        wear *= missed
        self.totals[MISSED] += requests.charges @ missed / rate
        self.totals[WRITTEN] += requests.sizes_bytes @ (wear > 0) / rate
        self.totals[DAMAGE] += requests.sizes_bytes @ wear / rate

    def evict(
        self, rows: Ints, sizes_bytes: Floats, yields: Floats, capacity_bytes: float, now_s: float
    ) -> None:
        """Bring every shadow within its capacity. `rows` come with the lowest yield first."""
        held = self.deadlines_s[rows] > now_s
        self._used_bytes = sizes_bytes @ held
        over = np.flatnonzero(self._used_bytes > capacity_bytes)
        excess_bytes = self._used_bytes[over] - capacity_bytes
        # Most victims are among the first rows, so the others are looked at only if need be.
        start, step = 0, 256
        while len(over) and start < len(rows):
            some = slice(start, start + step)
            stored = held[some, over].T
            stored_bytes = stored * sizes_bytes[some]
            freed_bytes = np.cumsum(stored_bytes, axis=1)
            victims = stored & (freed_bytes - stored_bytes < excess_bytes[:, None])
            shadows, places = np.nonzero(victims)
            self.deadlines_s[rows[some][places], over[shadows]] = -np.inf
            self._evictions[over] += victims.sum(axis=1)
            self._log_yields[over] += victims @ np.log(yields[some])
            excess_bytes -= freed_bytes[:, -1]
            over, excess_bytes = over[excess_bytes > 0], excess_bytes[excess_bytes > 0]
            start, step = start + step, 2 * step

    def reprice(self, capacity_bytes: float) -> None:
        """End a batch."""
        fill = self._used_bytes / max(capacity_bytes, 1e-9)
        self.rents = next_rents(self.rents, self._evictions, self._log_yields, fill)
        self._evictions[:] = self._log_yields[:] = 0.0
