import dataclasses

import numpy as np
import pytest

from flashemu.damage import QUADRATIC
from flashemu.ideal import IdealDevice
from flashemu.nand import NandDevice
from flashemu.settings import NandSettings
from loadgen.simulation.preparation import prepare
from loadgen.simulation.simulator import simulate
from loadgen.workloads import zipf
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.classic.lru import Lru
from policies.registry import build_policy
from policies.settings import PolicySettings


def test_a_small_trace_gives_the_figures_worked_by_hand():
    trace = Trace(np.array([0.0, 1, 4, 5, 6]), np.array([0, 1, 0, 0, 1]), ["a", "b"], [10, 3])
    writes = []
    policy = Lru(PolicySettings(retention_s=5))
    result = simulate(trace, policy, IdealDevice(QUADRATIC), lambda *write: writes.append(write))
    assert writes == [(0, 0, 10, 5), (1, 1, 3, 5), (3, 0, 10, 5), (4, 1, 3, 5)]
    assert (result.miss_ratio, result.byte_miss_ratio) == (4 / 5, 26 / 36)
    assert (result.damage, result.span_s) == (26 * 25, 6)


def test_one_fixed_retention_matches_the_closed_form():
    workload = ZipfWorkload(0.8, 100, 150_000)
    result = simulate(workload, Lru(PolicySettings(retention_s=20)), IdealDevice(QUADRATIC))
    rates = workload.rates
    assert result.miss_ratio == pytest.approx((rates / (1 + 20 * rates)).sum() / rates.sum(), 0.01)


def test_dare_delta_uses_the_known_rates_of_zipf_traffic():
    settings = PolicySettings(name="dare-delta", miss_target=0.48)
    result = simulate(*prepare(ZipfWorkload(0.65, 200, 100_000), settings), IdealDevice(QUADRATIC))
    assert result.miss_ratio == pytest.approx(0.48, abs=0.01)
    assert result.damage / result.requests == pytest.approx(82.1066, rel=0.05)


def test_both_devices_give_the_same_misses_and_host_damage():
    workload = ZipfWorkload(0.8, 2000, 8000, size_bytes=4096)
    settings = PolicySettings(capacity_bytes=2**21, retention_s=300)
    ideal = simulate(workload, Lru(settings), IdealDevice(QUADRATIC, 2**21))
    nand = simulate(workload, Lru(settings), NandDevice(NandSettings(capacity_bytes=2**21)))
    assert nand.misses == ideal.misses
    assert nand.device.host_damage == pytest.approx(ideal.damage)


def test_a_run_goes_on_as_the_device_wears_out():
    device = NandDevice(NandSettings(capacity_bytes=2**20, endurance_cycles=3))
    policy = Lru(PolicySettings(capacity_bytes=2**20))
    result = simulate(ZipfWorkload(0.5, 2000, 8000, size_bytes=4096), policy, device)
    assert result.requests == 8000
    assert result.device.capacity_bytes < 2**20
    assert result.device.writes < result.misses


@pytest.mark.parametrize("name", ["lru", "fifo", "random", "s3fifo"])
@pytest.mark.parametrize("retention_s", [None, 60, 1])
def test_watching_the_writes_changes_no_figure(monkeypatch, name, retention_s):
    """Unwatched, the device is left out until something can expire: never, midway or at once."""
    monkeypatch.setattr(zipf, "BATCH_REQUESTS", 100)
    workload = ZipfWorkload(0.8, 200, 3000, size_bytes=range(1, 201))
    later = Trace.of(workload)
    later = dataclasses.replace(later, times_s=later.times_s + later.times_s[-1])
    settings = PolicySettings(
        name=name, capacity_bytes=9000, retention_s=retention_s, min_uses=2, max_object_bytes=180
    )

    def figures(on_write):
        policy, device = build_policy(settings), IdealDevice(QUADRATIC, 9000)
        for part in (workload, later):
            result = dataclasses.asdict(simulate(part, policy, device, on_write))
            yield result.pop("device") | result

    for unwatched, watched in zip(figures(None), figures(lambda *_: None), strict=True):
        assert unwatched == pytest.approx(watched, rel=1e-12)
        assert (watched["expiries"] > 0) == (retention_s is not None)
