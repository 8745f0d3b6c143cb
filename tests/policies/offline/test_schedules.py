import itertools
import math
import random

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from policies.base import PolicyError
from policies.offline import Replay, offline_schedule
from policies.offline.requests import Requests
from policies.offline.schedule import Outcomes, assign_retentions
from policies.registry import build_policy
from policies.settings import PolicySettings

SHORT_LIVED = Measured((1.0, 4.0), (100.0, 10.0))
VARIANTS = [
    *itertools.product(("fif", "dare", "dare-exact", "lru"), (False, True)),
    ("fifo", False),
    ("random", False),
]


def spelled(letters, times_s=None):
    keys = np.array([ord(letter) - ord("a") for letter in letters])
    times_s = np.array(times_s or range(len(keys)), dtype=float)
    return Trace(times_s, keys, "abcde", [1] * 5)


def random_trace(seed, count, objects, *, ties, mixed):
    chance = random.Random(seed)
    gaps_s = [chance.choice([0, 0, 0.1, 2.7]) if ties else 1 for _ in range(count)]
    sizes = [chance.randint(1, 4) if mixed else 1 for _ in range(objects)]
    keys = np.array(chance.choices(range(objects), k=count))
    return Trace(np.cumsum(gaps_s, dtype=float), keys, ["x"] * objects, sizes)


def run(name, trace, capacity, *, bypass=False, curve=QUADRATIC):
    settings = PolicySettings(name=name, capacity_bytes=capacity, curve=curve)
    return offline_schedule(settings, trace.times_s, trace.keys, trace.sizes, bypass=bypass)


def feasible_hits(trace, capacity, bypass):
    """Every vector of hits that a cache of this size could bring about."""
    keys, sizes = trace.keys.tolist(), [trace.sizes[key] for key in trace.keys]
    previous = {
        later: earlier
        for earlier, later in itertools.combinations(range(len(keys)), 2)
        if keys[earlier] == keys[later] and sizes[later] <= capacity
    }
    for count in range(len(previous) + 1):
        for hits in itertools.combinations(previous, count):
            loads = (
                sum(sizes[hit] for hit in hits if previous[hit] < now < hit)
                + size * (size <= capacity and (not bypass or now in map(previous.get, hits)))
                for now, size in enumerate(sizes)
            )
            if max(loads) <= capacity:
                yield np.isin(range(len(keys)), hits)


def test_example_1_follows_the_papers_rule_and_not_its_figures():
    # The cache starts with a, b and c, written at time 0.
    trace = spelled("abc" + "aecadabea", [0, 0, 0, *range(1, 10)])
    schedule = run("dare", trace, 3)
    writes = zip(schedule.write_keys, schedule.write_retentions_s, strict=True)
    assert [("abcde"[key], retention) for key, retention in writes] == [
        *[("a", 10), ("b", 1), ("c", 4)],
        *[("e", 7), ("d", 1), ("b", 1)],
    ]
    # FiF evicts b in slot 2, c in slot 5 and d in slot 7.
    assert run("fif", trace, 3).write_retentions_s.tolist() == [10, 2, 5, 8, 2, 3]


def test_theorem_1_fails_on_aabcab():
    dare, exact = (run(name, spelled("aabcab"), 2) for name in ("dare", "dare-exact"))
    assert (dare.misses, dare.damage(QUADRATIC)) == (4, 28)
    assert (exact.misses, exact.damage(QUADRATIC)) == (4, 22)


@pytest.mark.parametrize(
    ("name", "bypass", "letters", "requests", "retentions_s"),
    [
        ("lru", False, "abacab", [0, 1, 3, 5], [6, 2, 2, 1]),
        ("fifo", False, "abacab", [0, 1, 3, 4, 5], [3, 3, 2, 2, 1]),
        ("fif", True, "abcdab", [0, 1], [6, 5]),
        ("dare", True, "dabca", [1], [4]),
        ("lru", True, "abccac", [0, 1, 3], [3, 5, 3]),
    ],
)
def test_writes_are_those_worked_out_by_hand(name, bypass, letters, requests, retentions_s):
    schedule = run(name, spelled(letters), 2, bypass=bypass)
    assert schedule.write_requests.tolist() == requests
    assert schedule.write_retentions_s.tolist() == retentions_s


@pytest.mark.parametrize("bypass", [False, True])
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("mixed", [False, True])
def test_dare_exact_equals_brute_force(bypass, ties, mixed, capfd):
    for seed in range(15):
        trace = random_trace(seed, 10, 3 + seed % 2, ties=ties, mixed=mixed)
        capacity = 3 + seed % 3 if mixed else 1 + seed % 2
        curve = NAMED_CURVES[("quadratic", "cubic", "flat")[seed % 3]]
        requests = Requests.of(trace.times_s, trace.keys, trace.sizes)
        must_write = (requests.sizes_bytes <= capacity) & (not bypass)
        schedules = (
            assign_retentions(
                requests, Outcomes(~hit, ~hit & must_write, np.full(10, 10)), math.inf, trim=True
            )
            for hit in feasible_hits(trace, capacity, bypass)
        )
        best = min((schedule.misses, schedule.damage(curve)) for schedule in schedules)
        exact = run("dare-exact", trace, capacity, bypass=bypass, curve=curve)
        assert (exact.misses, exact.damage(curve)) == pytest.approx(best), seed
        if not mixed:
            assert run("fif", trace, capacity, bypass=bypass).misses == best[0]
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(("name", "bypass"), VARIANTS)
@pytest.mark.parametrize("curve", [QUADRATIC, SHORT_LIVED])
def test_the_writes_alone_replay_to_the_reported_misses(name, bypass, curve):
    for seed in range(4 if name == "dare-exact" else 40):
        trace = random_trace(seed, 40, 5, ties=True, mixed=seed % 2)
        trace = Trace(
            trace.times_s + (0, 1.7e9, -9)[seed % 3], trace.keys, trace.names, trace.sizes
        )
        schedule = run(name, trace, 1 + seed % 5, bypass=bypass, curve=curve)
        writes = dict(zip(schedule.write_requests, schedule.write_retentions_s, strict=True))
        deadlines_s = {}
        for index, (now_s, key) in enumerate(zip(trace.times_s, trace.keys, strict=True)):
            assert schedule.missed[index] == (now_s >= deadlines_s.get(key, -math.inf))
            if index in writes:
                assert schedule.missed[index]
                assert 0 <= writes[index] <= curve.longest_retention_s
                deadlines_s[key] = now_s + writes[index]
        result = simulate(trace, Replay(schedule), IdealDevice(curve))
        assert (result.misses, result.damage) == (
            schedule.misses,
            pytest.approx(schedule.damage(curve)),
        )


@pytest.mark.parametrize(("name", "bypass"), VARIANTS)
def test_what_is_readable_always_fits(name, bypass):
    trace = random_trace(1, 60, 9, ties=False, mixed=True)
    schedule = run(name, trace, 8, bypass=bypass)
    starts_s, now_s = trace.times_s[schedule.write_requests], trace.times_s[:, None]
    readable = (starts_s <= now_s) & (now_s < starts_s + schedule.write_retentions_s)
    assert 4 < (readable @ schedule.write_sizes).max() <= 8


@pytest.mark.parametrize("name", ["lru", "fifo", "random", "s3fifo"])
def test_charging_for_time_in_cache_leaves_the_misses_alone_despite_ties(name):
    trace = random_trace(2, 2000, 30, ties=True, mixed=True)
    policy = build_policy(PolicySettings(name=name, capacity_bytes=20))
    online = simulate(trace, policy, IdealDevice(QUADRATIC))
    assert run(name, trace, 20).misses == online.misses


def test_dare_has_the_misses_of_fif_and_less_damage():
    trace = random_trace(3, 3000, 200, ties=True, mixed=True)
    fif, dare = (run(name, trace, 100) for name in ("fif", "dare"))
    assert dare.missed.tolist() == fif.missed.tolist()
    assert dare.damage(QUADRATIC) < fif.damage(QUADRATIC)


def test_a_replay_writes_again_what_the_device_lost_early():
    replay = Replay(run("dare", spelled("aaaa"), 1))
    assert replay.on_miss(0, 1, 0.0) == (4, [])
    replay.on_removed(0, 0.5)
    assert replay.on_miss(0, 1, 1.0) == (3, [])


def test_an_object_needed_past_the_longest_retention_is_written_again():
    schedule = run("dare", spelled("a" * 10), 1, curve=SHORT_LIVED)
    assert schedule.write_requests.tolist() == [0, 4, 8]
    assert schedule.write_retentions_s.tolist() == [4, 4, 2]


@pytest.mark.parametrize(("count", "mixed"), [(501, False), (151, True)])
def test_dare_exact_refuses_a_long_trace_and_points_to_the_bound(count, mixed):
    with pytest.raises(PolicyError, match=f"at most 500.*has {count}.*lower bound"):
        run("dare-exact", random_trace(0, count, 9, ties=False, mixed=mixed), 5)


@pytest.mark.parametrize("name", ["fifo", "dare-delta"])
def test_bypass_is_refused_where_it_has_no_meaning(name):
    with pytest.raises(PolicyError, match=name):
        run(name, spelled("ab"), 1, bypass=True)


def test_times_out_of_order_are_refused():
    with pytest.raises(PolicyError, match="in order"):
        run("fif", spelled("ab", [2, 1]), 1)
