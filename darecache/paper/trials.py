"""One seeded trial of each simulated study, at one skew and one cache size."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from darecache.paper.closed_form import one_retention_s
from flashemu.damage import QUADRATIC
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.offline import offline_schedule
from policies.plan import Catalogue, with_plan
from policies.registry import build_policy
from policies.settings import PolicySettings

CLASSICS = {"LRU": "lru", "FIFO": "fifo", "RND": "random"}
ONLINE_MISS_TARGETS = {0.65: 0.48, 0.95: 0.66}
STARRED = {"DARE*": "DARE-Δ at DARE*'s ε", "LRU*": "DARE-Δ at LRU*'s ε"}

# A rival may take this many times the retention that it would need in a large cache.
RIVAL_RETENTION_REACH = 16


class Case(NamedTuple):
    alpha: float
    objects: int
    requests: int
    cache_size: int
    seed: int

    def settings(self, policy: str) -> PolicySettings:
        return PolicySettings(name=policy, capacity_bytes=self.cache_size, seed=self.seed)

    def workload(self, rate_per_s: float | None = None) -> ZipfWorkload:
        return ZipfWorkload(
            self.alpha, self.objects, self.requests, seed=self.seed, rate_per_s=rate_per_s
        )


class Outcome(NamedTuple):
    damage: float
    miss_ratio: float
    ratio: float = 1.0
    """Damage ÷ that of the DARE policy it is set against."""

    def against(self, dare: "Outcome") -> "Outcome":
        return self._replace(ratio=self.damage / dare.damage)


def offline_trial(case: Case) -> dict[str, Outcome]:
    trace = Trace.of(case.workload())
    dare = _in_slots(trace, case.settings("dare"))
    rivals = {"FiF": "fif"} | CLASSICS
    return {"DARE": dare} | {
        label: _in_slots(trace, case.settings(policy)).against(dare)
        for label, policy in rivals.items()
    }


def online_trial(case: Case) -> dict[str, Outcome]:
    workload = case.workload()
    trace, catalogue = Trace.of(workload), Catalogue.of(workload.rates)
    dare = dare_delta_outcome(trace, catalogue, case, ONLINE_MISS_TARGETS[case.alpha])
    large_cache_s = one_retention_s(catalogue, dare.miss_ratio)
    return {"DARE-Δ": dare} | {
        label: _tuned(trace, case.settings(policy), dare.miss_ratio, large_cache_s).against(dare)
        for label, policy in CLASSICS.items()
    }


def starred_trial(case: Case) -> dict[str, Outcome]:
    workload = case.workload(rate_per_s=1)
    trace, catalogue = Trace.of(workload), Catalogue.of(workload.rates)
    outcomes = {}
    for (label, follower), policy in zip(STARRED.items(), ("dare", "lru"), strict=True):
        offline = _in_slots(trace, case.settings(policy), bypass=True)
        outcomes[follower] = dare_delta_outcome(trace, catalogue, case, offline.miss_ratio)
        outcomes[label] = offline.against(outcomes[follower])
    return outcomes


def _in_slots(trace: Trace, settings: PolicySettings, *, bypass: bool = False) -> Outcome:
    slots = np.arange(len(trace.keys))
    schedule = offline_schedule(settings, slots, trace.keys, trace.sizes, bypass=bypass)
    return Outcome(schedule.damage(QUADRATIC), schedule.misses / len(slots))


def _online(trace: Trace, settings: PolicySettings) -> Outcome:
    result = simulate(trace, build_policy(settings), IdealDevice(QUADRATIC))
    return Outcome(result.damage, result.miss_ratio)


def dare_delta_outcome(
    trace: Trace, catalogue: Catalogue, case: Case, miss_target: float
) -> Outcome:
    settings = replace(case.settings("dare-delta"), miss_target=miss_target)
    return _online(trace, with_plan(settings, catalogue, trace.names))


def _tuned(
    trace: Trace, settings: PolicySettings, miss_ratio: float, large_cache_s: float
) -> Outcome:
    """The policy at the one retention that gives this miss ratio; no damage figure if none does."""

    @functools.cache
    def run(log_stretch: float) -> Outcome:
        return _online(trace, replace(settings, retention_s=large_cache_s * math.exp(log_stretch)))

    def excess(log_stretch: float) -> float:
        return run(log_stretch).miss_ratio - miss_ratio

    low, high = -0.1, 0.1
    while excess(low) < 0:
        low, high = 4 * low, low
    if excess(high) > 0:
        low, high = high, math.log(RIVAL_RETENTION_REACH)
    if excess(high) > 0:
        return Outcome(math.nan, run(high).miss_ratio)
    return run(brentq(excess, low, high, xtol=0.004))
