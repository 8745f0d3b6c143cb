"""The retention program, solved by searching for the prices that make its limits bind."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.plan.catalogue import Floats
from policies.plan.roots import bracket_root
from policies.plan.rules import Rule

_SAMPLE_OBJECTS = 4096
# Past this a price changes nothing, and the search must still find a space price to outbid it.
_LARGEST_MISS_PRICE = 1e120


class Solution(NamedTuple):
    retentions_s: Floats
    miss_price: float
    space_price: float = 0.0


Loads = Callable[[Floats], Floats]
"""What each object adds to a limited total, given the retentions."""


@dataclass(frozen=True, eq=False)
class Program:
    """An entry may stand for several like objects: its size and cost are then their sums."""

    rule: Rule
    rates_per_s: Floats
    sizes_bytes: Floats
    costs: Floats
    storable: NDArray[np.bool_]
    occupancy_bytes: float = math.inf
    blended: bool = False
    """Whether an indifferent object may take a retention in between, though g is not convex."""

    def miss_chances(self, retentions_s: Floats) -> Floats:
        return 1 / (1 + self.rates_per_s * retentions_s)

    def costs_per_s(self, retentions_s: Floats) -> Floats:
        return self.demand_per_s * self.miss_chances(retentions_s)

    def damages_per_s(self, retentions_s: Floats) -> Floats:
        writes_per_s = self.rates_per_s * self.miss_chances(retentions_s)
        return writes_per_s * self.sizes_bytes * self.rule.damage(retentions_s)

    def occupancies_bytes(self, retentions_s: Floats) -> Floats:
        hits = self.rates_per_s * retentions_s
        return self.sizes_bytes * hits / (1 + hits)

    @cached_property
    def demand_per_s(self) -> Floats:
        """The cost of each object's misses if nothing is stored."""
        return self.rates_per_s * self.costs

    @cached_property
    def least_cost_per_s(self) -> float:
        """The cost of the misses that remain when damage is no object."""
        longest_s = np.where(self.storable, self.rule.longest_s, 0.0)
        least = float(self.costs_per_s(longest_s).sum())
        spaces = self.occupancies_bytes(longest_s)
        if spaces.sum() <= self.occupancy_bytes:
            return least
        order = np.argsort(-self._worths)
        left_out = np.clip(np.cumsum(spaces[order]) - self.occupancy_bytes, 0, spaces[order])
        return least + float((left_out * self._worths[order]).sum())

    def at_price(self, miss_price: float, near: Solution | None = None) -> Solution:
        """The least damage + miss_price × cost. `near` speeds the search for the space price."""
        gains = self._worths * min(miss_price, _LARGEST_MISS_PRICE)

        def respond(space_price: float) -> Solution:
            retentions_s = self.rule.best(self.rates_per_s, gains - space_price)
            return Solution(retentions_s, miss_price, space_price)

        free = respond(0.0)
        if math.isinf(self.occupancy_bytes) or (
            self.occupancies_bytes(free.retentions_s).sum() <= self.occupancy_bytes
        ):
            return free
        if near is None and self._sample is not None:
            near = self._sample.at_price(miss_price)
        if near is not None and near.space_price:
            start, stride = near.space_price * (miss_price / near.miss_price), 0.01
        else:
            start, stride = float(gains.max()), 1.0
        return self._meet(respond, self.occupancies_bytes, self.occupancy_bytes, start, stride)

    def within_cost(self, cost_per_s: float) -> Solution:
        """The least damage. The limit must not be under `least_cost_per_s`."""
        if cost_per_s >= self.demand_per_s.sum():
            return Solution(np.zeros_like(self.rates_per_s), 0.0)
        near = None
        if (sample := self._sample) is not None:
            share = cost_per_s / self.demand_per_s.sum()
            near = sample.within_cost(
                max(share * sample.demand_per_s.sum(), 1.01 * sample.least_cost_per_s)
            )
        solution = self._price_misses(self.costs_per_s, cost_per_s, near, falling=True)
        met = self.costs_per_s(solution.retentions_s).sum() <= cost_per_s
        if met or self.rule.convex or self.blended:
            return solution
        # Whole objects leave part of the room empty, and the target needs that part.
        return replace(self, blended=True).within_cost(cost_per_s)

    def within_damage(self, damage_per_s: float) -> Solution:
        """The least cost of misses, and of such solutions the one with least damage."""
        most_hits = self.within_cost(self.least_cost_per_s * (1 + 1e-6))
        if self.damages_per_s(most_hits.retentions_s).sum() <= damage_per_s:
            return most_hits
        near = None if self._sample is None else self._sample.within_damage(damage_per_s)
        return self._price_misses(self.damages_per_s, damage_per_s, near, falling=False)

    @cached_property
    def _worths(self) -> Floats:
        """The cost that a stored byte of each object saves in a second."""
        return np.asarray(self.demand_per_s / self.sizes_bytes * self.storable)

    @cached_property
    def _sample(self) -> "Program | None":
        """A small weighted stand-in for a large program. Its prices start the real search."""
        count = len(self.rates_per_s)
        if count <= 8 * _SAMPLE_OBJECTS:
            return None
        shares = (self.demand_per_s / self.demand_per_s.sum() + 1 / count) / 2
        chances = np.minimum(_SAMPLE_OBJECTS * shares, 1)
        chosen = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        return replace(
            self,
            rates_per_s=self.rates_per_s[chosen],
            sizes_bytes=self.sizes_bytes[chosen] / chances[chosen],
            costs=self.costs[chosen] / chances[chosen],
            storable=self.storable[chosen],
        )

    def _price_misses(
        self, loads: Loads, limit: float, near: Solution | None, *, falling: bool
    ) -> Solution:
        if near is not None and near.miss_price:
            start, stride = near.miss_price, 0.01
        else:
            near, start, stride = None, float(self.sizes_bytes.sum() / self.costs.sum()), 2.0

        def respond(miss_price: float) -> Solution:
            nonlocal near
            near = self.at_price(miss_price, near)
            return near

        return self._meet(respond, loads, limit, start, stride, falling=falling)

    def _meet(
        self,
        respond: Callable[[float], Solution],
        loads: Loads,
        limit: float,
        start: float,
        stride: float,
        *,
        falling: bool = True,
    ) -> Solution:
        """The response to the price that brings the load, `falling` with it or not, to `limit`."""

        def attempt(price: float) -> tuple[float, Solution]:
            solution = respond(price)
            return float(loads(solution.retentions_s).sum()), solution

        over, within = bracket_root(attempt, limit, start, stride, falling=falling)
        if over is within:
            return within
        mix = self._blend if self.rule.convex or self.blended else self._split
        mixed_s = mix(over.retentions_s, within.retentions_s, loads, limit)
        if self.occupancies_bytes(mixed_s).sum() > self.occupancy_bytes * (1 + 1e-9):
            return within
        return within._replace(retentions_s=mixed_s)

    def _blend(self, over_s: Floats, within_s: Floats, loads: Loads, limit: float) -> Floats:
        """Mix two solutions of one price. The program is convex in the chance of a hit."""
        high, low = loads(over_s).sum(), loads(within_s).sum()
        share = (limit - low) / (high - low)
        weights = share * self.miss_chances(over_s), (1 - share) * self.miss_chances(within_s)
        mixed_s = (weights[0] * over_s + weights[1] * within_s) / (weights[0] + weights[1])
        return np.asarray(np.minimum(mixed_s, self.rule.longest_s))

    def _split(self, over_s: Floats, within_s: Floats, loads: Loads, limit: float) -> Floats:
        """Objects that are indifferent at the price go wholly one way or the other."""
        low = loads(within_s)
        taken = np.cumsum(loads(over_s) - low) <= limit - low.sum()
        return np.where(np.logical_and.accumulate(taken), over_s, within_s)
