import math
import random
import tracemalloc

import pytest

from flashemu.damage import QUADRATIC
from policies.base import Bypass
from policies.registry import build_policy
from policies.settings import PolicySettings

CLASSICS = ("lru", "fifo", "random", "s3fifo")


def build(name, **settings):
    return build_policy(PolicySettings(name=name, **settings))


def evictions(policy, keys, stored=None):
    stored, evicted = set() if stored is None else stored, []
    for key in keys:
        if key in stored:
            policy.on_hit(key, 0.0)
            continue
        _, victims = policy.on_miss(key, 1, 0.0)
        stored.add(key)
        stored.difference_update(victims)
        evicted += victims
    return evicted


@pytest.mark.parametrize("name", ["lru", "fifo"])
def test_eviction_order_is_that_of_a_plain_list(name):
    keys = random.Random(1).choices(range(20), k=2000)
    queue, expected = [], []
    for key in keys:
        if key in queue and name == "lru":
            queue.remove(key)
        if key not in queue:
            queue.append(key)
        if len(queue) > 7:
            expected.append(queue.pop(0))
    assert evictions(build(name, capacity_bytes=7), keys) == expected


def test_random_eviction_is_even_and_follows_its_seed():
    def first_victim(seed):
        return evictions(build("random", capacity_bytes=4, seed=seed), range(5))[0]

    victims = [first_victim(seed) for seed in range(400)]
    assert all(70 < victims.count(key) < 130 for key in range(4))
    assert victims == [first_victim(seed) for seed in range(400)]


def test_s3fifo_keeps_what_was_hit_twice_through_a_scan():
    policy, stored = build("s3fifo", capacity_bytes=100), set()
    evictions(policy, [*range(100), 200, 200, 200, 201, 201, *range(1000, 2000)], stored)
    assert 200 in stored
    assert 201 not in stored


def test_s3fifo_admits_a_returning_ghost_to_the_main_queue():
    policy, stored = build("s3fifo", capacity_bytes=100), set()
    evictions(policy, [*range(120), 0, *range(1000, 2000)], stored)
    assert 0 in stored
    assert 1 not in stored


@pytest.mark.parametrize("name", CLASSICS)
def test_retention_is_the_least_of_the_setting_the_device_and_the_use(name):
    assert build(name).on_miss(1, 1, 0.0)[0] == QUADRATIC.longest_retention_s
    assert build(name, retention_s=1e12).on_miss(1, 1, 0.0)[0] == QUADRATIC.longest_retention_s
    assert build(name, retention_s=60).on_miss(1, 1, 0.0)[0] == 60
    assert build(name, retention_s=60).on_miss(1, 1, 0.0, useful_s=5)[0] == 5
    assert build(name).on_miss(1, 1, 0.0, useful_s=0) is Bypass.NOT_WORTH_WEAR


@pytest.mark.parametrize("name", CLASSICS)
def test_admission_waits_for_the_nth_request_and_caps_the_size(name):
    policy = build(name, min_uses=3, max_object_bytes=10)
    assert [policy.on_miss(1, 10, 0.0) for _ in range(2)] == [Bypass.TOO_FEW_USES] * 2
    for _ in range(2):
        assert not isinstance(policy.on_miss(1, 10, 0.0), Bypass)
        policy.on_removed(1, 0.0)
    assert policy.on_miss(2, 11, 0.0) is Bypass.TOO_LARGE


@pytest.mark.parametrize("name", CLASSICS)
def test_history_stays_within_its_budget_under_a_scan(name):
    tracemalloc.start()
    policy = build(name, capacity_bytes=100_000, min_uses=2, history_bytes=200_000)
    for key in range(2**63, 2**63 + 10_000):
        policy.on_miss(key, 1, 0.0)
    used_bytes = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert used_bytes < 200_000


@pytest.mark.parametrize("name", CLASSICS)
def test_any_sequence_of_events_evicts_only_what_is_stored_and_only_when_full(name):
    draw = random.Random(3)
    capacity, stored = 1000, {}
    policy = build(name, capacity_bytes=capacity)

    def evict(victims):
        freed = [stored.pop(victim) for victim in victims]
        assert sum(stored.values()) <= capacity
        assert not freed or sum(stored.values()) + freed[-1] > capacity

    for _ in range(20_000):
        key, size, event = draw.randrange(80), draw.randint(1, 120), draw.random()
        if event < 0.1:
            policy.on_removed(key, 0.0)
            stored.pop(key, None)
        elif event < 0.12:
            policy.adopt(key, size, math.inf, 0.0)
            stored[key], capacity = size, draw.choice((0, 300, 1000, 1000, 2000))
            evict(policy.resize(capacity, 0.0))
        elif key in stored:
            policy.on_hit(key, 0.0)
        elif not isinstance(decision := policy.on_miss(key, size, 0.0), Bypass):
            assert key not in decision[1]
            stored[key] = size
            evict(decision[1])
