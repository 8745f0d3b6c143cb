import dataclasses
import math

import numpy as np
import pytest

from flashemu.damage import NAMED_CURVES, QUADRATIC, Measured
from flashemu.ideal import IdealDevice
from loadgen.simulation.baseline import TunedBaseline
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from policies.classic.lru import Lru
from policies.settings import PolicySettings


@pytest.fixture(scope="module")
def trace():
    sizes = draw_sizes(SizeLaw.LOGNORMAL, 1000, 60, 0)
    drawn = Trace.of(ZipfWorkload(0.9, 60, 800, size_bytes=sizes))
    # Whole seconds, as in a log, make ties.
    return dataclasses.replace(drawn, times_s=np.floor(drawn.times_s))


@pytest.fixture(scope="module")
def grid(trace):
    return TunedBaseline(trace)


def run(trace, curve, **knobs):
    return simulate(trace, Lru(PolicySettings(curve=curve, **knobs)), IdealDevice(curve))


@pytest.mark.parametrize("curve", [NAMED_CURVES[name] for name in ("quadratic", "flat", "nand")])
def test_every_point_is_what_lru_gives_with_its_settings(trace, grid, curve):
    points = grid.frontier(curve).points
    assert len(points) > 10
    for point in points[::3]:
        knobs = ("retention_s", "min_uses", "max_object_bytes")
        result = run(trace, curve, **{knob: getattr(point, knob) for knob in knobs})
        assert result.miss_ratio == point.miss_ratio
        assert result.byte_miss_ratio == point.byte_miss_ratio
        assert result.damage == pytest.approx(point.damage)


@pytest.mark.parametrize("by_bytes", [False, True])
def test_no_setting_on_the_grid_beats_the_frontier(trace, grid, by_bytes):
    frontier = grid.frontier(QUADRATIC, by_bytes=by_bytes)
    for retention_s in np.geomspace(trace.span_s / 2**20, trace.span_s, 400)[200::19]:
        for min_uses in (1, 2, 10):
            result = run(trace, QUADRATIC, retention_s=retention_s, min_uses=min_uses)
            ratio = result.byte_miss_ratio if by_bytes else result.miss_ratio
            assert frontier.at(ratio).ratio(by_bytes) <= ratio
            assert frontier.at(ratio).damage <= result.damage * (1 + 1e-12)


def test_a_miss_ratio_below_the_first_requests_is_out_of_reach(trace, grid):
    cold = len(set(trace.keys.tolist())) / len(trace.keys)
    assert grid.frontier(QUADRATIC).at(cold - 1e-9) is None
    assert grid.frontier(QUADRATIC).at(1.0).damage == 0


def test_no_retention_is_longer_than_the_device_offers(grid):
    curve = Measured((1.0, 10.0), (9000.0, 3000.0))
    assert max(point.retention_s for point in grid.frontier(curve).points) <= 10


def test_the_grid_can_be_narrowed_to_plain_lru(trace):
    points = TunedBaseline(trace, min_uses=(1,), size_caps=(math.inf,)).frontier(QUADRATIC).points
    assert {(point.min_uses, point.max_object_bytes) for point in points} == {(1, math.inf)}
