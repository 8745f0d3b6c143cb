"""Generated traffic whose popularity does not hold still. The total rate stays that of Zipf's."""

from collections.abc import Sequence
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from flashemu.parsing.errors import InputError
from flashemu.parsing.units import format_duration
from loadgen.workloads.zipf import Chooser, ZipfWorkload

_SHIFTED_SHARE = 0.25
_MOST_SHIFTS = 10_000
_OLDEST_AGE_IN_LIVES = 6


class Pattern(StrEnum):
    STEADY = "steady"
    BURSTY = "bursty"
    SHIFTING = "shifting"
    VIEWING = "viewing"


class _ChangingWorkload(ZipfWorkload):
    _USUAL_PERIODS: int

    def __init__(
        self,
        alpha: float,
        objects: int,
        requests: int,
        *,
        period_s: float | None = None,
        seed: int = 0,
        rate_per_s: float | None = None,
        size_bytes: int | Sequence[int] = 1,
    ) -> None:
        super().__init__(
            alpha, objects, requests, seed=seed, rate_per_s=rate_per_s, size_bytes=size_bytes
        )
        self._period_s = (
            self.expected_span_s / self._USUAL_PERIODS if period_s is None else period_s
        )
        if not self._period_s > 0:
            raise InputError("--period must be above 0")


class BurstyWorkload(_ChangingWorkload):
    """Short-lived content: each object is published once, and interest in it dies away.

    Objects take turns at being new, in random order, each for a time in proportion to its Zipf
    weight. A request is for whichever was new an exponential time ago, of mean `period_s`.
    """

    _USUAL_PERIODS = 100

    def _chooser(self, random: np.random.Generator) -> Chooser:
        oldest_s = _OLDEST_AGE_IN_LIVES * self._period_s
        order = random.permutation(len(self.rates))
        turns = np.cumsum(self.rates[order])
        turns_end_s = turns / turns[-1] * (self.expected_span_s + oldest_s) - oldest_s

        def choose(times_s: NDArray[np.float64]) -> NDArray[np.int64]:
            ages_s = random.exponential(self._period_s, len(times_s)) % oldest_s
            return np.asarray(order.take(turns_end_s.searchsorted(times_s - ages_s), mode="clip"))

        return choose


class ShiftingWorkload(_ChangingWorkload):
    """Every `period_s`, a random quarter of the objects trade their ranks."""

    _USUAL_PERIODS = 10

    def _chooser(self, random: np.random.Generator) -> Chooser:
        shortest_s = self.expected_span_s / _MOST_SHIFTS
        if self._period_s < shortest_s:
            raise InputError(f"--period must be at least {format_duration(shortest_s)} here")
        picks, shifts = random.spawn(2)
        choose_ranks = super()._chooser(picks)
        holders = np.arange(len(self.rates))
        moved = min(len(holders), max(2, round(_SHIFTED_SHARE * len(holders))))
        shifts_made = 0

        def choose(times_s: NDArray[np.float64]) -> NDArray[np.int64]:
            nonlocal shifts_made
            keys = choose_ranks(times_s)
            periods, starts = np.unique(times_s // self._period_s, return_index=True)
            for period, part in zip(periods, np.split(keys, starts[1:]), strict=True):
                while shifts_made < period:
                    ranks = shifts.choice(len(holders), moved, replace=False)
                    holders[ranks] = holders[np.roll(ranks, 1)]
                    shifts_made += 1
                part[:] = holders[part]
            return keys

        return choose
