"""How far the verdicts on the paper's claims hang on the choices that it leaves open."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from darecache.paper.closed_form import large_cache, one_retention_s
from darecache.paper.studies import ALPHAS
from darecache.paper.trials import CLASSICS, ONLINE_MISS_TARGETS, Case, dare_delta_outcome
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import zipf_rates
from policies.offline import Schedule, offline_schedule
from policies.plan import Catalogue, solve
from policies.settings import PolicySettings

ITERATIONS = 6

Ratios = Iterator[tuple[str, float]]


def damages(trace: Trace, settings: PolicySettings, bypass: bool = False) -> tuple[float, ...]:
    """Of the evicted writes and of the others; the number of the others; and the miss ratio."""
    slots = np.arange(len(trace.keys))

    def run(name: str) -> Schedule:
        chosen = replace(settings, name=name)
        return offline_schedule(chosen, slots, trace.keys, trace.sizes, bypass=bypass)

    schedule = run(settings.name)
    stays = run("fif") if settings.name == "dare" else schedule
    lasting = stays.write_requests[stays.write_requests + stays.write_retentions_s == len(slots)]
    kept, each = np.isin(schedule.write_requests, lasting), schedule.write_retentions_s**2
    return each[~kept].sum(), each[kept].sum(), len(lasting), schedule.misses / len(slots)


def offline(case: Case) -> Ratios:
    trace, whole_run = Trace.of(case.workload()), case.requests**2
    dare_evicted, dare_kept, dare_count, _ = damages(trace, case.settings("dare"))
    dare = dare_evicted + dare_kept
    for label, policy in ({"FiF": "fif"} | CLASSICS).items():
        evicted, kept, count, _ = damages(trace, case.settings(policy))
        padded = evicted + count * whole_run
        yield f"{label}, never evicted: to the end", (evicted + kept) / dare
        yield f"{label}, never evicted: free", evicted / dare_evicted
        yield f"{label}, never evicted: the run", padded / (dare_evicted + dare_count * whole_run)
        yield f"{label}, never evicted: the run, but not for DARE", padded / dare


def online(alpha: float, objects: int) -> Ratios:
    """One fixed retention ÷ DARE-Δ, in a large cache."""
    miss_target = ONLINE_MISS_TARGETS[alpha]
    row = large_cache(objects, alpha, miss_target)
    yield "a draw for each write", row.one_retention / row.exponential
    yield "no draw", row.one_retention / row.fixed
    catalogue = Catalogue.of(zipf_rates(alpha, objects))
    means_s = solve(catalogue, PolicySettings(miss_target=miss_target)).retentions_s
    draws_s = np.outer(-np.log(np.arange(0.5, 4000) / 4000), means_s)
    rates = catalogue.rates_per_s
    misses = rates / (1 + rates * draws_s) / rates.sum() / len(draws_s)
    rival = misses.sum() * one_retention_s(catalogue, misses.sum()) ** 2
    yield "one draw for each file", rival / (misses * draws_s**2).sum()


def competitive(case: Case) -> Ratios:
    workload = case.workload(rate_per_s=1)
    trace, catalogue = Trace.of(workload), Catalogue.of(workload.rates)
    for label, policy in (("DARE*", "dare"), ("LRU*", "lru"), ("LRU", "lru")):
        evicted, kept, _, miss_ratio = damages(trace, case.settings(policy), "*" in label)
        follower = dare_delta_outcome(trace, catalogue, case, miss_ratio).damage
        yield f"{label}, never evicted: to the end", (evicted + kept) / follower
        yield f"{label}, never evicted: free", evicted / follower


def show(title: str, runs: list[tuple[float, Ratios]]) -> None:
    samples: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for alpha, ratios in runs:
        for reading, ratio in ratios:
            samples[reading][alpha].append(ratio)
    print(f"\n{title}; α = {' and '.join(map(str, ALPHAS))}")
    for reading, by_alpha in samples.items():
        print(f"  {reading:<50}", *(f"{np.mean(own):7.2f}" for own in by_alpha.values()))


def main() -> None:
    seeded = [(alpha, seed) for alpha in ALPHAS for seed in range(ITERATIONS)]
    for size in (50, 600):
        runs = [(a, offline(Case(a, 1000, 10_000, size, seed))) for a, seed in seeded]
        show(f"Offline damage ÷ DARE's, in a cache of {size}", runs)
    for objects in (200, 1000):
        show(f"Online saving, {objects} files", [(a, online(a, objects)) for a in ALPHAS])
    for requests, size in ((100_000, 10), (100_000, 100), (10_000, 100)):
        runs = [(a, competitive(Case(a, 200, requests, size, seed))) for a, seed in seeded]
        show(f"Competitive ratio over {requests:,} requests, in a cache of {size}", runs)


if __name__ == "__main__":
    main()
