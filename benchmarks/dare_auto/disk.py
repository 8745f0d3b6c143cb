"""Bytes written to a full NAND device, cleaning included, against LRU and S3-FIFO."""

from dataclasses import replace
from statistics import geometric_mean

import numpy as np

from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from flashemu.disk.budget import WriteBudget
from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from loadgen.simulation.simulator import simulate
from policies.registry import build_policy
from policies.settings import PolicySettings

CAPACITY_SHARE = 0.1
BUDGET_SHARES = (0.02, 0.1)
"""Of the bytes that LRU writes."""


def on_nand(case, curve_name, budget=None, **choices):
    curve, capacity_bytes = NAMED_CURVES[curve_name], int(CAPACITY_SHARE * case.object_sizes.sum())
    device = NandDevice(
        NandSettings(capacity_bytes=capacity_bytes, curve=curve, write_budget=budget)
    )
    settings = PolicySettings(curve=curve, capacity_bytes=device.capacity_bytes, **choices)
    settings = replace(settings, write_budget_bytes_per_s=budget and budget.bytes_per_s)
    return simulate(case.trace, build_policy(settings), device)


def written(result):
    return result.device.bytes_written + result.device.cleaning_bytes


def with_sizes(cases):
    return [case for case in cases if np.ptp(case.object_sizes)]


def default(cases):
    for curve_name in ("nand", "flat"):
        rows, savings = [], []
        for case in with_sizes(cases):
            lru = on_nand(case, curve_name, name="lru")
            results = (
                on_nand(case, curve_name, name="s3fifo", min_uses=2),
                on_nand(case, curve_name),
                on_nand(case, curve_name, miss_target=min(lru.miss_ratio + 0.01, 1)),
            )
            savings.append([written(lru) / max(written(each), 1) for each in results])
            ratios = [f"{r.miss_ratio:.3f}, {r.byte_miss_ratio:.3f}" for r in (lru, *results)]
            cells = (f"{a}, {b:.1f}×" for a, b in zip(ratios[1:], savings[-1], strict=True))
            rows.append((case.name, ratios[0], *cells))
        if rows:
            means = (f"{geometric_mean(column):.1f}×" for column in zip(*savings, strict=True))
            headers = ("Trace", "LRU", "S3-FIFO, 2 uses", "No objective", "Target: LRU's + 0.01")
            title = f"{curve_name}: miss ratio, byte miss ratio, and times fewer bytes than LRU"
            print_table([*rows, ("Mean", "", *means)], headers, title)


def budgets(cases):
    rows = []
    for case in with_sizes(cases):
        lru_bytes, row = written(on_nand(case, "flat", name="lru")), [case.name]
        for share in BUDGET_SHARES:
            budget = WriteBudget(share * lru_bytes, case.trace.span_s)
            rivals = ({"name": "lru"}, {"name": "s3fifo", "min_uses": 2}, {})
            results = [on_nand(case, "flat", budget, **choices) for choices in rivals]
            device = results[-1].device
            spent = device.disk_bytes_written / (budget.size_bytes + device.capacity_bytes)
            row += [", ".join(f"{each.miss_ratio:.3f}" for each in results), f"{spent:.0%}"]
        rows.append(row)
    headers = [text for share in BUDGET_SHARES for text in (f"{share:.0%} of LRU's", "Spent")]
    print_table(rows, ("Trace", *headers), "--write-budget: miss ratio of LRU, S3-FIFO, dare-auto")
