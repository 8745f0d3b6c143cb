"""How well the curve predicts, how closely a target is held, and how fast a change is followed."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from darecache.output import print_table
from flashemu.damage import NAMED_CURVES
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.registry import build_policy
from policies.settings import PolicySettings

LONG_RUN_REQUESTS = 10_000_000
RECOVERY_STEP = 2_000


class Cache:
    def __init__(self, settings):
        self.policy = build_policy(settings)
        self.device = IdealDevice(settings.curve, settings.capacity_bytes)

    def run(self, trace, start=None, stop=None):
        part = replace(trace, times_s=trace.times_s[start:stop], keys=trace.keys[start:stop])
        return simulate(part, self.policy, self.device)


def curve_after(trace, settings):
    """With the power p by which it favours late requests: the nth weighs n^p."""
    cache = Cache(settings)
    cache.run(trace)
    return cache.policy.status().curve, cache.policy._control.state.window.power


def weighted_run(trace, settings, power):
    """The miss ratio and the bytes written a second, weighted as the curve is."""
    cache, ends = Cache(settings), np.linspace(0, len(trace.keys), 101).astype(int)
    parts = [cache.run(trace, start, stop) for start, stop in pairwise(ends)]
    weights = (ends[1:] / ends[-1]) ** power
    missed = weights @ [part.misses for part in parts] / (weights @ np.diff(ends))
    written = np.diff([0, *(part.device.bytes_written for part in parts)])
    elapsed_s = np.diff(trace.times_s[np.maximum(ends - 1, 0)])
    return missed, weights @ written / (weights @ elapsed_s)


def predictions(cases):
    """Run at the middle target, then at the prices that its curve gives for the other two."""
    rows = []
    for name, share in (("flat", 0.1), ("quadratic", np.inf)):
        for case in cases:
            capacity_bytes = share * float(case.object_sizes.sum())
            plain = PolicySettings(curve=NAMED_CURVES[name], capacity_bytes=capacity_bytes)
            middle = case.ratios[len(case.ratios) // 2]
            curve, power = curve_after(case.trace, replace(plain, miss_target=middle))
            row = [name, case.name]
            for ratio in (case.ratios[0], case.ratios[-1]):
                told = curve[int(np.argmin([abs(point.miss_ratio - ratio) for point in curve]))]
                priced = replace(plain, miss_price=told.miss_price)
                missed, bytes_per_s = weighted_run(case.trace, priced, power)
                error = f"{bytes_per_s / told.bytes_per_s - 1:+.0%}" if told.bytes_per_s else "-"
                row += [f"{told.miss_ratio:.3f}, {missed:.3f}", error]
            rows.append(row)
    headers = ("Curve", "Trace", *("Predicted, real", "Real bytes") * 2)
    print_table(rows, headers, "The curve against real runs at two of its prices")


def long_run():
    trace = Trace.of(ZipfWorkload(0.9, 1_000_000, LONG_RUN_REQUESTS, rate_per_s=200))
    rows = []
    for name, target in (("quadratic", 0.42), ("flat", 0.41)):
        settings = PolicySettings(curve=NAMED_CURVES[name], capacity_bytes=30_000)
        cache = Cache(replace(settings, miss_target=target))
        cache.run(trace, stop=LONG_RUN_REQUESTS // 2)
        late = cache.run(trace, LONG_RUN_REQUESTS // 2)
        full = late.device.stored_bytes / settings.capacity_bytes
        rows.append((name, f"{target}", f"{late.miss_ratio:.4f}", f"{full:.0%}"))
    print_table(rows, ("Curve", "Target", "Second half", "Full"), "Ten million steady requests")


def recovery():
    """Requests until the miss ratio is back within 0.03 of the target, or else of LRU's own."""
    objects, before, after = 100_000, 400_000, 100_000
    steady = Trace.of(ZipfWorkload(0.9, objects, before + after, rate_per_s=100))
    keys = steady.keys + objects * (np.arange(before + after) >= before)
    trace = Trace(steady.times_s, keys, [""] * 2 * objects, [1] * 2 * objects)

    def miss_ratios(**choices):
        cache = Cache(PolicySettings(capacity_bytes=objects // 10, **choices))
        cache.run(trace, stop=before)
        starts = range(before, before + after, RECOVERY_STEP)
        return np.array([cache.run(trace, n, n + RECOVERY_STEP).miss_ratio for n in starts])

    def requests_until(ratios, level):
        back = np.flatnonzero(ratios <= level + 0.03)
        return f"{RECOVERY_STEP * (back[0] + 1):,}" if len(back) else f"over {after:,}"

    lru, rows = miss_ratios(name="lru"), []
    for name, target in (("flat", None), ("flat", 0.4), ("quadratic", 0.4)):
        ours = miss_ratios(curve=NAMED_CURVES[name], miss_target=target)
        level = target or lru[-10:].mean()
        rows.append((name, f"{target or '-'}", *(requests_until(r, level) for r in (lru, ours))))
    print_table(rows, ("Curve", "Target", "LRU", "dare-auto"), "Requests to recover from a change")
