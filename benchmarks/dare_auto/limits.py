"""A wear budget, and the optimum that knows every rate."""

from dataclasses import replace

import numpy as np

from benchmarks.dare_auto.runs import Case, run
from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.plan import Catalogue, solve
from policies.settings import PolicySettings, RetentionLaw

STEADY_LOADS = ((200, 0.65, 0.48), (1000, 0.85, 0.3), (1000, 0.95, 0.66), (10_000, 0.8, 0.5))
STEADY_REQUESTS = 400_000
DAY_S = 86_400


def daily_cycle(days):
    """Steady popularity, with nights that have a nineteenth of the traffic of the days."""
    steady = Trace.of(ZipfWorkload(0.8, 20_000, 60_000, seed=days))
    clock = np.linspace(0, days, 10_000)
    so_far = np.cumsum(1 + 0.9 * np.sin(2 * np.pi * clock))
    times_s = DAY_S * np.interp(steady.times_s / steady.times_s[-1], so_far / so_far[-1], clock)
    return Case(f"daily cycle, {days} days", replace(steady, times_s=times_s))


def lifetime(cases):
    """Each budget is what the middle miss target spends, so that it is the budget that binds."""
    rows = []
    for case in (*cases, *map(daily_cycle, (2, 4, 8))):
        device_bytes = int(case.object_sizes.sum())
        row = [case.name]
        for name in ("quadratic", "flat"):
            plain = PolicySettings(curve=NAMED_CURVES[name], device_bytes=device_bytes)
            middle = run(case.trace, replace(plain, miss_target=case.ratios[len(case.ratios) // 2]))
            budget_per_s = middle.damage / case.trace.span_s
            lifetime_s = plain.curve.life_s(budget_per_s, device_bytes)
            result = run(case.trace, replace(plain, lifetime_s=lifetime_s))
            row.append(f"{result.late_damage / result.late_span_s / budget_per_s - 1:+.1%}")
        rows.append(row)
    print_table(rows, ("Trace", "quadratic", "flat"), "--lifetime: second half's wear over budget")


def steady():
    rows = []
    for objects, alpha, target in STEADY_LOADS:
        workload = ZipfWorkload(alpha, objects, STEADY_REQUESTS)
        result = run(Trace.of(workload), PolicySettings(miss_target=target))
        reached = PolicySettings(
            miss_target=result.late_miss_ratio, retention_law=RetentionLaw.FIXED
        )
        optimum = solve(Catalogue.of(workload.rates, workload.sizes), reached).damage_per_request
        excess = result.late_damage / (STEADY_REQUESTS / 2) / optimum - 1
        rows.append(
            (
                f"{objects}",
                f"{alpha}",
                f"{target}",
                f"{result.late_miss_ratio:.3f}",
                f"{excess:+.1%}",
            )
        )
    headers = ("Objects", "α", "Target", "Reached", "Damage over the optimum")
    print_table(rows, headers, f"Zipf/Poisson, the second half of {STEADY_REQUESTS:,} requests")
