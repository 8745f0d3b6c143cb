"""The memory layer, driven by the simulator."""

import math
from collections import OrderedDict

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.ideal import IdealDevice
from loadgen.simulation.preparation import prepare
from loadgen.simulation.simulator import simulate
from loadgen.simulation.tiered import TieredCache
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from policies import Policy, PolicyError, PolicySettings
from policies.classic.lru import Lru
from policies.names import SliceName
from policies.registry import ONLINE_POLICIES
from policies.tiers import Tier, TieredPolicy

FLAT = NAMED_CURVES["flat"]


def zipf(requests=6000, objects=1500):
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 16_384, objects, seed=3)
    return Trace.of(ZipfWorkload(0.9, objects, requests, seed=3, size_bytes=sizes))


def unit_trace(keys):
    count = max(keys) + 1
    names = [str(key) for key in range(count)]
    return Trace(np.arange(len(keys), dtype=float), np.array(keys), names, [1] * count)


def run(trace, **choices):
    settings = PolicySettings(**{"curve": FLAT, **choices})
    device = IdealDevice(settings.curve, settings.capacity_bytes)
    return simulate(*prepare(trace, settings), device)


class StrictLru(Policy):
    """As a user might write one: only the abstract methods, and no patience for unknown keys."""

    def __init__(self, capacity_bytes):
        self.capacity_bytes, self.sizes = capacity_bytes, OrderedDict()

    def on_hit(self, key, now_s):
        self.sizes.move_to_end(key)

    def on_miss(self, key, size_bytes, now_s, name="", delay_s=1.0, useful_s=math.inf):
        assert key not in self.sizes
        victims = self.resize(self.capacity_bytes - size_bytes, now_s)
        self.sizes[key] = size_bytes
        return 1e7, victims

    def on_removed(self, key, now_s):
        self.sizes.pop(key, None)

    def adopt(self, key, size_bytes, deadline_s, now_s):
        self.sizes[key] = size_bytes

    def resize(self, capacity_bytes, now_s):
        victims = []
        while sum(self.sizes.values()) > capacity_bytes:
            victims.append(self.sizes.popitem(last=False)[0])
        return victims


def test_a_users_own_policy_runs_behind_memory_as_the_built_in_one_does():
    trace, capacity = zipf(), 2**22
    own = simulate(trace, TieredPolicy(StrictLru(capacity), 2**19), IdealDevice(FLAT, capacity))
    built_in = run(trace, name="lru", capacity_bytes=capacity, memory_bytes=2**19)
    assert (own.misses, own.device.writes) == (built_in.misses, built_in.device.writes)
    assert own.memory_hits > 0


@pytest.mark.parametrize("name", ONLINE_POLICIES)
def test_each_tier_keeps_its_bound_and_no_object_is_in_both(name):
    settings = PolicySettings(name=name, curve=FLAT, capacity_bytes=2**21, memory_bytes=2**18)
    trace, policy = prepare(zipf(2000), settings)
    device = IdealDevice(FLAT, 2**21)
    cache = TieredCache(policy, device, trace.names, trace.sizes, lambda *_: None)
    for now_s, key in zip(trace.times_s.tolist(), trace.keys.tolist(), strict=True):
        cache.request(key, now_s)
        assert not (key in policy and device.holds(key, now_s))
        assert policy.used_bytes <= 2**18
        assert device.stats().stored_bytes <= 2**21
    assert device.stats().writes


@pytest.mark.parametrize("name", ONLINE_POLICIES)
def test_short_bursts_all_hit_and_a_scan_writes_nothing(name):
    trace = unit_trace([0, 0, 0, *range(1, 500)])
    result = run(trace, name=name, capacity_bytes=100, memory_bytes=16)
    assert (result.misses, result.memory_hits) == (500, 2)
    assert result.device.writes <= 1


def test_objects_that_return_too_late_for_memory_cost_few_more_misses_than_without_it():
    trace = zipf(12_000, 3000)
    alone = run(trace, name="lru")
    tiered = run(trace, name="lru", memory_bytes=2**18)
    assert alone.misses <= tiered.misses <= 1.05 * alone.misses


def test_min_uses_counts_requests_that_memory_answered():
    for requests, writes in ((7, 0), (8, 1)):
        result = run(unit_trace([0] * requests), name="lru", min_uses=6, memory_bytes=8)
        assert (result.misses, result.device.writes) == (1, writes)


def test_a_busy_object_stays_in_memory_where_flash_would_keep_it_for_seconds():
    result = run(unit_trace([0] * 100), name="lru", retention_s=5, memory_bytes=8)
    assert (result.misses, result.device.writes) == (1, 0)


def test_the_largest_object_size_holds_for_memory_too():
    trace = Trace(np.arange(2.0), np.zeros(2, dtype=int), ["a"], [5000])
    assert run(trace, name="lru", max_object_bytes=4999, memory_bytes=2**20).misses == 2


def test_an_offline_schedule_refuses_memory():
    with pytest.raises(PolicyError, match="--memory"):
        run(unit_trace([0, 0]), name="fif", capacity_bytes=1, memory_bytes=8)


def test_slices_of_what_memory_could_not_hold_are_put_to_flash_unless_short_lived():
    policy = TieredPolicy(Lru(PolicySettings(name="lru")), 2**20)
    small, large = (SliceName.of("/", size, range(4096)) for size in (2**16, 2**30))
    assert policy.on_miss(1, 4096, 0.0, small).tier is Tier.MEMORY
    assert policy.on_miss(2, 4096, 0.0, large).tier is Tier.FLASH
    assert policy.on_miss(3, 4096, 0.0, large, renewal_s=5).tier is Tier.MEMORY
