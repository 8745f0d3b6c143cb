"""Both theorems against exact optima: on a counter-example, and on random small cases."""

from typing import NamedTuple

import numpy as np

from flashemu.damage import QUADRATIC
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload, zipf_rates
from policies.offline import offline_schedule
from policies.plan import Catalogue, solve
from policies.plan.mdp import eviction_costs, plan_eviction_costs
from policies.settings import PolicySettings

_ROUNDING = 1e-9


class Verdict(NamedTuple):
    cases: str
    claimed: list[float]
    """What the policy that the theorem calls optimal pays in each case."""
    optimal: list[float]

    @property
    def gaps(self) -> list[float]:
        return [paid / least - 1 for paid, least in zip(self.claimed, self.optimal, strict=True)]

    @property
    def failures(self) -> int:
        return sum(gap > _ROUNDING for gap in self.gaps)


def check_theorem_1(cases: int, seed: int) -> list[Verdict]:
    """That DARE has the least damage of all schedules with the fewest misses."""
    seeds = np.random.SeedSequence(seed).generate_state(cases).tolist()
    traces = [Trace.of(ZipfWorkload(0.8, 20, 100, seed=each)).keys.tolist() for each in seeds]
    return [
        _verdict("aabcab in 2 slots", [_dare_and_exact([0, 0, 1, 2, 0, 1], 2)]),
        _verdict(
            "100 Zipf(0.8) requests for 20 files in 5 slots",
            [_dare_and_exact(keys, 5) for keys in traces],
        ),
    ]


def check_theorem_2(cases: int, seed: int) -> list[Verdict]:
    """That evicting the least p·c has the least long-run cost."""
    random = np.random.default_rng(seed)
    free = 10 ** random.uniform(-1, 1, (cases, 3, 6))
    planned = [
        solve(Catalogue.of(zipf_rates(alpha, 8)), PolicySettings(miss_target=miss_target))
        for alpha, miss_target in random.uniform((0.65, 0.2), (1, 0.7), (cases, 2)).tolist()
    ]
    return [
        _verdict(
            "λ = (2, 1), μ = (10, 0.1) in 1 slot", [eviction_costs([2, 1], [10, 0.1], [1, 1], 1)]
        ),
        _verdict(
            "6 files in 2 slots; λ, μ and c log-uniform from 0.1 to 10",
            [eviction_costs(rates, expiries, costs, 2) for rates, expiries, costs in free.tolist()],
        ),
        _verdict(
            "8 Zipf files in 3 slots; μ and c from the retention program",
            [plan_eviction_costs(plan, 3) for plan in planned],
        ),
    ]


def _verdict(cases: str, pairs: list[tuple[float, float]]) -> Verdict:
    return Verdict(cases, [pair[0] for pair in pairs], [pair[1] for pair in pairs])


def _dare_and_exact(keys: list[int], slots: int) -> tuple[float, float]:
    def damage(policy: str) -> float:
        settings = PolicySettings(name=policy, capacity_bytes=slots)
        sizes = [1] * (max(keys) + 1)
        return offline_schedule(settings, range(len(keys)), keys, sizes).damage(QUADRATIC)

    return damage("dare"), damage("dare-exact")
