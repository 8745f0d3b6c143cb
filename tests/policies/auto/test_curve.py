"""The shadow caches, and what is read off their curve."""

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from policies.base import Objective, PolicyError
from tests.policies.auto.support import Cache, part, zipf

SIZES = draw_sizes(SizeLaw.UNIFORM, 10_000, 3000, seed=0)
TRACE = zipf(16_000, objects=3000, size_bytes=SIZES)


def recent(**settings):
    cache = Cache(**settings)
    cache.run(TRACE)
    return cache.policy.status()


@pytest.mark.parametrize(
    ("curve", "room", "tolerance"),
    [
        ("quadratic", {}, 0.01),
        ("flat", {}, 0.01),
        ("flat", {"capacity_bytes": sum(SIZES) / 5}, 0.03),
        ("quadratic", {"history_bytes": 16 * 2**20}, 0.05),
    ],
)
def test_the_curve_predicts_a_real_run_at_another_price(curve, room, tolerance):
    settings = {"curve": NAMED_CURVES[curve], "measure_curve": True} | room
    points = recent(miss_price=1.0, **settings).curve
    for ratio in (0.4, 0.7):
        predicted = min(points, key=lambda point: abs(point.miss_ratio - ratio))
        real = recent(miss_price=predicted.miss_price, **settings).present
        assert real.miss_ratio == pytest.approx(predicted.miss_ratio, abs=tolerance)
        assert real[2:] == pytest.approx(predicted[2:], rel=10 * tolerance)


def test_a_target_that_some_price_reaches_is_never_called_unreachable():
    trace = zipf(30_000, objects=20_000, alpha=0.9, size_bytes=8192, rate_per_s=500)
    cache = Cache(miss_target=0.45, capacity_bytes=64 * 2**20, warm_up_requests=1000)
    for start in range(0, 30_000, 1000):
        ratio = cache.run(part(trace, start, start + 1000)).miss_ratio
        assert not cache.policy.status().target_unreachable
    assert ratio == pytest.approx(0.45, abs=0.05)


@pytest.mark.parametrize("curve", ["quadratic", "flat"])
@pytest.mark.parametrize(
    ("room", "is_reachable"), [({}, True), ({"capacity_bytes": 2000}, False)], ids=["big", "small"]
)
def test_a_long_warm_up_is_told_from_a_target_out_of_reach(curve, room, is_reachable):
    trace = zipf(80_000, objects=20_000, alpha=0.9, rate_per_s=500, seed=1)
    cache, reports = Cache(miss_target=0.2, curve=NAMED_CURVES[curve], **room), []
    for start in range(0, 80_000, 5000):
        ratio = cache.run(part(trace, start, start + 5000)).miss_ratio
        reports.append(cache.policy.status().target_unreachable)
    assert (ratio < 0.21) is is_reachable
    assert not any(reports) if is_reachable else all(reports[8:])


@pytest.mark.parametrize("first", [{}, {"miss_target": 0.7}, {"miss_price": 1.0}])
def test_a_new_target_is_met_at_once_from_the_curve_already_measured(first):
    trace = zipf(16_000, objects=300)
    cache = Cache(measure_curve=True, **first)
    cache.run(part(trace, 0, 12_000))
    cache.policy.set_objective(Objective(miss_target=0.4), float(trace.times_s[12_000]))
    cache.policy.resize(0, float(trace.times_s[12_000]))
    cache.policy.resize(np.inf, float(trace.times_s[12_000]))
    cache.device = Cache().device
    assert cache.run(part(trace, 12_000)).miss_ratio == pytest.approx(0.4, abs=0.04)


def test_an_objective_that_cannot_be_pursued_is_refused_and_changes_nothing():
    cache = Cache(miss_target=0.5)
    cache.run(part(TRACE, 0, 500))
    before = cache.policy.status()
    with pytest.raises(PolicyError, match="--lifetime"):
        cache.policy.set_objective(Objective(lifetime_s=1e8), float(TRACE.times_s[500]))
    assert cache.policy.status() == before
