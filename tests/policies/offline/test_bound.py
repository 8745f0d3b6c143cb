import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured, Polynomial
from flashemu.ideal import IdealDevice
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.offline.bound import DamageBound
from policies.offline.cutting import Runs, cut_by_envelope, cut_by_table
from policies.registry import build_policy
from policies.settings import PolicySettings

BENT = Measured((1.0, 3.0, 9.0, 1000.0), (1e4, 5e3, 100.0, 50.0))
POLYNOMIALS = [
    QUADRATIC,
    NAMED_CURVES["cubic"],
    Polynomial((2.0, 1.0, 0.5)),
    Polynomial((0.1, 0.0, 0.0, 1.0)),
]
CURVES = [*POLYNOMIALS, BENT, *(NAMED_CURVES[name] for name in ("linear", "flat", "nand"))]


def all_schedules(times_s, keys, sizes, curve):
    """The misses and damage of every choice of which repeated requests hit."""
    repeats = [index for index, key in enumerate(keys) if key in keys[:index]]
    for chosen in itertools.product((False, True), repeat=len(repeats)):
        hits, writes, stays_s = set(itertools.compress(repeats, chosen)), {}, {}
        for index, key in enumerate(keys):
            if index in hits:
                stays_s[writes[key]] = times_s[index] - times_s[writes[key]]
            else:
                writes[key] = index
        damage = sum(sizes[keys[write]] * curve.at(span_s) for write, span_s in stays_s.items())
        yield len(keys) - len(hits), damage


def one_run(seed, count):
    times_s = np.round(np.random.default_rng(seed).exponential(1, count).cumsum(), 1)
    return Runs(times_s, np.array([0]), np.array([count]), np.array([3.0]))


@pytest.mark.parametrize("curve", CURVES, ids=lambda curve: curve.spec)
def test_the_bound_is_the_convex_hull_of_all_schedules(curve):
    for seed in range(3):
        random = np.random.default_rng(seed)
        times_s = random.choice([0, 0.5, 1, 4], 11).cumsum().tolist()
        keys, sizes = random.integers(0, 3, 11).tolist(), random.integers(1, 9, 3).tolist()
        misses, damages = np.array([*all_schedules(times_s, keys, sizes, curve)]).T
        bound = DamageBound(times_s, keys, sizes, curve, tolerance=0)
        scale = damages.max()
        for allowed in np.arange(misses.min(), 11.5, 0.5):
            mix = linprog(damages / scale, [misses], [allowed], [np.ones_like(misses)], [1])
            assert bound.at(allowed / 11) == pytest.approx(mix.fun * scale, abs=1e-7 * scale)
        assert bound.least_miss_ratio == misses.min() / 11
        assert bound.at(bound.least_miss_ratio - 0.01) == math.inf


@pytest.mark.parametrize("curve", POLYNOMIALS, ids=lambda curve: curve.spec)
@pytest.mark.parametrize("price", [0.5, 50, 1e5])
def test_the_linear_time_pass_equals_trying_every_stay(curve, price):
    runs = one_run(4, 400)
    cost, _ = cut_by_envelope(runs, curve, price)
    assert cost == pytest.approx(cut_by_table(runs, curve, price, 400)[0], rel=1e-10)


@pytest.mark.parametrize("price", [1e-4, 1e-3, 0.02])
def test_gathering_requests_into_cells_never_raises_the_bound(price):
    runs = one_run(5, 400)
    coarse, exact = (cut_by_table(runs, BENT, price, cells)[0] for cells in (37, 400))
    assert 0 < coarse <= exact


@pytest.mark.parametrize("curve", [QUADRATIC, BENT, NAMED_CURVES["flat"]])
def test_no_policy_gets_under_the_bound(curve):
    sizes = np.random.default_rng(0).integers(1, 100, 100).tolist()
    trace = Trace.of(ZipfWorkload(0.9, 100, 4000, size_bytes=sizes))
    bound = DamageBound(trace.times_s, trace.keys, sizes, curve, tolerance=0.05)
    for choices in (
        {"name": "lru", "retention_s": 5},
        {"name": "fifo", "retention_s": 300, "capacity_bytes": 2000},
        {"name": "dare-delta", "miss_target": 0.3},
    ):
        policy = build_policy(PolicySettings(curve=curve, **choices))
        result = simulate(trace, policy, IdealDevice(curve))
        assert 0 < bound.at(result.miss_ratio) <= result.damage


def test_one_hot_object_is_cut_into_equal_stays():
    bound = DamageBound(np.arange(20_000), np.zeros(20_000), [1], QUADRATIC, tolerance=0)
    assert bound.at(0.01) == pytest.approx(200 * 99**2)
