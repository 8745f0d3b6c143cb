"""The paper's eviction problem, solved exactly for a small catalogue.

The cache is a set of at most B unit-size files. File m is requested at rate λ and, while stored,
expires at rate μ. A miss costs c and stores the file; if the cache is full, one file must go, and
it may be the one just requested. Policy iteration finds the least long-run cost a second.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import PolicyError
from policies.plan import Plan

MOST_STATES = 2_500


class EvictionCosts(NamedTuple):
    """Long-run cost a second."""

    rule: float
    """Of evicting the least p·c."""
    optimum: float

    @property
    def gap(self) -> float:
        """The share by which the rule exceeds the optimum."""
        return self.rule / self.optimum - 1


def eviction_costs(
    rates_per_s: Sequence[float],
    expiries_per_s: Sequence[float],
    costs: Sequence[float],
    slots: int,
) -> EvictionCosts:
    files = len(rates_per_s)
    columns = (rates_per_s, expiries_per_s, costs)
    if slots < 1 or not files or any(len(column) != files for column in columns):
        raise PolicyError(
            "the eviction MDP needs a slot, and a rate, expiry and cost for each file"
        )
    if not all(0 < value < math.inf for column in columns for value in column):
        raise PolicyError("the eviction MDP needs finite rates, expiries and costs above 0")
    sizes = range(min(slots, files) + 1)
    states = itertools.accumulate(math.comb(files, size) for size in sizes)
    if any(count > MOST_STATES for count in states):
        raise PolicyError(
            f"the eviction MDP takes at most {MOST_STATES:,} cache states, and {files:,} files "
            f"in {slots:,} slots have more; 14 files in 4 slots fit"
        )
    chain = _Chain(rates_per_s, expiries_per_s, costs, slots)
    choices = chain.choose(lambda victim, _: rates_per_s[victim] * costs[victim])
    rule, values = chain.evaluate(choices)
    optimum = rule
    while chain.improve(choices, values):
        optimum, values = chain.evaluate(choices)
    return EvictionCosts(rule, min(optimum, rule))


def plan_eviction_costs(plan: Plan, slots: int) -> EvictionCosts:
    """For the objects that a plan writes, at the costs by which dare-delta ranks them."""
    written = plan.retentions_s > 0
    if not written.any():
        raise PolicyError("this plan writes nothing, so there is no eviction to study")
    return eviction_costs(
        plan.catalogue.rates_per_s[written].tolist(),
        (1 / plan.retentions_s[written]).tolist(),
        plan.miss_damages[written].tolist(),
        slots,
    )


class _Chain:
    """States are numbered, with the empty cache as 0. A choice is the state that it leads to."""

    def __init__(
        self, rates: Sequence[float], expiries: Sequence[float], costs: Sequence[float], slots: int
    ) -> None:
        files = range(len(rates))
        caches = [
            frozenset(cache)
            for size in range(min(slots, len(rates)) + 1)
            for cache in itertools.combinations(files, size)
        ]
        number = {cache: state for state, cache in enumerate(caches)}
        self._costs_per_s = np.zeros(len(caches))
        self._forced = np.zeros((len(caches), len(caches)))
        self._decisions: list[tuple[int, float, dict[int, int]]] = []
        for state, cache in enumerate(caches):
            for file in files:
                if file in cache:
                    self._forced[state, number[cache - {file}]] += expiries[file]
                    continue
                self._costs_per_s[state] += rates[file] * costs[file]
                crowd = cache | {file}
                if len(cache) < slots:
                    self._forced[state, number[crowd]] += rates[file]
                else:
                    # The request comes first, so that it is the one to go when there is a tie.
                    outcomes = {victim: number[crowd - {victim}] for victim in (file, *cache)}
                    self._decisions.append((state, rates[file], outcomes))

    def choose(self, score: Callable[[int, int], float]) -> list[int]:
        """At each decision, the outcome of least `score(victim, outcome)`."""
        return [
            min(outcomes.items(), key=lambda option: score(*option))[1]
            for _, _, outcomes in self._decisions
        ]

    def improve(self, choices: list[int], values: NDArray[np.float64]) -> bool:
        noise = 1e-10 * float(np.abs(values).max())
        improved = False
        for place, best in enumerate(self.choose(lambda _, outcome: float(values[outcome]))):
            if values[best] < values[choices[place]] - noise:
                choices[place], improved = best, True
        return improved

    def evaluate(self, choices: list[int]) -> tuple[float, NDArray[np.float64]]:
        """The mean cost g and relative values h that solve cost + Q·h = g, with h(empty) = 0."""
        generator = self._forced.copy()
        for (state, rate, _), outcome in zip(self._decisions, choices, strict=True):
            if outcome != state:
                generator[state, outcome] += rate
        np.fill_diagonal(generator, -generator.sum(axis=1))
        generator[:, 0] = -1
        values = np.asarray(np.linalg.solve(generator, -self._costs_per_s), dtype=np.float64)
        mean, values[0] = float(values[0]), 0
        return mean, values
