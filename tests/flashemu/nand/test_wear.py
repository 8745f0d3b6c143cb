"""Cleaning, placement and wear, mostly on a device without an image."""

import math
import random
from dataclasses import replace

import pytest

from benchmarks.flash_wear import formula, uniform_amplification
from flashemu.damage import NAMED_CURVES
from flashemu.device import Loss, WriteRefusedError
from flashemu.nand import NandDevice
from flashemu.parsing.units import DAY_S
from flashemu.settings import Cleaning, NandSettings
from tests.flashemu.support import KIB, churn, small

FLAT = NAMED_CURVES["flat"]


def counted(objects, **changes):
    return NandDevice(
        NandSettings(capacity_bytes=objects, unit_size=True, over_provisioning=0.28, **changes)
    )


def test_the_formula_gives_the_published_values():
    values = [formula(Cleaning.GREEDY, alpha) for alpha in (1.07, 1.15, 1.30)]
    assert values == pytest.approx([7.00, 3.80, 2.29], abs=0.005)


@pytest.mark.parametrize("cleaning", [Cleaning.GREEDY, Cleaning.FIFO])
def test_uniform_overwrites_amplify_as_the_formula_says(cleaning):
    measured = uniform_amplification(cleaning, 1.3, blocks=128)
    assert measured == pytest.approx(formula(cleaning, 1.3), rel=0.05)


def test_cost_benefit_beats_greedy_and_greedy_beats_fifo_on_skewed_writes():
    amplification = {}
    for cleaning in Cleaning:
        device, draw = counted(1024, pages_per_block=16, cleaning=cleaning), random.Random(0)
        for step in range(12_000):
            hot = draw.randrange(100 if draw.random() < 0.9 else 1024)
            device.write(step if step < 1024 else hot, 1, 1e7, step)
        amplification[cleaning] = device.stats().write_amplification
    ranked = sorted(amplification, key=amplification.get)
    assert ranked == [Cleaning.COST_BENEFIT, Cleaning.GREEDY, Cleaning.FIFO]


def test_objects_that_expire_need_almost_no_cleaning_on_a_full_device():
    device, draw = counted(4096, pages_per_block=16), random.Random(0)
    for step in range(30_000):
        device.collect(step)
        device.write(step, 1, draw.expovariate(1 / 3900), step)
    assert device.stats().stored_bytes > 0.9 * 4096
    assert device.stats().write_amplification < 1.05


def test_keys_that_are_always_evicted_young_are_kept_apart_from_the_rest():
    device = counted(2048, pages_per_block=16)
    for step in range(20_000):
        device.collect(step)
        device.write(step % 2100, 1, 2000.0, step)
        device.trim(10_000 + (step - 5) % 300)
        device.write(10_000 + step % 300, 1, 2000.0, step)
    assert device.stats().write_amplification < 1.1


@pytest.mark.parametrize(("levels_s", "charged_s"), [((), 700.0), ((800.0, 1000.0), 800.0)])
def test_a_moved_object_is_charged_for_its_remaining_retention(levels_s, charged_s):
    device, draw = counted(256, retention_levels_s=levels_s), random.Random(0)
    for key in range(256):
        device.write(key, 1, 1000.0, 0.0)
    for _ in range(1000):
        device.write(draw.randrange(200), 1, 700.0, 300.0)
    stats = device.stats()
    assert stats.cleaning_bytes > 0
    assert stats.cleaning_damage == pytest.approx(stats.cleaning_bytes * charged_s**2)
    assert stats.host_damage == 256 * 1000.0**2 + 1000 * charged_s**2
    assert stats.write_amplification == 1 + stats.cleaning_bytes / 1256
    assert device.deadline_s(255) == 1000.0


@pytest.mark.parametrize("cleaning", [Cleaning.GREEDY, Cleaning.COST_BENEFIT])
def test_wear_is_level_even_when_most_objects_are_never_rewritten(cleaning):
    device, draw = counted(256, cleaning=cleaning), random.Random(0)
    for step in range(100 * device.settings.device_bytes):
        device.write(step if step < 256 else draw.randrange(50), 1, math.inf, 0.0)
    stats, erases = device.stats(), device.block_erases()
    assert stats.max_wear_cycles < 1.2 * stats.mean_wear_cycles
    assert max(erases) < 1.2 * stats.erases / stats.blocks
    assert max(device.block_wear_cycles()) == stats.max_wear_cycles


def test_busy_time_follows_the_latencies():
    device = NandDevice(small(latencies_s=(0.5, 2.0, 50.0)))
    device.write(1, 4 * KIB, 10.0, 0.0)
    assert device.holds(1, 0.0)
    device.trim(1)
    stats = device.stats()
    assert (stats.read_busy_s, stats.program_busy_s, stats.erase_busy_s) == (4, 16, 100)
    assert stats.busy_s == 120


def test_life_is_projected_from_the_recent_wear_rate():
    device = counted(1000, curve=FLAT)
    assert device.stats().remaining_life_s == math.inf
    budget = 3000 * device.settings.device_bytes
    for step in range(200):
        device.write(step, 1, 1.0, step * 10.0)
    assert device.stats().remaining_life_s == pytest.approx(budget * 10, rel=0.01)
    for step in range(1000):
        device.write(step, 1, 1.0, 2000 + step * DAY_S / 100)
    assert device.stats().remaining_life_s == pytest.approx(budget * DAY_S / 100, rel=0.02)


def test_worn_blocks_retire_until_the_device_is_dead_for_good(tmp_path):
    settings = small(capacity_bytes=64 * KIB, curve=FLAT, endurance_cycles=5)
    capacities, held = [], {}
    with NandDevice(settings, tmp_path / "flash") as device:
        assert device.endurance_bytes == settings.resolved().device_bytes * 5 / 3000
        for key in range(2000):
            while held and 1000 * (len(held) + 1) > device.capacity_bytes:
                device.trim(held.pop(next(iter(held))))
            try:
                device.put(key, b"", bytes(1000), 1e6, 0.0)
            except WriteRefusedError:
                break
            held[key] = key
            capacities.append(device.capacity_bytes)
        assert capacities == sorted(capacities, reverse=True)
        assert len(set(capacities)) > 5
        assert device.stats().mean_wear_cycles > 4.5
        assert {loss for _, loss in device.collect(0.0)} <= {Loss.DISPLACED}
    with NandDevice(settings, tmp_path / "flash") as device:
        stats = device.stats()
        assert (stats.dead, stats.capacity_bytes, stats.objects) == (True, 0, 0)
        assert stats.remaining_life_s == 0
        with pytest.raises(WriteRefusedError, match="worn out"):
            device.put(1, b"", b"", 1.0, 0.0)


@pytest.mark.parametrize("cleaning", Cleaning)
def test_a_device_dies_cleanly_even_if_its_caller_never_makes_room(cleaning):
    device, draw = counted(512, curve=FLAT, endurance_cycles=4, cleaning=cleaning), random.Random(1)
    with pytest.raises(WriteRefusedError, match="worn out"):  # noqa: PT012
        for _ in range(10_000):
            device.write(draw.randrange(512), 1, 1e6, 0.0)
    device.collect(0.0)
    assert (device.dead, device.stats().objects) == (True, 0)


def test_a_simulation_places_and_cleans_exactly_as_an_image_does(tmp_path):
    with NandDevice(small(), tmp_path / "flash") as real:
        simulated, draw = NandDevice(small()), random.Random(0)
        for step in range(1000):
            key, size, retention_s = (
                draw.randrange(12),
                draw.randrange(900, 1360),
                500 * draw.random(),
            )
            real.put(key, b"", bytes(size), retention_s, step)
            simulated.write(key, size, retention_s, step)
        assert real.stats().cleaning_bytes > 0
        # Without an image, the disk's bytes are an estimate.
        estimate = simulated.stats().disk_bytes_written
        assert replace(real.stats(), disk_bytes_written=estimate) == simulated.stats()


def test_maintenance_comes_to_an_end(tmp_path):
    with NandDevice(small(), tmp_path / "flash") as device:
        churn(device, 500, keys=range(16), size=1024, retention_s=10.0)
        assert not all(device.maintain(0.0) for _ in range(50))
        assert not all(device.maintain(10.0) for _ in range(50))
        assert len(device.collect(10.0)) == 16
