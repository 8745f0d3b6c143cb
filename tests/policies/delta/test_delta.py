import math
import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.base import Bypass, Objective, PolicyError
from policies.delta import DareDelta
from policies.delta.feedback import Feedback
from policies.delta.history import History
from policies.delta.ranking import Ranking
from policies.plan import Catalogue, solve, with_plan
from policies.plan.mdp import plan_eviction_costs
from policies.settings import MissCost, PolicySettings, RetentionLaw
from tests.policies.support import FIXTURES, second_half

FIXED = RetentionLaw.FIXED
SHORT_LIVED = Measured((1.0, 8.0, 30.0), (1e4, 2e3, 100.0))


def planned(rates, sizes=1, delays_s=1, names="abcd", **settings):
    chosen = PolicySettings(**{"miss_price": 1e4, "retention_law": FIXED} | settings)
    return with_plan(chosen, Catalogue.of(rates, sizes, delays_s), names[: len(rates)])


def miss(policy, name, size_bytes=1, now_s=0.0, **details):
    return policy.on_miss(ord(name), size_bytes, now_s, name, **details)


def trained(settings, requests=5000):
    policy = DareDelta(settings)
    trace = Trace.of(ZipfWorkload(0.8, 50, requests))
    simulate(trace, policy, IdealDevice(settings.curve))
    return policy, float(trace.times_s[-1])


@pytest.mark.parametrize("law", RetentionLaw)
@pytest.mark.parametrize("curve", [QUADRATIC, NAMED_CURVES["cubic"], SHORT_LIVED])
def test_a_plan_in_simulation_matches_its_closed_form(law, curve):
    sizes = np.random.default_rng(0).integers(1, 5, 200).tolist()
    workload = ZipfWorkload(0.65, 200, 80_000, size_bytes=sizes)
    catalogue = Catalogue.of(workload.rates, sizes)
    settings = PolicySettings(miss_target=0.48, retention_law=law, curve=curve)
    policy = DareDelta(with_plan(settings, catalogue, workload.names))
    miss_ratio, damage = second_half(workload, policy, curve)
    plan = solve(catalogue, settings)
    assert miss_ratio == pytest.approx(plan.miss_ratio, abs=0.01)
    assert damage == pytest.approx(plan.damage_per_request, rel=0.08)


@pytest.mark.parametrize("objective", ["miss_target", "miss_price", "lifetime_s"])
def test_estimated_rates_come_close_to_the_known_rate_optimum(objective):
    workload = ZipfWorkload(0.85, 300, 60_000, rate_per_s=2000, size_bytes=4096)
    settings = PolicySettings(retention_law=FIXED, device_bytes=1e6)
    plan = solve(Catalogue.of(workload.rates, 4096), replace(settings, miss_target=0.4))
    goals = {
        "miss_target": 0.4,
        "miss_price": plan.miss_price,
        "lifetime_s": QUADRATIC.life_s(plan.damage_per_s, 1e6),
    }
    policy = DareDelta(replace(settings, **{objective: goals[objective]}))
    miss_ratio, damage = second_half(workload, policy, QUADRATIC)
    assert miss_ratio == pytest.approx(0.4, abs=0.015)
    assert damage == pytest.approx(plan.damage_per_request, rel=0.1)


@pytest.mark.parametrize("curve", ["linear", "flat", "nand"])
def test_estimates_hold_the_target_when_retention_is_all_or_nothing(curve):
    settings = PolicySettings(curve=NAMED_CURVES[curve], miss_target=0.3)
    miss_ratio, _ = second_half(
        ZipfWorkload(0.85, 1000, 40_000), DareDelta(settings), settings.curve
    )
    assert miss_ratio == pytest.approx(0.3, abs=0.03)


def test_hits_from_bursts_are_spent_on_shorter_retention_and_not_on_beating_the_target():
    # Half of the requests repeat the one before, which the Poisson model does not expect.
    steady, chance = Trace.of(ZipfWorkload(0.8, 500, 20_000)), np.random.default_rng(0)
    times_s = np.append(steady.times_s, steady.times_s + chance.exponential(1, 20_000))
    order = np.argsort(times_s)
    trace = Trace(times_s[order], np.tile(steady.keys, 2)[order], steady.names, steady.sizes)
    policy = DareDelta(PolicySettings(miss_target=0.5, retention_law=FIXED))
    assert second_half(trace, policy, QUADRATIC)[0] == pytest.approx(0.5, abs=0.025)


def test_hits_from_the_warm_up_are_not_taken_for_bursts():
    workload = ZipfWorkload(0.8, 300, 40_000, rate_per_s=400)
    settings = PolicySettings(miss_target=0.4, retention_law=FIXED, warm_up_requests=1000)
    trace, policy, device = Trace.of(workload), DareDelta(settings), IdealDevice(QUADRATIC)
    _, after = (
        simulate(
            Trace(trace.times_s[part], trace.keys[part], trace.names, trace.sizes), policy, device
        )
        for part in (trace.times_s < 63, trace.times_s >= 63)
    )
    assert after.miss_ratio == pytest.approx(0.4, abs=0.015)


def test_the_aim_is_eased_only_while_the_target_is_met():
    feedback = Feedback(0.5)
    feedback.expect(0.5)
    for _ in range(10_000):
        feedback.record(1, missed=False)
    assert feedback.aim == pytest.approx(0.75, abs=0.002)
    for _ in range(10):
        feedback.fade()
    for _ in range(100):
        feedback.record(1, missed=True)
    assert feedback.aim == 0.5


def test_the_target_counts_bytes_when_a_miss_costs_its_size():
    sizes = np.random.default_rng(1).integers(1, 10_000, 200).tolist()
    policy = DareDelta(PolicySettings(miss_target=0.4, miss_cost=MissCost.BYTES))
    workload = ZipfWorkload(0.8, 200, 40_000, size_bytes=sizes)
    result = simulate(workload, policy, IdealDevice(QUADRATIC))
    assert result.byte_miss_ratio == pytest.approx(0.4, abs=0.02)


def test_a_slow_fetch_earns_a_longer_retention():
    policy = DareDelta(
        PolicySettings(miss_price=1e4, miss_cost=MissCost.DELAY, retention_law=FIXED)
    )
    for now_s in range(10):
        quick = miss(policy, "a", now_s=now_s, delay_s=0.01)
        slow = miss(policy, "b", now_s=now_s, delay_s=1)
    assert (quick[0], slow[0]) == pytest.approx((math.sqrt(101) - 1, math.sqrt(10_001) - 1))


def test_a_small_cache_pays_what_the_markov_chain_predicts():
    workload = ZipfWorkload(0.8, 6, 60_000)
    settings, catalogue = (
        PolicySettings(miss_target=0.3, capacity_bytes=2),
        Catalogue.of(workload.rates),
    )
    plan, trace = solve(catalogue, settings), Trace.of(workload)
    missed = []

    class WorkloadWithProgress(DareDelta):
        def on_miss(self, key, *details):
            missed.append(key)
            return super().on_miss(key, *details)

    simulate(
        trace,
        WorkloadWithProgress(with_plan(settings, catalogue, trace.names)),
        IdealDevice(QUADRATIC),
    )
    paid_per_s = plan.miss_damages[missed].sum() / trace.times_s[-1]
    assert paid_per_s == pytest.approx(plan_eviction_costs(plan, 2).rule, rel=0.015)


def test_the_least_valuable_is_admitted_while_there_is_room_and_refused_after():
    policy = DareDelta(planned([4, 3, 2, 1], capacity_bytes=2))
    assert miss(policy, "a")[1] == miss(policy, "d")[1] == ()
    assert miss(policy, "b")[1] == [ord("d")]
    assert miss(policy, "c") is Bypass.NOT_WORTH_SPACE


def test_a_costly_fetch_outranks_a_higher_rate():
    policy = DareDelta(
        planned([2, 1], delays_s=[1, 10], capacity_bytes=1, miss_cost=MissCost.DELAY)
    )
    miss(policy, "a")
    assert miss(policy, "b")[1] == [ord("a")]


def test_a_large_object_evicts_nothing_unless_it_beats_every_victim():
    policy = DareDelta(planned([100, 1, 20], sizes=[5, 5, 10], capacity_bytes=10))
    miss(policy, "a", 5)
    miss(policy, "b", 5)
    assert miss(policy, "c", 10) is Bypass.NOT_WORTH_SPACE
    assert policy.resize(0, 0.0) == [ord("b"), ord("a")]


def test_a_plan_is_found_by_trace_name_or_by_request_target():
    names = ["7", "http://one/x y", "http://two/x y"]
    settings = planned([1, 0.5, 0.01], names=names)
    expected_s = solve(Catalogue.of([1, 0.5, 0.01]), settings).retentions_s
    asked = {"7": 0, "/o/7": 0, "/x%20y": 1, names[1]: 1, names[2]: 2}
    for name, place in asked.items():
        assert DareDelta(settings).on_miss(1, 1, 0.0, name)[0] == expected_s[place]


def test_an_object_outside_the_plan_is_estimated_at_the_plans_price():
    policy = DareDelta(planned([1]))
    assert miss(policy, "z") is Bypass.TOO_FEW_USES
    assert miss(policy, "z", now_s=1.0)[0] == pytest.approx(miss(policy, "a")[0])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"curve": NAMED_CURVES["flat"]}, "--damage quadratic"),
        ({"retention_law": RetentionLaw.EXPONENTIAL}, "--retention-law fixed"),
        ({"miss_price": None, "miss_target": 0.1}, "--miss-price 10000"),
        ({"miss_cost": MissCost.BYTES}, "--miss-cost requests"),
    ],
)
def test_settings_that_contradict_the_plan_are_refused(change, cause):
    with pytest.raises(PolicyError, match=cause):
        DareDelta(replace(planned([1]), **change))


def test_limits_of_size_and_usefulness_hold():
    policy = DareDelta(planned([1], max_object_bytes=10))
    assert miss(policy, "a", 11) is Bypass.TOO_LARGE
    assert miss(policy, "a", useful_s=2.5)[0] == 2.5
    assert miss(policy, "a", useful_s=0) is Bypass.NOT_WORTH_WEAR


def test_warm_up_keeps_every_newcomer_a_minute_even_in_a_full_cache():
    policy = DareDelta(PolicySettings(warm_up_requests=2, capacity_bytes=1))
    assert policy.status().warming_up
    assert miss(policy, "a", 0) == (60, ())
    policy.adopt(5, 1, 100.0, 0.0)
    assert 5 in miss(policy, "b")[1]
    assert not policy.status().warming_up
    assert miss(policy, "c") is Bypass.TOO_FEW_USES


def test_with_no_objective_the_target_is_a_fifth():
    assert DareDelta(PolicySettings()).status().miss_target == 0.2


def test_a_target_out_of_reach_is_reported():
    assert not trained(PolicySettings(miss_target=0.3))[0].status().target_unreachable
    assert trained(PolicySettings(miss_target=0.3, capacity_bytes=3))[0].status().target_unreachable
    assert DareDelta(planned([1, 1], miss_price=None, capacity_bytes=1)).status().target_unreachable


def test_churn_cannot_outspend_a_lifetime():
    curve, requests = NAMED_CURVES["flat"], 20_000
    keys = np.random.default_rng(0).integers(0, 20, requests) + np.arange(requests) // 20
    trace = Trace(np.arange(requests, dtype=float), keys, ["x"] * 2000, [1] * 2000)
    settings = PolicySettings(curve=curve, capacity_bytes=1000, device_bytes=1, lifetime_s=600_000)
    result = simulate(trace, DareDelta(settings), IdealDevice(curve))
    assert 90 <= result.damage <= 1 + curve.endurance(1) * requests / 600_000


def test_objects_gone_cold_make_way_for_new_favourites():
    curve = NAMED_CURVES["flat"]
    keys = np.concatenate([np.tile(np.arange(10), 100), np.tile(np.arange(10, 20), 1000)])
    trace = Trace(np.arange(len(keys), dtype=float), keys, ["x"] * 20, [1] * 20)
    policy = DareDelta(PolicySettings(curve=curve, capacity_bytes=10, miss_price=1))
    assert second_half(trace, policy, curve)[0] == 0


@pytest.mark.parametrize("seed", range(6))
def test_random_events_never_overfill_the_cache_or_evict_a_stranger(seed):
    chance = random.Random(seed)
    curve = chance.choice(list(NAMED_CURVES.values()))
    settings = PolicySettings(
        curve=curve, capacity_bytes=200, history_bytes=1000, miss_cost=chance.choice(list(MissCost))
    )
    policy, stored, now_s = DareDelta(settings), {}, -50.0
    for _ in range(3000):
        now_s += chance.choice([0, 0, 0.01, 5])
        key = 2**64 - 1 - int(chance.paretovariate(0.6)) % 2**32
        if key not in stored:
            size_bytes = chance.randrange(60)
            decision = policy.on_miss(key, size_bytes, now_s, "", chance.choice([0, 0.1, 9]))
            if not isinstance(decision, Bypass):
                assert 0 < decision[0] <= curve.longest_retention_s
                for victim in decision[1]:
                    del stored[victim]
                stored[key] = size_bytes
        elif chance.random() < 0.2:
            policy.on_removed(key, now_s)
            del stored[key]
        else:
            policy.on_hit(key, now_s)
        if policy.work_due:
            policy.work(now_s)
        assert sum(stored.values()) <= 200
    assert {*policy.resize(0, now_s)} >= {key for key, size in stored.items() if size}


def test_an_endless_scan_stays_within_the_history_budget_and_spares_the_popular():
    policy = DareDelta(PolicySettings(history_bytes=100_000, miss_price=1e6))
    tracemalloc.start()
    for key in range(1, 20_000):
        policy.on_miss(key, 1, float(key))
        if key % 100 == 0:
            decision = policy.on_miss(0, 1, float(key))
    used_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert used_bytes < 120_000
    assert not isinstance(decision, Bypass)


def test_history_keeps_its_counts_as_it_grows_and_when_reloaded():
    history, reloaded = History(2**20), History(2**21)
    for key in range(5000):
        history.counts[history.admit(key, 1, 1)] = key + 1
    reloaded.fill(history.records())
    for table in (history, reloaded):
        kept = {key: slot for key in range(5000) if (slot := table.find(key)) is not None}
        assert len(kept) == table.entries > 4950
        assert all(table.counts[slot] == key + 1 for key, slot in kept.items())


def test_the_ranking_always_offers_its_least():
    chance, ranking, values = random.Random(0), Ranking(), {}
    for _ in range(3000):
        key, value = chance.randrange(100), chance.random()
        if key not in values:
            ranking.add(key, value, key, planned=False)
        elif value < 0.5:
            ranking.revalue(key, value := chance.random())
        else:
            ranking.discard(key)
            del values[key]
            continue
        values[key] = value
        assert ranking.least().key == min(values, key=values.get)
        assert ranking.used_bytes == sum(values)


def test_what_was_learned_survives_a_restart_however_long():
    settings = PolicySettings(miss_target=0.3, retention_law=FIXED, warm_up_requests=100)
    old, now_s = trained(settings)
    new = DareDelta(settings)
    new.restore(old.save(), now_s + 1e6)
    assert not new.status().warming_up
    assert new.on_miss(7, 1, now_s + 1e6)[0] == pytest.approx(old.on_miss(7, 1, now_s)[0], rel=0.05)


def test_requests_may_run_between_the_slices_of_a_save():
    settings = PolicySettings(miss_price=1e4, retention_law=FIXED)
    old, now_s = trained(settings)
    fresh_keys, pieces = iter(range(100, 10_000)), []
    for piece in old.save_in_slices():
        pieces.append(piece)
        for _ in range(10):
            old.on_miss(next(fresh_keys), 1, now_s)
    new = DareDelta(settings)
    new.restore(b"".join(pieces), now_s)
    assert new.on_miss(0, 1, now_s)[0] == pytest.approx(99, rel=0.02)


def test_a_policy_that_saw_nothing_saves_and_restores():
    policy = DareDelta(PolicySettings())
    policy.restore(DareDelta(PolicySettings()).save(), 5.0)
    assert miss(policy, "a", now_s=5.0) is Bypass.TOO_FEW_USES


def test_a_version_1_state_still_loads():
    # Key 97 was requested once a second for 100 seconds.
    policy = DareDelta(PolicySettings(miss_price=1e4, retention_law=FIXED))
    policy.restore((FIXTURES / "delta-state-v1.bin").read_bytes(), 0.0)
    assert miss(policy, "a")[0] == pytest.approx(99, rel=0.01)


def test_a_damaged_state_is_refused_and_changes_nothing():
    policy, _ = trained(PolicySettings(), 200)
    saved = policy.save()
    flips = [saved[:at] + bytes([saved[at] ^ 1]) + saved[at + 1 :] for at in (0, 16, 20, 30, 99)]
    for damaged in (*flips, saved[:-1], saved[:30], b""):
        with pytest.raises(PolicyError, match="saved state"):
            policy.restore(damaged, 0.0)
    assert policy.save() == saved


def test_a_new_objective_is_met_from_the_counts_already_gathered():
    policy = DareDelta(PolicySettings(miss_target=0.6))
    whole = Trace.of(ZipfWorkload(0.8, 100, 16_000))
    device, ratios = IdealDevice(QUADRATIC), []
    for part in (slice(12_000), slice(12_000, None)):
        trace = replace(whole, times_s=whole.times_s[part], keys=whole.keys[part])
        ratios.append(simulate(trace, policy, device).miss_ratio)
        policy.set_objective(Objective(miss_target=0.3), float(trace.times_s[-1]))
    assert ratios == pytest.approx([0.6, 0.3], abs=0.04)


def test_an_objective_that_cannot_be_pursued_is_refused_and_changes_nothing():
    for policy in (DareDelta(planned([1, 2, 3, 4])), DareDelta(PolicySettings())):
        before = policy.status()
        with pytest.raises(PolicyError, match="--lifetime"):
            policy.set_objective(Objective(lifetime_s=1e8), 0.0)
        assert policy.status() == before
