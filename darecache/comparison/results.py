"""What a comparison found, and the point that it recommends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from darecache.comparison.runs import Outcome
from loadgen.simulation.baseline import Frontier
from policies.registry import Feature, supports
from policies.settings import MissCost, PolicySettings

NOMINAL_OBJECT_BYTES = 4096
"""What stands for a size of 1 in a real cache. It is the test origin's usual size."""
_HEADROOM = 1.25
_SMALLEST_DEVICE_BYTES = 64 * 2**20


@dataclass(frozen=True, kw_only=True)
class Comparison:
    asked: PolicySettings
    requests: int
    objects: int
    span_s: float
    counts_objects: bool
    """Every size is 1, so capacity and space are counts."""
    target: float
    """The miss ratio that every policy is tuned to: of bytes, if those are what a miss costs."""
    curves: Mapping[str, Sequence[Outcome]]
    practice: Outcome
    """LRU at the longest retention."""
    frontiers: tuple[Frontier, Frontier]
    """The tuned baseline's, by miss ratio and by byte miss ratio."""
    bound: Mapping[float, float]
    """The offline bound on damage at some miss ratios, the target among them."""
    given: Outcome | None
    """The first policy under the user's own price or lifetime, which then set the target."""
    untuned: Outcome | None
    """The first policy when it is told the target and nothing else."""
    baseline: Outcome | None = None

    @property
    def by_bytes(self) -> bool:
        return self.asked.miss_cost is MissCost.BYTES

    @property
    def frontier(self) -> Frontier:
        return self.frontiers[self.by_bytes]

    @property
    def tuned(self) -> list[Outcome]:
        """Each policy at the target."""
        best = [self._best(outcomes) for outcomes in self.curves.values()]
        return [self.given, *best[1:]] if self.given else best

    @property
    def lead(self) -> Outcome:
        return self.tuned[0]

    @property
    def chosen(self) -> Outcome:
        """The best point that a proxy of this capacity can run."""
        if self.given:
            return self.given
        outcomes = [*self.tuned, self.untuned, self.baseline, self.practice]
        return self._best(
            [
                each
                for each in outcomes
                if each
                and supports(each.settings.name, Feature.ONLINE)
                and each.settings.write_budget_bytes_per_s == self.asked.write_budget_bytes_per_s
                and each.space_bytes <= self.asked.capacity_bytes
            ]
        )

    @property
    def device_bytes(self) -> float:
        """The capacity; without one, a round size that the chosen point never fills."""
        if math.isfinite(self.asked.capacity_bytes):
            return self.asked.capacity_bytes
        smallest = _SMALLEST_DEVICE_BYTES / (NOMINAL_OBJECT_BYTES if self.counts_objects else 1)
        needed_bytes = max(_HEADROOM * self.chosen.space_bytes, smallest)
        return math.ldexp(1, math.ceil(math.log2(needed_bytes)))

    def reaches_target(self, outcome: Outcome) -> bool:
        return outcome.ratio(self.by_bytes) <= self.target

    def gain(self, outcome: Outcome) -> float | None:
        """The baseline's damage at the miss ratio that the outcome really got, over its own."""
        point = self.frontier.at(outcome.ratio(self.by_bytes))
        return point.damage / outcome.damage if point and point.damage and outcome.damage else None

    def life_s(self, outcome: Outcome) -> float:
        device_bytes = max(self.device_bytes, outcome.space_bytes, self.asked.device_bytes or 0)
        return self.asked.curve.life_s(outcome.damage / self.span_s, device_bytes)

    def _best(self, outcomes: Sequence[Outcome]) -> Outcome:
        """The least damage at or under the target, or else the nearest to it."""
        return min(outcomes, key=lambda o: (max(o.ratio(self.by_bytes), self.target), o.damage))
