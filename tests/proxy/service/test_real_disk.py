"""A running cache and the disk under it: the curve, the count and the budget."""

import dataclasses
import os
import random
from mmap import PAGESIZE

import pytest

from darecache.flags.cache import CacheFlags
from darecache.flags.device import DeviceFlags
from darecache.flags.serving import ServingFlags, configure
from flashemu import NandDevice, NandSettings, parse_damage
from flashemu.parsing.units import DAY_S
from loadgen.origin.bodies import SIZE_HEADER
from policies.registry import ONLINE_POLICIES
from policies.settings import PolicySettings
from proxy.service.learned_state import SaveSchedule
from tests.proxy.support import SMALL_LRU, cache_in
from tests.support import FakeClock

CAPACITY, RATE = 2**20, 500
BUDGETED = PolicySettings(
    name="lru", capacity_bytes=CAPACITY, curve=parse_damage("flat"), write_budget_bytes_per_s=RATE
)


@pytest.mark.parametrize(
    ("flags", "curve"),
    [
        ({}, "nand"),
        ({"policy": "lru"}, "nand"),
        ({"miss_target": 0.2}, "nand"),
        ({"write_budget": "50GB/day"}, "flat"),
        ({"write_budget": "50GB/day", "damage": "cubic"}, "cubic"),
        ({"damage": "quadratic"}, "quadratic"),
        ({"miss_price": 1e6}, "quadratic"),
        ({"policy": "dare-delta", "write_budget": "50GB/day"}, "quadratic"),
    ],
)
def test_a_new_image_gets_a_real_curve_and_an_old_one_keeps_its_own(flags, curve, tmp_path):
    serving = ServingFlags(origin=["http://127.0.0.1:1"])
    device = configure(serving, CacheFlags(capacity="1MiB", **flags), DeviceFlags(), {}).device
    with NandDevice(device, tmp_path / "new") as new:
        assert new.curve.spec == curve
    if "damage" not in flags:
        linear = NandSettings(capacity_bytes=2**20, curve=parse_damage("linear"))
        NandDevice(linear, tmp_path / "old").close()
        with NandDevice(device, tmp_path / "old") as old:
            assert old.curve.spec == "linear"


@pytest.mark.parametrize(("curve", "warnings"), [("quadratic", 1), ("poly:2", 1), ("nand", 0)])
async def test_a_polynomial_is_warned_of_once(curve, warnings, tmp_path, caplog):
    policy = dataclasses.replace(SMALL_LRU, curve=parse_damage(curve))
    async with cache_in(tmp_path, policy) as cache:
        await cache.get("/a")
        assert (await cache.metrics())[f'damage_curve_info{{curve="{curve.split(":")[0]}"}}'] == 1
    assert caplog.text.count("real disk pays") == warnings


@pytest.mark.parametrize(("size_bytes", "pause_s"), [(700, 30), (700, 0.5), (300_000, 10)])
def test_the_count_is_of_the_pages_written_between_syncs(
    size_bytes, pause_s, tmp_path, monkeypatch
):
    """The kernel's own count rises whenever another process syncs, so a benchmark compares that."""
    between_syncs, pwrite = [set()], os.pwrite

    def watched(descriptor, data, at):
        between_syncs[-1].update(range(at // PAGESIZE, (at + len(data) - 1) // PAGESIZE + 1))
        return pwrite(descriptor, data, at)

    def no_thread(_):
        raise RuntimeError("so that each sync has a fixed place among the writes")

    monkeypatch.setattr(os, "pwrite", watched)
    monkeypatch.setattr(os, "fdatasync", lambda _: between_syncs.append(set()), raising=False)
    monkeypatch.setattr("threading.Thread.start", no_thread)
    draw, now_s = random.Random(0), 0.0
    with NandDevice(NandSettings(capacity_bytes=2**26), tmp_path / "flash", now_s=now_s) as device:
        before_bytes = device.disk_bytes_since_opening
        between_syncs[:] = [set()]
        # The large ones fill the device twice, so that blocks are written again.
        for key in range(100 if pause_s == 30 else 700):
            body = bytes(draw.randrange(2 * size_bytes))
            device.put(key % 80, b"h" * 400, body, 1e6, now_s := now_s + pause_s)
        counted_pages = (device.disk_bytes_since_opening - before_bytes) // PAGESIZE
        # The count adds the file system's own pages for a table that grows.
        assert counted_pages == pytest.approx(sum(map(len, between_syncs)), rel=0.01, abs=8)
    assert len(between_syncs) > 10


@pytest.mark.parametrize("name", ONLINE_POLICIES)
async def test_every_policy_keeps_the_budget_across_a_restart(name, tmp_path):
    policy, clock, draw = dataclasses.replace(BUDGETED, name=name), FakeClock(), random.Random(0)
    if name.startswith("dare"):
        policy = dataclasses.replace(policy, miss_target=0.01, warm_up_requests=1000)
    started_s, written = clock(), 0
    for _ in range(2):
        async with cache_in(tmp_path, policy, clock=clock) as cache:
            for _ in range(120):
                clock.advance(1)
                await cache.get(f"/{draw.randrange(40)}", **{SIZE_HEADER: "30000"})
            written += (await cache.metrics())["disk_written_bytes_total"]
        assert CAPACITY / 4 < written <= CAPACITY + RATE * (clock() - started_s)


async def test_a_spent_budget_evicts_nothing_and_says_why(tmp_path):
    async with cache_in(tmp_path, BUDGETED) as cache:
        cache.clock.advance(CAPACITY / RATE)
        for number in range(100):
            await cache.get(f"/{number}", **{SIZE_HEADER: "30000"})
        before = await cache.metrics()
        url, headers = f"{cache.service.listen_url}/new", {SIZE_HEADER: "30000"}
        async with cache.session.get(url, headers=headers) as response:
            assert "detail=write-budget" in response.headers["Cache-Status"]
        after = await cache.metrics()
    assert after["evictions_total"] == before["evictions_total"] > 0
    assert after["write_budget_bytes_per_second"] == RATE
    assert 0 < after["write_budget_remaining_bytes"] < CAPACITY / 2


async def test_a_budget_that_is_overdrawn_from_the_start_says_so(tmp_path, caplog):
    clock = FakeClock()
    free = dataclasses.replace(BUDGETED, write_budget_bytes_per_s=None)
    async with cache_in(tmp_path, free, clock=clock) as cache:
        for number in range(60):
            await cache.get(f"/{number}", **{SIZE_HEADER: "30000"})
    async with cache_in(tmp_path, BUDGETED, clock=clock) as cache:
        assert (await cache.metrics())["write_budget_remaining_bytes"] < 0
    assert "nothing is written to it for about" in caplog.text


@pytest.mark.parametrize(
    ("bytes_a_minute", "minutes_apart"), [(10**9, 5), (10**6, 51), (0, 7 * 1440)]
)
def test_learned_state_adds_little_to_the_other_writes(bytes_a_minute, minutes_apart):
    schedule, saves = SaveSchedule(0.0), []
    for minute in range(15 * 1440):
        disk_bytes = bytes_a_minute * minute + 10**6 * len(saves)
        if schedule.take_turn(60.0 * minute, minute, disk_bytes, 10**6, is_last=False):
            saves.append(minute)
    assert saves[-1] - saves[-2] == pytest.approx(minutes_apart, abs=1)


def test_learned_state_is_saved_only_after_requests():
    schedule = SaveSchedule(0.0)
    assert not schedule.take_turn(30 * DAY_S, 0, 10**9, 100, is_last=True)
    assert schedule.take_turn(1.0, 1, 0, 100, is_last=True)
