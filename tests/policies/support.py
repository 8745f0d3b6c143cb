from pathlib import Path

import numpy as np

from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import zipf_rates
from policies.plan import Catalogue

FIXTURES = Path(__file__).parent / "fixtures"


def zipf_catalogue(objects, alpha):
    return Catalogue.of(zipf_rates(alpha, objects))


def mixed_catalogue(seed, objects=40):
    random = np.random.default_rng(seed)
    return Catalogue.of(
        10 ** random.uniform(-2, 0, objects),
        random.integers(1, 20, objects),
        random.uniform(0.2, 2, objects),
    )


def second_half(workload, policy, curve):
    """Miss ratio and damage per request after the first half has warmed the cache."""
    whole = Trace.of(workload)
    device, half = IdealDevice(curve), len(whole.keys) // 2
    warm, measured = (
        simulate(
            Trace(whole.times_s[part], whole.keys[part], whole.names, whole.sizes), policy, device
        )
        for part in (slice(half), slice(half, None))
    )
    return measured.miss_ratio, (measured.damage - warm.damage) / measured.requests
