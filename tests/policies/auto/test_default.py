"""With no objective: never more misses than LRU, and as few bytes as that allows."""

from dataclasses import replace

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from policies.base import Bypass
from policies.registry import build_policy
from tests.policies.auto.support import FLAT, Cache, part, trace_of, zipf

SIZES = draw_sizes(SizeLaw.LOGNORMAL, 10_000, 3000, seed=0)
MIXED = zipf(20_000, objects=3000, size_bytes=SIZES, rate_per_s=0.01)


def under_lru(cache, trace):
    settings = replace(cache.settings, name="lru")
    return simulate(trace, build_policy(settings), IdealDevice(FLAT, settings.capacity_bytes))


@pytest.mark.parametrize(("share", "fewer_bytes"), [(0.05, 6), (0.5, 1.5), (2, 1)])
def test_it_misses_no_more_than_lru_and_writes_less(share, fewer_bytes):
    cache = Cache(capacity_bytes=share * sum(SIZES), curve=NAMED_CURVES["nand"])
    ours, lru = cache.run(MIXED), under_lru(cache, MIXED)
    assert ours.misses <= lru.misses
    assert ours.device.bytes_written * fewer_bytes <= lru.device.bytes_written


@pytest.mark.parametrize("curve", ["quadratic", "nand"])
def test_nothing_is_rewritten_for_want_of_retention(curve):
    cache = Cache(capacity_bytes=0.1 * sum(SIZES), curve=NAMED_CURVES[curve])
    assert cache.run(MIXED).device.expiries == 0


def test_a_busy_cache_does_not_wear_out_the_emulated_flash_with_retention_that_it_never_uses():
    cache = Cache(capacity_bytes=100, curve=NAMED_CURVES["nand"])
    steps = np.arange(16_000)
    cache.second_half(trace_of(steps / 100, steps // 4))
    assert {retention_s for *_, retention_s in cache.writes} == {7 * 86_400}


@pytest.mark.parametrize("size_bytes", [2_000, 1_000_000])
def test_a_popular_newcomer_to_a_full_cache_hits_by_its_fifth_request(size_bytes):
    steady = zipf(12_000, objects=3000, size_bytes=SIZES, rate_per_s=5)
    keys = steady.keys.copy()
    keys[10_000::10] = 3000
    cache = Cache(capacity_bytes=0.2 * sum(SIZES))
    cache.run(Trace(steady.times_s, keys, [""] * 3001, [*SIZES, size_bytes]))
    (written_at,) = [request for request, key, _, _ in cache.writes if key == 3000]
    assert written_at <= 10_030


def test_a_target_above_the_miss_ratio_of_lru_writes_less_still():
    default = Cache(capacity_bytes=0.1 * sum(SIZES), curve=NAMED_CURVES["nand"])
    target = under_lru(default, MIXED).miss_ratio + 0.01
    aimed = Cache(**vars(default.settings) | {"miss_target": target})
    assert aimed.run(MIXED).device.bytes_written < default.run(MIXED).device.bytes_written


@pytest.mark.parametrize("objective", [{}, {"miss_target": 0.5}])
def test_after_a_total_change_of_popularity_it_needs_at_most_twice_the_requests_of_lru(objective):
    steady = zipf(46_000, objects=10_000, alpha=0.9)
    moved = trace_of(steady.times_s, steady.keys + 10_000 * (np.arange(46_000) >= 40_000))
    cache = Cache(capacity_bytes=1000, curve=FLAT, **objective)
    cache.run(part(moved, 0, 40_000))
    lru, device = build_policy(replace(cache.settings, name="lru")), IdealDevice(FLAT, 1000)

    def requests_to_recover(run):
        ratios = [run(part(moved, n, n + 500)).miss_ratio for n in range(40_000, 46_000, 500)]
        return 500 * (1 + next(step for step, ratio in enumerate(ratios) if ratio < 0.51))

    needed = requests_to_recover(lambda trace: simulate(trace, lru, device))
    assert requests_to_recover(cache.run) <= 2 * needed


def test_a_crawler_on_a_quiet_night_does_not_flush_the_cache():
    steady, cache = zipf(22_000, objects=2000), Cache(capacity_bytes=200, curve=FLAT)
    night = np.isin(np.arange(22_000), np.arange(18_000, 21_000))
    crawled = trace_of(steady.times_s, np.where(night, np.arange(22_000), steady.keys))
    cache.run(part(crawled, 0, 18_000))
    cache.run(part(crawled, 18_000, 21_000))
    assert len(cache.writes) < 20


def test_a_write_budget_is_spent_on_more_hits_than_lru_gets_from_it():
    capacity_bytes, span_s = 0.1 * sum(SIZES), MIXED.span_s
    cache = Cache(capacity_bytes=capacity_bytes, write_budget_bytes_per_s=capacity_bytes / span_s)
    result = cache.run(MIXED)
    assert 0.9 < result.device.bytes_written / (2 * capacity_bytes) <= 1
    assert result.miss_ratio < under_lru(cache, MIXED).miss_ratio - 0.1


def test_a_raised_write_budget_is_spent():
    trace = zipf(12_000, objects=20_000)
    cache = Cache(capacity_bytes=200, curve=FLAT, write_budget_bytes_per_s=100 / trace.span_s)
    cache.run(part(trace, 0, 6000))
    cache.policy.set_write_budget(1000 / trace.span_s)
    cache.run(part(trace, 6000))
    assert 350 < len(cache.writes) <= 520


def test_writes_are_paced_by_what_the_driver_says_they_cost():
    trace, stored = zipf(20_000, objects=20_000), set()
    cache = Cache(capacity_bytes=10**6, curve=FLAT, write_budget_bytes_per_s=3000 / trace.span_s)
    refused = 0
    for now_s, key in zip(trace.times_s.tolist(), trace.keys.tolist(), strict=True):
        if key in stored:
            cache.policy.on_hit(key, now_s)
            continue
        cache.policy.set_write_allowance(3000 * now_s / trace.span_s - 3 * len(stored), now_s)
        decision = cache.miss(key, 1, now_s)
        refused += decision is Bypass.OVER_BUDGET and now_s > trace.span_s / 2
        if not isinstance(decision, Bypass):
            stored.add(key)
    assert 900 < len(stored) <= 1001
    assert refused < 100
