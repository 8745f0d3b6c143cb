"""What the tests of dare-auto share."""

import numpy as np

from flashemu.damage import NAMED_CURVES
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.auto import DareAuto
from policies.settings import PolicySettings

FLAT = NAMED_CURVES["flat"]


def zipf(requests, objects=1000, alpha=0.8, **options):
    return Trace.of(ZipfWorkload(alpha, objects, requests, **options))


def trace_of(times_s, keys, size_bytes=1):
    objects = int(np.max(keys)) + 1
    times_s, keys = np.asarray(times_s, dtype=float), np.asarray(keys, dtype=np.int64)
    return Trace(times_s, keys, [""] * objects, [size_bytes] * objects)


def part(trace, start, stop=None):
    return Trace(trace.times_s[start:stop], trace.keys[start:stop], trace.names, trace.sizes)


class Cache:
    """dare-auto on an ideal device. After `run`, `damage` and `writes` are that run's alone."""

    def __init__(self, **settings):
        self.settings = PolicySettings(**settings)
        self.policy = DareAuto(self.settings)
        self.device = IdealDevice(self.settings.curve, self.settings.capacity_bytes)

    def run(self, trace):
        before, self.writes = self.device.stats().damage, []
        result = simulate(trace, self.policy, self.device, lambda *row: self.writes.append(row))
        self.damage = result.damage - before
        return result

    def second_half(self, trace):
        middle = len(trace.keys) // 2
        self.run(part(trace, 0, middle))
        return self.run(part(trace, middle))

    def miss(self, key, size_bytes, now_s, **details):
        decision = self.policy.on_miss(key, size_bytes, now_s, **details)
        while self.policy.work_due:
            self.policy.work(now_s)
        return decision
