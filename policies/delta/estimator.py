"""Estimates request rates, and keeps the retention program solved for them.

An object's rate is its earlier requests ÷ the time observed. The request in hand is left out,
since counting it would flatter every object that is being decided on; so a first request is never
worth a write. The program is solved over classes of like rate and like cost per byte, which makes
its size independent of the catalogue's.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flashemu.damage import DamageCurve, Measured, Polynomial
from policies.base import Objective
from policies.delta.feedback import Feedback
from policies.delta.history import History, Records
from policies.plan.catalogue import Floats
from policies.plan.program import Program, Solution
from policies.plan.rules import rule_for
from policies.plan.solver import damage_budget_per_s
from policies.settings import MissCost, PolicySettings, RetentionLaw

# Counts fade so as to cover this many requests, or this many for each object if that is more.
_WINDOW_REQUESTS = 200_000
_WINDOW_REQUESTS_PER_OBJECT = 32
_FEWEST_REQUESTS_PER_SOLVE = 16
_SOLVES_PER_WINDOW = 12
_HORIZON_PER_OBSERVED = 4
_MARGIN_ABOVE_BEST = 0.1
_SHORTEST_DELAY_S = 1e-6

_COUNT_BINS, _COUNT_BINS_PER_OCTAVE, _LEAST_COUNT = 112, 4, 0.5
_WORTH_BINS, _WORTH_BINS_PER_OCTAVE, _LEAST_WORTH = 128, 2, 2.0**-54


class Advice(NamedTuple):
    mean_retention_s: float
    value: float
    """The paper's p·c for each byte: rate × (price of a miss + damage of a write) ÷ size."""


class Estimator:
    def __init__(self, settings: PolicySettings, objective: Objective) -> None:
        self._settings = settings
        self.capacity_bytes = settings.capacity_bytes
        self.miss_price = 0.0
        self.space_price = 0.0
        self.warm_copies_until_s = -math.inf
        """Until then, hits may come from the warm-up's writes and say nothing of the model."""
        self._history = History(settings.history_bytes)
        self._full_rule = rule_for(
            settings.curve, settings.retention_law or RetentionLaw.EXPONENTIAL
        )
        self._rule = self._full_rule
        self._started_s = math.inf
        self._requests = 0.0
        self._solved_over_s = 1.0
        self._by_class: dict[int, tuple[float, float]] = {}
        self.set_objective(objective)

    def set_objective(self, objective: Objective) -> None:
        """It takes effect with the next solve, which falls due at once."""
        lifetime_s = objective.lifetime_s
        self.budget_per_s = lifetime_s and damage_budget_per_s(self._settings, lifetime_s)
        self._objective = objective
        self.miss_price = objective.miss_price or self.miss_price
        self.target_unreachable = False
        self._feedback = Feedback(objective.miss_target) if objective.miss_target else None
        self._due_at_requests = 0.0

    @property
    def due(self) -> bool:
        return self._requests > self._due_at_requests

    def start(self, now_s: float) -> None:
        """Note that requests are being watched, whether or not they are recorded."""
        if now_s < self._started_s:
            self._started_s = now_s

    def record(self, key: int, size_bytes: int, delay_s: float | None = None) -> None:
        """Count a request. Only a miss has a delay."""
        history = self._history
        slot = history.find(key)
        if delay_s is not None:
            delay_s = max(delay_s, _SHORTEST_DELAY_S)
        if slot is None:
            slot = history.admit(key, size_bytes or 1, delay_s or 1.0)
        elif delay_s:
            history.sizes_bytes[slot] = size_bytes or 1
            history.delays_s[slot] += (delay_s - history.delays_s[slot]) / 4
        history.counts[slot] += 1
        self._requests += 1
        if self._feedback:
            self._feedback.record(self._cost(slot), missed=delay_s is not None)

    def advise(self, key: int, now_s: float) -> Advice:
        history = self._history
        slot = history.find(key)
        if slot is None or (earlier := history.counts[slot] - 1) < _LEAST_COUNT:
            return Advice(0.0, 0.0)
        observed_s = self._observed_s(now_s)
        rate_per_s = earlier / observed_s
        worth = self._cost(slot) / history.sizes_bytes[slot]
        count = rate_per_s * self._solved_over_s
        count_bin = round(_COUNT_BINS_PER_OCTAVE * math.log2(count / _LEAST_COUNT))
        worth_bin = round(_WORTH_BINS_PER_OCTAVE * math.log2(worth / _LEAST_WORTH))
        group = count_bin * _WORTH_BINS + min(max(worth_bin, 0), _WORTH_BINS - 1)
        if group not in self._by_class:
            gain = rate_per_s * worth * self.miss_price - self.space_price
            self._remember([group], self._rule.best(np.array([rate_per_s]), np.array([gain])))
        retention_s, damage = self._by_class[group]
        # A write that outlasts the evidence never comes up for review, so errors of estimate
        # would pile up on the device. Such a write waits until the target is being missed.
        outlasts_evidence = retention_s > _HORIZON_PER_OBSERVED * observed_s
        if outlasts_evidence and self._feedback and self._feedback.meeting_target:
            retention_s = 0.0
        return Advice(retention_s, rate_per_s * (self.miss_price * worth + damage))

    def refit(self, now_s: float) -> Iterator[None]:
        """Fade the counts and solve again, pausing between slices."""
        window = max(_WINDOW_REQUESTS, _WINDOW_REQUESTS_PER_OBJECT * self._history.entries)
        fading = min(1.0, window / max(self._requests, 1))
        self._requests *= fading
        if self._feedback:
            self._feedback.fade()
        self._started_s += (1 - fading) * (now_s - self._started_s)
        self._due_at_requests = self._requests + max(
            _FEWEST_REQUESTS_PER_SOLVE, self._requests / _SOLVES_PER_WINDOW
        )
        observed_s, requests = self._observed_s(now_s), self._requests
        classes = _ClassTotals(self._settings)
        for part in self._history.parts():
            self._history.fade(part, fading)
            classes.add(self._history.records(part))
            yield
        rule = self._full_rule.capped(_horizon_s(self._settings.curve, observed_s))
        groups = np.flatnonzero(classes.costs)
        program = Program(
            rule,
            classes.demands[groups] / classes.costs[groups] / observed_s,
            classes.sizes_bytes[groups],
            classes.costs[groups],
            np.ones(len(groups), dtype=np.bool_),
        )
        yield
        self._rule, self._solved_over_s, self._by_class = rule, observed_s, {}
        if len(groups):
            # Requests for objects since forgotten are misses too, of the average cost.
            demand_per_s = classes.demand * max(1.0, requests / classes.requests) / observed_s
            solution = self._solve(program, demand_per_s, now_s)
            self.miss_price = solution.miss_price
            self._remember(groups.tolist(), solution.retentions_s)
        else:
            self.target_unreachable = self._objective.miss_target is not None

    def window(self, now_s: float) -> tuple[float, float]:
        """The time that the counts cover, and the requests in it."""
        return max(0.0, now_s - self._started_s), self._requests

    def records(self) -> Iterator[Records]:
        return map(self._history.records, self._history.parts())

    def resume(self, observed_s: float, requests: float, records: Records, now_s: float) -> None:
        """Carry on as though no time had passed since the counts were taken."""
        self._history = History(self._settings.history_bytes)
        self._history.fill(records)
        self._started_s, self._requests = now_s - observed_s, requests
        for _ in self.refit(now_s):
            pass

    def _observed_s(self, now_s: float) -> float:
        # With no time gone by, the clock is a coarse one, such as a log's.
        return now_s - self._started_s if now_s > self._started_s else 1.0

    def _cost(self, slot: int) -> float:
        miss_cost, history = self._settings.miss_cost, self._history
        if miss_cost == MissCost.REQUESTS:
            return 1.0
        return (history.sizes_bytes if miss_cost == MissCost.BYTES else history.delays_s)[slot]

    def _remember(self, groups: list[int], retentions_s: Floats) -> None:
        pairs = zip(retentions_s.tolist(), self._rule.damage(retentions_s).tolist(), strict=True)
        self._by_class.update(zip(groups, pairs, strict=True))

    def _solve(self, program: Program, demand_per_s: float, now_s: float) -> Solution:
        if self.budget_per_s:
            return program.within_damage(self.budget_per_s)
        if (feedback := self._feedback) is None:
            return program.at_price(self.miss_price)
        unavoidable = demand_per_s - float(program.demand_per_s.sum())
        bounded = replace(program, occupancy_bytes=self.capacity_bytes)
        best = (unavoidable + bounded.least_cost_per_s) / demand_per_s
        # The last hits cost the most, so a target out of reach is not chased all the way.
        within_reach = best + _MARGIN_ABOVE_BEST * min(best, 1 - best)
        aim = max(feedback.aim, within_reach)
        self.target_unreachable = within_reach > feedback.aim
        if now_s > self.warm_copies_until_s:
            feedback.expect(aim)
        return program.within_cost(max(aim * demand_per_s - unavoidable, program.least_cost_per_s))


class _ClassTotals:
    """The history, summed by class."""

    def __init__(self, settings: PolicySettings) -> None:
        self._settings = settings
        self.requests = self.demand = 0.0
        self.sizes_bytes, self.costs, self.demands = np.zeros((3, _COUNT_BINS * _WORTH_BINS))

    def add(self, records: Records) -> None:
        counts, sizes = records["count"].astype(float), records["size_bytes"].astype(float)
        costs = {
            MissCost.REQUESTS: np.ones(len(records)),
            MissCost.BYTES: sizes,
            MissCost.DELAY: records["delay_s"].astype(float),
        }[self._settings.miss_cost]
        self.requests += float(counts.sum())
        self.demand += float((counts * costs).sum())
        largest = min(self._settings.capacity_bytes, self._settings.max_object_bytes)
        kept = (counts - 1 >= _LEAST_COUNT) & (sizes <= largest)
        counts, sizes, costs = counts[kept], sizes[kept], costs[kept]
        count_bins = np.rint(_COUNT_BINS_PER_OCTAVE * np.log2((counts - 1) / _LEAST_COUNT))
        worth_bins = np.rint(_WORTH_BINS_PER_OCTAVE * np.log2(costs / sizes / _LEAST_WORTH))
        groups = count_bins.clip(0, _COUNT_BINS - 1) * _WORTH_BINS
        groups = (groups + worth_bins.clip(0, _WORTH_BINS - 1)).astype(np.int64)
        # All n requests for an object are made at the rate that the other n − 1 suggest.
        objects = counts / (counts - 1)
        for totals, amounts in (
            (self.sizes_bytes, objects * sizes),
            (self.costs, objects * costs),
            (self.demands, counts * costs),
        ):
            totals += np.bincount(groups, amounts, len(totals))


def _horizon_s(curve: DamageCurve, observed_s: float) -> float:
    """Retention far beyond the evidence is taken only where it is free."""
    horizon_s = _HORIZON_PER_OBSERVED * observed_s
    if isinstance(curve, Polynomial):
        return horizon_s
    return max(horizon_s, curve.retentions_s[0]) if isinstance(curve, Measured) else math.inf
