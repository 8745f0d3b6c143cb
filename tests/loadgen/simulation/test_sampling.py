import numpy as np
import pytest

from darecache.advice.runs import Setup, estimate
from flashemu.damage import NAMED_CURVES
from loadgen.simulation.sampling import Sampler
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.slices import SlicedWorkload
from loadgen.workloads.zipf import ZipfWorkload

MIB = 2**20


def zipf(alpha, objects, requests, mean_bytes):
    sizes = draw_sizes(SizeLaw.LOGNORMAL, mean_bytes, objects, seed=3)
    return Trace.of(ZipfWorkload(alpha, objects, requests, seed=3, size_bytes=sizes))


def lru(whole, capacity_bytes, most_requests):
    setup = Setup(capacity_bytes=capacity_bytes, curve=NAMED_CURVES["flat"], conventional=True)
    return estimate(setup, whole.sample(capacity_bytes, most_requests), whole, lambda _: None)


def test_a_short_workload_is_kept_whole_and_sliced_as_the_simulator_would():
    trace = zipf(0.8, 50, 400, 6 * MIB)
    sample, sliced = Sampler(trace, MIB).sample(MIB, 10**6), Trace.of(SlicedWorkload(trace, MIB))
    assert sample.is_whole
    assert sample.share == 1
    assert np.array_equal(sample.trace.times_s, sliced.times_s)
    sizes = np.take(sample.trace.sizes, sample.trace.keys)
    assert np.array_equal(sizes, np.take(sliced.sizes, sliced.keys))
    assert sample.request_weights[sample.trace.keys].sum() == pytest.approx(400)


@pytest.mark.parametrize(
    ("workload", "capacity_share"),
    [
        ((0.8, 40_000, 160_000, 9000), 0.2),
        ((1.0, 200, 200_000, 9000), 1),
        ((0.7, 900, 9000, 20 * MIB), 0.3),
    ],
    ids=["many objects", "few and busy", "large objects"],
)
def test_a_sample_is_small_and_predicts_the_whole(workload, capacity_share):
    whole = Sampler(zipf(*workload), MIB)
    capacity_bytes = round(capacity_share * whole.footprint_bytes)
    assert len(whole.sample(capacity_bytes, 40_000).trace.keys) < 44_000
    guess, truth = (lru(whole, capacity_bytes, most) for most in (40_000, 10**9))
    assert guess.miss_ratio == pytest.approx(truth.miss_ratio, abs=0.01)
    assert guess.byte_miss_ratio == pytest.approx(truth.byte_miss_ratio, rel=0.1)
    assert guess.bytes_written == pytest.approx(truth.bytes_written, rel=0.1)
