import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC
from flashemu.ideal import IdealDevice
from loadgen.simulation.baseline import TunedBaseline
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.patterns import BurstyWorkload
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload, zipf_rates
from policies.base import Bypass, PolicyError
from policies.plan import Catalogue, solve
from policies.registry import build_policy
from policies.settings import MissCost, PolicySettings, RetentionLaw
from tests.policies.auto.support import FLAT, Cache, part, trace_of, zipf


@pytest.mark.parametrize("rate_per_s", [0.01, 5000])
def test_steady_traffic_costs_little_more_than_the_optimum_at_any_time_scale(rate_per_s):
    cache = Cache(miss_target=0.45)
    result = cache.second_half(zipf(80_000, objects=300, rate_per_s=rate_per_s))
    assert result.miss_ratio == pytest.approx(0.45, abs=0.02)
    catalogue = Catalogue.of(zipf_rates(0.8, 300, rate_per_s), [1] * 300)
    reached = PolicySettings(miss_target=result.miss_ratio, retention_law=RetentionLaw.FIXED)
    assert cache.damage / result.requests < 1.15 * solve(catalogue, reached).damage_per_request


@pytest.mark.parametrize("curve", NAMED_CURVES)
def test_the_target_is_met_under_every_curve(curve):
    cache = Cache(miss_target=0.4, curve=NAMED_CURVES[curve])
    assert 0.3 < cache.second_half(zipf(50_000, rate_per_s=10)).miss_ratio < 0.42
    assert not cache.policy.status().target_unreachable


def test_under_byte_costs_the_target_is_the_byte_miss_ratio():
    trace = zipf(50_000, size_bytes=draw_sizes(SizeLaw.LOGNORMAL, 10_000, 1000, seed=0))
    by_bytes = Cache(miss_target=0.4, miss_cost=MissCost.BYTES).second_half(trace)
    by_requests = Cache(miss_target=0.4).second_half(trace)
    assert by_bytes.byte_miss_ratio == pytest.approx(0.4, abs=0.03)
    assert by_requests.byte_miss_ratio > 0.5


def test_under_delay_costs_a_slow_fetch_is_kept_longer():
    for cost, longer in ((MissCost.DELAY, True), (MissCost.REQUESTS, False)):
        quick, slow = (
            Cache(miss_price=1e4, miss_cost=cost).miss(1, 1, 0.0, delay_s=delay_s)[0]
            for delay_s in (0.1, 2.0)
        )
        assert (slow > quick) is longer


def test_short_lived_content_costs_less_than_under_the_tuned_baseline():
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 10_000, 3000, seed=0)
    trace = Trace.of(BurstyWorkload(0.8, 3000, 30_000, size_bytes=sizes))
    result = Cache(miss_target=0.4).run(trace)
    rival = TunedBaseline(trace).frontier(QUADRATIC).at(result.miss_ratio)
    assert result.damage < rival.damage / 1.3


@pytest.mark.parametrize(("curve", "budget_per_s"), [(QUADRATIC, 2000.0), (FLAT, 0.05)])
def test_wear_settles_at_the_budget_of_a_lifetime(curve, budget_per_s):
    lifetime_s = curve.life_s(budget_per_s, 1e6)
    cache = Cache(curve=curve, device_bytes=1e6, lifetime_s=lifetime_s)
    result = cache.second_half(zipf(40_000, objects=20_000, rate_per_s=3))
    assert cache.damage / result.span_s == pytest.approx(budget_per_s, rel=0.05)
    assert cache.policy.status().damage_budget_per_s == pytest.approx(budget_per_s)


@pytest.mark.parametrize(("curve", "budget_per_s"), [(QUADRATIC, 3e5), (FLAT, 0.015)])
def test_what_quiet_nights_leave_of_a_budget_is_spent_by_day(curve, budget_per_s):
    days, steady = 4, zipf(30_000, objects=20_000)
    clock = np.linspace(0, days, 1000)
    so_far = np.cumsum(1 - 0.95 * np.sin(2 * np.pi * clock))
    times_s = 86_400 * np.interp(np.linspace(0, 1, 30_000), so_far / so_far[-1], clock)
    cache = Cache(curve=curve, device_bytes=1e6, lifetime_s=curve.life_s(budget_per_s, 1e6))
    result = cache.run(trace_of(times_s, steady.keys))
    assert 0.98 < result.damage / result.span_s / budget_per_s <= 1.021


def test_a_price_that_comes_from_below_catches_up_within_a_short_run():
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 9000, 3000, seed=2)
    trace = Trace.of(BurstyWorkload(0.7, 3000, 30_000, seed=2, size_bytes=sizes))
    result = Cache(miss_target=0.37, curve=FLAT).second_half(trace)
    assert result.miss_ratio == pytest.approx(0.37, abs=0.04)


def test_the_least_price_there_is_buys_nothing():
    with np.errstate(over="raise"):
        assert Cache(miss_price=5e-324).miss(1, 1, 0.0) is Bypass.NOT_WORTH_WEAR


def test_a_lifetime_needs_a_size():
    with pytest.raises(PolicyError, match=r"--lifetime.*--capacity"):
        Cache(lifetime_s=1e8)


def test_a_scan_is_reported_and_not_chased_and_the_report_ends_with_it():
    cache = Cache(miss_target=0.3)
    cache.run(trace_of(np.arange(5_000), np.arange(5_000) + 1000))
    price = cache.policy.status().miss_price
    cache.run(trace_of(np.arange(5_000, 20_000), np.arange(5_000, 20_000) + 1000))
    assert cache.policy.status().target_unreachable
    assert cache.policy.status().miss_price <= price
    assert len(cache.writes) < 150

    steady = zipf(80_000, objects=100)
    cache.run(trace_of(20_000 + np.arange(80_000), steady.keys))
    assert not cache.policy.status().target_unreachable


def test_a_target_beyond_a_small_device_is_reported_and_the_price_comes_to_rest():
    cache, trace = Cache(miss_target=0.05, capacity_bytes=50), zipf(60_000)
    cache.run(part(trace, 0, 30_000))
    price = cache.policy.status().miss_price
    cache.run(part(trace, 30_000))
    assert cache.policy.status().target_unreachable
    assert cache.policy.status().miss_price < 30 * price


def test_purges_do_not_raise_the_price():
    cache, prices = Cache(miss_target=0.1), []
    for request in range(60_000):
        cache.miss(request % 20, 1, float(request))
        cache.policy.on_removed(request % 20, float(request))
        prices.append(cache.policy.status().miss_price)
    # A purge shows only while the object is stored, so the price goes on trying writes. Each try
    # lifts it for a while, and a single moment's price shows only where in a try it falls.
    assert max(prices[2_000:]) <= max(prices[:2_000])
    assert max(prices[40_000:]) < max(prices[2_000:40_000])


def test_the_cache_follows_popularity_when_it_moves():
    steady, cache = zipf(60_000), Cache(capacity_bytes=100, curve=FLAT, miss_price=1.0)
    moved = trace_of(
        steady.times_s, np.where(np.arange(60_000) < 40_000, steady.keys, 999 - steady.keys)
    )
    cache.run(part(moved, 0, 50_000))
    after = cache.run(part(moved, 50_000))
    # LRU forgets at once, and a cache that kept the old favourites would miss over 95%.
    lru = build_policy(PolicySettings(name="lru", capacity_bytes=100))
    rival = simulate(part(moved, 50_000), lru, IdealDevice(FLAT, 100))
    assert after.miss_ratio < rival.miss_ratio - 0.05


def test_a_change_is_noticed_although_short_writes_hide_most_repeated_misses():
    before, requests, objects = 400_000, 430_000, 100_000
    steady = Trace.of(ZipfWorkload(0.9, objects, requests, rate_per_s=100))
    moved = trace_of(steady.times_s, steady.keys + objects * (np.arange(requests) >= before))
    cache = Cache(capacity_bytes=objects // 10, miss_target=0.4)
    cache.run(part(moved, 0, before + 20_000))
    assert cache.run(part(moved, before + 20_000)).miss_ratio < 0.45


def test_a_long_silence_does_not_spoil_what_was_learned():
    steady, cache = zipf(50_000, objects=300, rate_per_s=100), Cache(miss_target=0.4)
    paused = trace_of(steady.times_s + 86_400 * (np.arange(50_000) >= 30_000), steady.keys)
    cache.run(part(paused, 0, 30_000))
    assert cache.run(part(paused, 30_000)).miss_ratio < 0.45


@pytest.mark.parametrize(
    "objective", [{"miss_target": 0.9}, {"miss_price": 1e-9}, {"lifetime_s": 1e30}]
)
def test_warm_up_keeps_everything_for_a_minute_and_then_ends(objective):
    cache = Cache(warm_up_requests=300, capacity_bytes=100, **objective)
    for key in range(300):
        assert cache.policy.status().warming_up
        assert cache.miss(key, 1, key / 10)[0] >= 60
    assert not cache.policy.status().warming_up
    assert isinstance([cache.miss(key, 1, key / 10) for key in range(300, 900)][-1], Bypass)


def test_the_miss_ratio_does_not_leap_when_warm_up_ends():
    trace = zipf(9_000, objects=2000, alpha=0.95, rate_per_s=40)
    cache = Cache(miss_target=0.35, warm_up_requests=1000)
    cache.run(part(trace, 0, 4_000))
    assert cache.run(part(trace, 4_000)).miss_ratio < 0.45


def test_with_no_objective_a_newcomer_is_kept_even_after_a_long_scan():
    cache = Cache(capacity_bytes=2**30)
    retentions_s = [cache.miss(key, 1000, 30.0 * key)[0] for key in range(5_000)]
    assert min(retentions_s) >= 600


def test_with_no_objective_few_misses_are_put_down_to_wear():
    assert Cache().second_half(zipf(60_000, rate_per_s=0.1)).miss_ratio < 0.04
