"""Single runs, and the search for the price that gives a miss ratio."""

import math
import time
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flashemu.ideal import IdealDevice
from loadgen.simulation.baseline import TunedBaseline
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from policies.registry import build_policy
from policies.settings import MissCost

CLOSE_ENOUGH = 0.002
MOST_RUNS = 12
ROW_SHARES = (0.15, 0.3, 0.5)


def spread_over(least_ratio):
    """Three miss ratios, from near the best that a trace allows to halfway to no cache at all."""
    return tuple(round(least_ratio + share * (1 - least_ratio), 2) for share in ROW_SHARES)


@dataclass
class Case:
    name: str
    trace: Trace
    given_ratios: tuple[float, ...] = ()

    @cached_property
    def baseline(self):
        return TunedBaseline(self.trace)

    @cached_property
    def object_sizes(self):
        return np.asarray(self.trace.sizes)[np.unique(self.trace.keys)]

    @cached_property
    def request_bytes(self):
        return int(np.asarray(self.trace.sizes)[self.trace.keys].sum())

    @property
    def ratios(self):
        return self.given_ratios or spread_over(len(self.object_sizes) / len(self.trace.keys))

    @property
    def byte_ratios(self):
        return spread_over(float(self.object_sizes.sum()) / self.request_bytes)


@dataclass(frozen=True)
class Run:
    """Miss ratios count bytes when the settings' miss cost does."""

    miss_ratio: float
    damage: float
    bytes_written: int
    late_miss_ratio: float
    """`late` is the second half of the requests."""
    late_damage: float
    late_span_s: float
    requests_per_s: float


def run(trace, settings):
    policy = build_policy(settings)
    device = IdealDevice(settings.curve, settings.capacity_bytes)
    middle = len(trace.keys) // 2
    began_s = time.process_time()
    early, late = (
        simulate(Trace(trace.times_s[i], trace.keys[i], trace.names, trace.sizes), policy, device)
        for i in (slice(middle), slice(middle, None))
    )
    cpu_s = time.process_time() - began_s
    if settings.miss_cost is MissCost.BYTES:
        missed = [(half.bytes_missed, half.bytes_requested) for half in (early, late)]
    else:
        missed = [(half.misses, half.requests) for half in (early, late)]
    return Run(
        miss_ratio=(missed[0][0] + missed[1][0]) / (missed[0][1] + missed[1][1]),
        damage=late.damage,
        bytes_written=late.device.bytes_written,
        late_miss_ratio=missed[1][0] / missed[1][1],
        late_damage=late.damage - early.damage,
        late_span_s=late.span_s,
        requests_per_s=len(trace.keys) / cpu_s,
    )


class Sweep:
    """Runs at fixed prices. The search looks only at miss ratios, never at damage or gain."""

    def __init__(self, trace, settings, first_price):
        self._trace, self._settings = trace, settings
        self.runs = {}
        """By the logarithm of the price."""
        self._try(math.log(first_price))

    def nearest(self, miss_ratio):
        """The run whose miss ratio is nearest, after searching until one is close enough."""
        for _ in range(MOST_RUNS):
            if abs(self._best(miss_ratio).miss_ratio - miss_ratio) <= CLOSE_ENOUGH:
                break
            self._try(self._next_log_price(miss_ratio))
        return self._best(miss_ratio)

    def _best(self, miss_ratio):
        return min(self.runs.values(), key=lambda each: abs(each.miss_ratio - miss_ratio))

    def _try(self, log_price):
        priced = replace(self._settings, miss_price=math.exp(log_price))
        self.runs[log_price] = run(self._trace, priced)

    def _next_log_price(self, miss_ratio):
        cheap = [price for price, each in self.runs.items() if each.miss_ratio > miss_ratio]
        if not cheap:
            return min(self.runs) - 2.5
        low = max(cheap)
        dear = [price for price in self.runs if price > low]
        if not dear:
            return low + 2.5
        high = min(dear)
        above, below = self.runs[low].miss_ratio, self.runs[high].miss_ratio
        return low + (high - low) * min(max((above - miss_ratio) / (above - below), 0.1), 0.9)
