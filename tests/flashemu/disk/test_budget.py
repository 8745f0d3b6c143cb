"""The write budget: as it is typed, and as a limit on a device with an image or without one."""

import dataclasses
import gzip
import os
import random
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from flashemu import IdealDevice, InputError, NandDevice, NandSettings, WriteBudget, parse_damage
from flashemu.device import OverBudgetError, WriteRefusedError
from flashemu.disk.budget import parse_write_budget
from flashemu.nand.inspection import inspect_image
from flashemu.parsing.units import DAY_S, YEAR_S
from tests.flashemu.support import ANY_SIZE, KIB, MIB

CAPACITY, RATE = 2 * MIB, 1000
FLAT = parse_damage("flat")
LIMITED = NandSettings(capacity_bytes=CAPACITY, curve=FLAT, write_budget=WriteBudget(RATE, 1))
TINY = dataclasses.replace(LIMITED, write_budget=WriteBudget(1, DAY_S))


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    monkeypatch.setattr(os, "fdatasync", lambda _: None, raising=False)


def spend_all(device, now_s, first_key=0):
    """Returns how many objects of 16 KiB it took."""
    for count in range(1000):
        try:
            device.put(first_key + count % 100, b"", bytes(16 * KIB), 1e6, now_s)
        except OverBudgetError:
            return count
    pytest.fail("the budget refused nothing")


@pytest.mark.parametrize(
    ("text", "size_bytes", "period_s"),
    [
        ("50GB/day", 50e9, DAY_S),
        ("600TB/5y", 600e12, 5 * YEAR_S),
        (" 600 TBW / 5 years ", 600e12, 5 * YEAR_S),
        ("1.5GiB/h", 1.5 * 2**30, 3600),
        ("2TB/month", 2e12, YEAR_S / 12),
        ("100kB/s", 1e5, 1),
    ],
)
def test_a_budget_is_a_size_per_period(text, size_bytes, period_s):
    assert parse_write_budget(text) == WriteBudget(size_bytes, period_s)


@pytest.mark.parametrize(
    "text", ["50GB", "50GB/", "/day", "0/day", "1GB/0s", "-1GB/day", "1GB/moon", "1GB/1e-320s"]
)
def test_what_is_not_a_budget_is_refused(text):
    with pytest.raises(InputError):
        parse_write_budget(text)


@pytest.mark.parametrize("kind", ["image", "nand", "ideal"])
@pytest.mark.parametrize("seed", [0, 1, 5, 6])
def test_no_mix_of_writes_trims_and_expiries_passes_the_limit(kind, seed, path):
    draw, now_s, held = random.Random(seed), 0.0, {}
    rate = draw.choice([1, 100, 1000])
    budget = WriteBudget(rate, 1)
    if kind == "ideal":
        device = IdealDevice(FLAT, CAPACITY, budget)
    else:
        settings = NandSettings(capacity_bytes=CAPACITY, over_provisioning=0.1, write_budget=budget)
        device = NandDevice(settings, path if kind == "image" else None)
    for key in range(2000):
        size_bytes = int(draw.lognormvariate(7.5, 1))
        for lost, _ in device.collect(now_s):
            held.pop(lost)
        fits = size_bytes <= device.write_allowance_bytes(now_s)
        while held and (sum(held.values()) + size_bytes > CAPACITY or draw.random() < 0.1):
            device.trim(victim := draw.choice(list(held)))
            del held[victim]
        try:
            device.write(key, size_bytes, draw.uniform(1, 40_000), now_s)
            held[key] = size_bytes
        except OverBudgetError:
            assert not fits
        assert device.stats().disk_bytes_written <= CAPACITY + rate * now_s
        now_s += draw.expovariate(1 / 10) * (key > 500)
    assert device.stats().disk_bytes_written > 0.6 * min(CAPACITY + rate * now_s, 5 * MIB)
    if kind == "image":
        device.close()
        assert inspect_image(path, now_s).stats.disk_bytes_written <= CAPACITY + rate * now_s


@pytest.mark.parametrize("killed", [False, True])
def test_a_restart_refills_nothing_and_time_does(killed, path, tmp_path):
    with NandDevice(LIMITED, path, now_s=0.0) as device:
        assert spend_all(device, 0.0) > 0.6 * CAPACITY / (16 * KIB)
        spent_bytes = device.stats().disk_bytes_written
        shutil.copy(path, tmp_path / "killed")
    with NandDevice(LIMITED, tmp_path / "killed" if killed else path, now_s=0.0) as device:
        assert spent_bytes <= device.stats().disk_bytes_written <= spent_bytes + CAPACITY / 12
        assert spend_all(device, 0.0) == 0
        assert 0.6 * MIB < 16 * KIB * spend_all(device, MIB / RATE) <= MIB


def test_a_kill_after_any_write_forgets_no_byte(path):
    with NandDevice(LIMITED, path, now_s=0.0) as device:
        for key in range(60):
            device.put(key, b"", bytes(5000 + 300 * key), 1e6, 0.0)
            assert device.spend(4096, 0.0)
            with NandDevice(LIMITED, shutil.copy(path, path.with_name("killed"))) as restarted:
                before_bytes = restarted.stats().disk_bytes_written
                before_bytes -= restarted.disk_bytes_since_opening
            assert before_bytes >= device.stats().disk_bytes_written


def test_a_refusal_leaves_the_old_copy(path):
    with NandDevice(LIMITED, path, now_s=0.0) as device:
        device.put(500, b"meta", b"old", 1e6, 0.0)
        spend_all(device, 0.0)
        with pytest.raises(OverBudgetError):
            device.put(500, b"", bytes(MIB), 1e6, 0.0)
        with pytest.raises(OverBudgetError):
            device.begin(500, b"", MIB, 1e6, 0.0)
        assert not device.amend(500, bytes(20_000), 0.0)
        assert device.get(500, 0.0, ANY_SIZE) == (b"meta", b"old")


def test_a_write_under_way_keeps_its_share_until_it_ends(path):
    with NandDevice(LIMITED, path, now_s=0.0) as device:
        writer = device.begin(1, b"", MIB, 1e6, 0.0)
        writer.write(bytes(1000), 0.0)
        with pytest.raises(OverBudgetError):
            device.begin(2, b"", MIB, 1e6, 0.0)
        writer.abort()
        device.put(2, b"", bytes(MIB), 1e6, 0.0)


def test_a_purge_reaches_the_image_although_the_budget_is_spent(path):
    with NandDevice(LIMITED, path, now_s=0.0) as device:
        spend_all(device, 0.0)
    tighter = dataclasses.replace(LIMITED, write_budget=WriteBudget(1, DAY_S))
    with NandDevice(LIMITED, path, now_s=1000.0) as device:
        spend_all(device, 1000.0)
    with NandDevice(tighter, path) as device:
        device.trim(3)
        assert 3 in inspect_image(path, 0.0).keys
        device.sync_soon()
        assert 3 not in inspect_image(path, 0.0).keys


def fill_with_small_objects(device, retention_s):
    """Returns how many it took."""
    for key in range(10_000):
        try:
            device.put(key, b"", bytes(1000), retention_s(key), 0.0)
        except OverBudgetError:
            return key
    pytest.fail("the budget refused nothing")


def test_restarts_write_nothing_while_the_budget_is_spent(path):
    with NandDevice(TINY, path, now_s=0.0) as device:
        count = fill_with_small_objects(device, lambda key: 10.5 + key % 100)
    before = path.read_bytes()
    for now_s in range(1, 60):
        with NandDevice(TINY, path, now_s=now_s) as device:
            device.collect(now_s + 0.9)
            assert device.stats().objects == sum(key % 100 > now_s - 10 for key in range(count))
    assert path.read_bytes() == before
    with NandDevice(LIMITED, path, now_s=1000.0) as device:
        assert spend_all(device, 1000.0) > 0
    assert not set(inspect_image(path, 0.0).keys) & set(range(100, count))


def test_purges_one_by_one_stay_within_the_limit_and_all_reach_the_image(path):
    with NandDevice(TINY, path, now_s=0.0) as device:
        keys = list(range(fill_with_small_objects(device, lambda _: 1e6)))
        random.Random(0).shuffle(keys)
        for turn, key in enumerate(keys[:300]):
            device.trim(key)
            device.sync_soon()
            device.maintain(10.0 * turn)
            device._medium.wait_for_sync()
            if turn == 20:
                assert set(inspect_image(path, 0.0).keys) == set(keys[21:])
        assert not set(inspect_image(path, 0.0).keys) & set(keys[:300])
        assert all(device.get(key, 3000.0, ANY_SIZE) for key in keys[300:])
    assert inspect_image(path, 0.0).stats.disk_bytes_written <= CAPACITY


@pytest.mark.parametrize("seed", range(3))
def test_a_purged_object_never_comes_back_however_the_budget_stands(seed, path):
    draw, now_s, bodies = random.Random(seed), 0.0, {}
    settings = dataclasses.replace(LIMITED, write_budget=WriteBudget(20, 1))
    for _ in range(6):
        with NandDevice(settings, path, now_s=now_s) as device:
            for held in list(device.contents()):
                assert device.get(held.key, now_s, ANY_SIZE)[1] in bodies[held.key]
            for _ in range(1000):
                key, now_s = draw.randrange(600), now_s + draw.choice([0] * 9 + [30])
                if draw.random() < 0.3:
                    device.trim(key)
                    device.sync_soon()
                    bodies.pop(key, None)
                    continue
                body = draw.randbytes(draw.choice([100, 100, 100, 12_000]))
                with suppress(OverBudgetError):
                    device.put(key, b"", body, draw.choice([100, 1e6]), now_s)
                    bodies.setdefault(key, []).append(body)
        assert inspect_image(path, now_s).stats.disk_bytes_written <= CAPACITY + 20 * now_s


def test_an_image_of_version_1_opens_its_account_when_first_used(path):
    fixture = Path(__file__).parents[1] / "fixtures/image-v1.gz"
    path.write_bytes(gzip.decompress(fixture.read_bytes()))
    settings = NandSettings(write_budget=LIMITED.write_budget)
    with NandDevice(settings, path, now_s=1010.0) as device:
        assert device.get(1, 1010.0, ANY_SIZE) == (b"first", b"small")
    with NandDevice(settings, path, now_s=1110.0) as device:
        limit_bytes = device.budget_remaining_bytes(1110.0) + device.stats().disk_bytes_written
        assert limit_bytes == device.capacity_bytes + 100 * RATE


def test_the_device_lasts_as_long_as_the_drive_also_once_the_budget_is_dropped(path):
    curve = parse_damage("table:1s=3,2s=2")
    drive = WriteBudget(600 * MIB, 5 * YEAR_S)
    settings = NandSettings(capacity_bytes=MIB, curve=curve, write_budget=drive)

    def overwrite(device):
        for key in range(600):
            device.put(key % 10, b"", bytes(16 * KIB), 2.0, YEAR_S)
        return device.stats()

    with NandDevice(settings, path, now_s=0.0) as device:
        stats = overwrite(device)
        assert stats.endurance_cycles * stats.device_bytes == pytest.approx(600 * MIB)
    with NandDevice(path=path) as device:
        assert overwrite(device).retired_blocks == 0


def test_a_stated_endurance_holds_under_a_budget():
    budget = WriteBudget(2**40)
    device = NandDevice(NandSettings(capacity_bytes=MIB, endurance_cycles=2, write_budget=budget))
    with suppress(WriteRefusedError):
        for key in range(1000):
            device.write(key % 10, 16 * KIB, 1e9, float(key))
    assert device.stats().retired_blocks > 0
