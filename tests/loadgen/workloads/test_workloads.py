import numpy as np
import pytest

from flashemu.parsing.errors import InputError
from loadgen.traces.reader import read_trace
from loadgen.traces.writer import save_trace
from loadgen.workloads.base import Trace
from loadgen.workloads.patterns import BurstyWorkload, ShiftingWorkload
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload, known_rates
from tests.loadgen.traces.samples import requests_of

KINDS = (ZipfWorkload, BurstyWorkload, ShiftingWorkload)


@pytest.mark.parametrize("kind", KINDS)
def test_a_workload_keeps_its_rate_and_follows_its_seed(kind):
    workload = kind(0.8, 500, 100_000, seed=1, rate_per_s=50)
    trace = Trace.of(workload)
    assert len(trace.keys) == 100_000
    assert (np.diff(trace.times_s) >= 0).all()
    assert trace.span_s == pytest.approx(2000, rel=0.02)
    assert (Trace.of(workload).keys == trace.keys).all()
    assert (Trace.of(kind(0.8, 500, 100_000, seed=2, rate_per_s=50)).keys != trace.keys).any()
    assert (known_rates(workload) is not None) == (kind is ZipfWorkload)


def test_object_m_is_requested_at_one_over_m_to_the_alpha():
    trace = Trace.of(ZipfWorkload(0.7, 10, 200_000))
    assert np.bincount(trace.keys) / trace.span_s == pytest.approx(np.arange(1, 11) ** -0.7, 0.03)


def test_interest_in_bursty_content_lasts_about_one_period():
    trace = Trace.of(BurstyWorkload(0.0, 1000, 200_000, period_s=10, rate_per_s=100))
    spreads_s = [trace.times_s[trace.keys == key].std() for key in trace.keys[50_000:150_000:1000]]
    assert np.median(spreads_s) == pytest.approx(10, rel=0.15)


def test_a_quarter_of_the_ranks_change_hands_each_period():
    trace = Trace.of(ShiftingWorkload(1.0, 8, 400_000, period_s=100, rate_per_s=1000))
    counts = [np.bincount(trace.keys[trace.times_s // 100 == period]) for period in range(3)]
    ranks = np.argsort(counts, axis=1)
    assert (ranks[1:] != ranks[:-1]).sum(axis=1).tolist() == [2, 2]


@pytest.mark.parametrize("law", SizeLaw)
def test_sizes_have_the_mean_asked_for(law):
    sizes = draw_sizes(law, 4096, 200_000, seed=0)
    assert np.mean(sizes) == pytest.approx(4096, rel=0.05)
    assert min(sizes) >= 1
    assert (len(set(sizes)) == 1) == (law is SizeLaw.FIXED)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zst"])
def test_a_saved_workload_reads_back(tmp_path, suffix):
    workload = BurstyWorkload(0.8, 50, 500, size_bytes=draw_sizes(SizeLaw.PARETO, 900, 50, 0))
    path = tmp_path / f"saved.{suffix}"
    save_trace(workload, path)
    requests = requests_of(workload)
    assert requests_of(read_trace(path)) == [(t - requests[0][0], *rest) for t, *rest in requests]
    assert path.read_bytes().startswith(b"time_s,key,size\n") == (suffix == "csv")


@pytest.mark.parametrize(
    "arguments", [(-1, 5, 5), (float("nan"), 5, 5), (1, 0, 5), (1, 10**12, 5), (1, 5, 0)]
)
def test_senseless_parameters_are_refused(arguments):
    with pytest.raises(InputError, match="must be"):
        ZipfWorkload(*arguments)


@pytest.mark.parametrize(("alpha", "objects"), [(0, 64), (0.8, 5000), (3, 5000), (1, 1)])
def test_a_seed_draws_the_objects_that_a_plain_search_would(alpha, objects):
    workload = ZipfWorkload(alpha, objects, 20_000, seed=4)
    cumulative = np.cumsum(workload.rates)
    shares = np.random.default_rng(4).spawn(2)[1].random(20_000)
    assert (Trace.of(workload).keys == cumulative.searchsorted(shares * cumulative[-1])).all()
