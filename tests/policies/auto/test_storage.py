"""dare-auto as its drivers see it: space, memory, odd input and restarts."""

import math
import struct
import zlib
from dataclasses import replace

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from policies.auto import DareAuto
from policies.auto.history import BYTES_PER_OBJECT
from policies.base import Bypass, PolicyError
from policies.registry import build_policy
from policies.settings import MissCost
from tests.policies.auto.support import FLAT, Cache, part, trace_of, zipf
from tests.policies.support import FIXTURES

VERSION_1 = FIXTURES / "dare-auto-v1.state"
OBJECTIVES = [{}, {"miss_target": 0.3}, {"miss_price": 1e12}, {"lifetime_s": 1e8}]


@pytest.mark.parametrize("seed", range(12))
def test_any_sequence_of_calls_keeps_the_contract(seed):
    random = np.random.default_rng(seed)
    capacity_bytes, now_s, held = 10**7, float(random.choice([-50.0, 1.7e9])), {}
    cache = Cache(
        capacity_bytes=capacity_bytes,
        max_object_bytes=5 * 10**6,
        curve=list(NAMED_CURVES.values())[seed % 5],
        miss_cost=list(MissCost)[seed % 3],
        history_bytes=int(random.choice([1, 20_000, 2**26])),
        warm_up_requests=int(random.choice([0, 100])),
        **OBJECTIVES[seed % 4],
    )
    policy = cache.policy
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        for draw, rank in zip(random.random(3000), random.zipf(1.2, 3000).tolist(), strict=True):
            now_s += float(random.choice([0, 1e-4, 1, 1e6], p=[0.5, 0.3, 0.199, 0.001]))
            key, victims = (rank - 1) * 0x9E3779B97F4A7C15 % 2**64, ()
            if draw < 0.05:
                held.pop(key, None)
                policy.on_removed(key, now_s)
            elif draw < 0.052:
                capacity_bytes = int(random.choice([0, 10**4, 10**7]))
                victims = policy.resize(capacity_bytes, now_s)
            elif key in held and draw < 0.9:
                policy.on_hit(key, now_s)
            else:
                held.pop(key, None)
                size_bytes = int(10 ** random.uniform(-1, 7))
                useful_s = float(random.choice([0, 0.5, 300, math.inf]))
                decision = policy.on_miss(key, size_bytes, now_s, "", draw - 0.1, useful_s)
                if size_bytes > min(capacity_bytes, 5 * 10**6):
                    assert decision is Bypass.TOO_LARGE
                if not isinstance(decision, Bypass):
                    retention_s, victims = decision
                    assert (
                        0 < retention_s <= min(useful_s, cache.settings.curve.longest_retention_s)
                    )
                    held[key] = size_bytes
            for victim in victims:
                del held[victim]
            assert sum(held.values()) <= capacity_bytes
            if seed % 2 and policy.work_due:
                policy.work(now_s)
    assert 0 < policy.status().miss_price < math.inf
    assert {key for key, size in held.items() if size} <= set(policy.resize(0, now_s)) <= set(held)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_requests_that_all_share_one_timestamp_are_handled(objective):
    cache = Cache(capacity_bytes=50, **objective)
    result = cache.run(trace_of(np.zeros(3000), zipf(3000, objects=100).keys))
    assert result.device.stored_bytes <= 50
    assert result.miss_ratio < 0.5 or "lifetime_s" in objective


def test_a_full_device_matches_s3fifo_with_half_its_writes():
    trace, cache = zipf(40_000, objects=5000), Cache(capacity_bytes=200, curve=FLAT)
    rival_policy = build_policy(replace(cache.settings, name="s3fifo"))
    rival, ours = simulate(trace, rival_policy, IdealDevice(FLAT, 200)), cache.run(trace)
    assert ours.miss_ratio < rival.miss_ratio + 0.01
    assert ours.device.bytes_written < rival.device.bytes_written / 2
    assert cache.policy.status().space_price > 0


def test_a_large_newcomer_does_not_push_out_many_busy_objects():
    cache = Cache(capacity_bytes=100, miss_price=1e12, curve=FLAT)
    cache.run(trace_of(np.arange(5000), np.arange(5000) % 100))
    assert cache.miss(777, 90, 5000.0) is Bypass.NOT_WORTH_SPACE
    assert len(cache.policy.resize(0, 5000.0)) == 100


def test_an_endless_scan_stays_within_the_history_budget_and_spares_what_is_popular():
    budget_bytes, steps = 200_000, np.arange(60_000)
    cache = Cache(miss_target=0.6, history_bytes=budget_bytes)
    result = cache.second_half(trace_of(steps, np.where(steps % 2, steps + 50, steps // 2 % 50)))
    absent = cache.policy._history.end - result.device.objects
    assert absent * BYTES_PER_OBJECT < budget_bytes
    assert result.miss_ratio < 0.62


def test_a_run_of_hits_is_digested_without_any_call_to_work():
    policy = Cache(history_bytes=200_000).policy
    policy.adopt(1, 10, math.inf, 0.0)
    for request in range(20_000):
        policy.on_hit(1, float(request))
    assert len(policy._entries) < 1_000


def test_how_finely_work_is_sliced_changes_no_decision(monkeypatch):
    trace, writes = zipf(15_000), []
    for at_once in (10**6, 50):
        monkeypatch.setattr("policies.auto.policy._PACKED_AT_ONCE", at_once)
        monkeypatch.setattr("policies.auto.probes._CREDITED_PER_SLICE", at_once)
        cache = Cache(lifetime_s=1e8, capacity_bytes=200)
        cache.run(trace)
        writes.append(cache.writes)
    assert len(writes[0]) > 500
    assert writes[0] == writes[1]


def test_the_same_requests_under_other_keys_give_the_same_retentions():
    trace, retentions = zipf(8000), []
    for keys in (trace.keys, np.random.default_rng(0).permutation(1000)[trace.keys]):
        cache = Cache(miss_target=0.5, capacity_bytes=80)
        cache.run(trace_of(trace.times_s, keys))
        retentions.append([(request, retention_s) for request, _, _, retention_s in cache.writes])
    assert retentions[0] == retentions[1]


@pytest.fixture(scope="module")
def trained():
    cache, trace = Cache(miss_target=0.4, warm_up_requests=500), zipf(40_000, objects=300)
    cache.run(part(trace, 0, 35_000))
    return cache, part(trace, 35_000)


def test_a_restart_days_later_goes_on_at_the_same_price_and_miss_ratio(trained):
    before, rest = trained
    after = Cache(miss_target=0.4, warm_up_requests=500)
    after.policy.restore(before.policy.save(), 1e6)
    assert after.policy.status() == before.policy.status()
    result = after.run(trace_of(rest.times_s + 1e6, rest.keys))
    assert result.miss_ratio == pytest.approx(0.4, abs=0.04)


def test_a_restart_under_another_curve_finds_a_new_price(trained):
    before, _ = trained
    after = Cache(miss_target=0.4, curve=NAMED_CURVES["cubic"])
    after.policy.restore(before.policy.save(), 0.0)
    assert after.second_half(zipf(20_000, objects=300)).miss_ratio == pytest.approx(0.4, abs=0.04)


def test_requests_may_run_between_the_slices_of_a_save():
    cache, pieces, known = Cache(history_bytes=1_500_000), [], 0
    slices = cache.policy.save_in_slices()
    for count in (20_000, *[2_000] * 9):
        cache.run(trace_of(np.arange(known, known + count), np.arange(known, known + count)))
        known += count
        pieces.append(next(slices, b""))
    restored = DareAuto(cache.settings)
    restored.restore(b"".join(pieces), 0.0)
    assert len(restored._history) > 16_384


def with_checksum(body):
    return body + struct.pack("<I", zlib.crc32(body))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda saved: b"", "not a saved"),
        (lambda saved: b"{}" + saved, "not a saved"),
        (lambda saved: saved[:-9], "checksum"),
        (lambda saved: saved[:99] + bytes([saved[99] ^ 1]) + saved[100:], "checksum"),
        (lambda saved: saved[:8] + b"\x03" + saved[9:], "version 3"),
        (lambda saved: with_checksum(saved[:200]), "damaged"),
        (lambda saved: with_checksum(saved[:-40]), "damaged"),
    ],
)
def test_a_spoilt_state_is_refused_and_changes_nothing(trained, spoil, cause):
    policy = Cache(miss_target=0.4).policy
    fresh = policy.save()
    with pytest.raises(PolicyError, match=cause):
        policy.restore(spoil(trained[0].policy.save()), 0.0)
    assert policy.save() == fresh


def test_a_version_1_state_still_loads():
    """It was saved after `zipf(30_000, objects=100)` at a miss target of 0.4."""
    cache = Cache(miss_target=0.4, warm_up_requests=1000)
    cache.policy.restore(VERSION_1.read_bytes(), 0.0)
    assert not cache.policy.status().warming_up
    assert cache.run(zipf(3000, objects=100)).miss_ratio == pytest.approx(0.4, abs=0.04)


def test_a_version_2_state_with_unused_scalars_goes_on_at_its_price():
    """It was saved after `zipf(30_000, objects=100)` at a miss target of 0.4."""
    cache = Cache(miss_target=0.4)
    cache.policy.restore((FIXTURES / "dare-auto-v2.state").read_bytes(), 0.0)
    assert cache.policy.status().miss_price == pytest.approx(472.626)
    assert cache.run(zipf(3000, objects=100)).miss_ratio == pytest.approx(0.4, abs=0.04)
