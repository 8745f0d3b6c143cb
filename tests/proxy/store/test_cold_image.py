"""An image that is not in the page cache holds up nobody, and one that fails costs only misses."""

import asyncio
import errno
import os
import random

import pytest

from policies import PolicySettings, build_policy
from policies.tiers import TieredPolicy
from proxy.fetching.purge_order import PurgeOrder, Selector
from tests.cold_disk import ColdDisk
from tests.proxy.rig import FRESH, not_modified, response, until

SIZES = {"small": 5000, "large": 700_000}


@pytest.fixture
def disk(monkeypatch):
    disk = ColdDisk(monkeypatch)
    yield disk
    disk.ready.set()
    assert not disk.waited_for


def body_for(target):
    return random.Random(target).randbytes(SIZES[target.split("/")[1]])


def script(asked):
    if asked["If-None-Match"]:
        return not_modified(FRESH)
    fields = FRESH, 'ETag: "a"', "Vary: X-L", "Surrogate-Key: all"
    return response(*fields, body=body_for(asked.target))


async def restarted_with_memory(rig, origin, cache):
    await cache.stop()
    policy = build_policy(PolicySettings(name="lru", capacity_bytes=4 * 2**20))
    return await rig.cache(origin.url, image=cache.image, policy=TieredPolicy(policy, 2**23))


@pytest.mark.parametrize("target", ["/small/cold", "/large/cold"])
async def test_others_are_served_while_a_hit_waits_for_the_disk(rig, disk, target):
    _, cache = await rig.pair(script)
    await cache.get(target)
    disk.drop(cache.image)
    disk.ready.clear()
    waiting = await cache.begin(target)
    assert [(await cache.get("/small/hot")).hit for _ in range(2)] == [False, True]
    assert cache.results().get("hit") == 1
    disk.ready.set()
    answer = await waiting.response()
    assert (answer.hit, answer.body) == (True, body_for(target))


async def test_a_range_reads_its_own_bytes_and_a_busy_body_comes_into_memory(rig, disk):
    origin, cache = await rig.pair(script)
    await cache.get("/large/a")
    cache = await restarted_with_memory(rig, origin, cache)
    disk.drop(cache.image)
    answer = await cache.get("/large/a", "Range: bytes=400000-400999")
    assert answer.body == body_for("/large/a")[400_000:401_000]
    assert sum(disk.loaded_bytes) < 70_000
    await cache.get("/large/a")
    await until(lambda: cache.counters.memory_bytes > SIZES["large"])
    os.truncate(cache.image, 0)
    answer = await cache.get("/large/a")
    assert (answer.hit, answer.body) == (True, body_for("/large/a"))


async def test_variants_validation_invalidation_and_purges_wait_for_no_read(rig, disk):
    origin, cache = await rig.pair(script)
    for number in range(40):
        for language in ("de", "en"):
            await cache.get(f"/small/{number}", f"X-L: {language}")
    cache = await restarted_with_memory(rig, origin, cache)

    async def when_cold(step):
        disk.drop(cache.image)
        return await step

    assert (await when_cold(cache.get("/small/0", "X-L: en"))).hit
    rig.clock.advance(101)
    assert "fwd-status=304" in (await when_cold(cache.get("/small/0", "X-L: en"))).cache
    assert (await cache.get("/small/0", "X-L: en")).hit
    await when_cold(cache.get("/small/1", method="POST"))
    assert cache.counters.invalidated == 2
    for order, count in (
        (PurgeOrder(Selector.URL, ("/small/4",), "site.test:80"), 2),
        (PurgeOrder(Selector.PREFIX, ("/small/2",)), 22),
        (PurgeOrder(Selector.PREFIX, ("/small/0",), soft=True), 2),
    ):
        assert (await when_cold(cache.server.carry_out(order))).responses == count
    assert "fwd-status=304" in (await cache.get("/small/0", "X-L: en")).cache


async def test_a_full_cache_cleans_a_cold_image_and_keeps_every_byte(rig, disk):
    _, cache = await rig.pair(script, capacity=2**19, nand={"over_provisioning": 0.1})
    clients, draw = [await cache.connect() for _ in range(4)], random.Random(0)
    for turn in range(150):
        if turn % 10 == 0:
            disk.drop(cache.image)
        targets = [f"/small/{draw.randrange(200)}" for _ in clients]
        answers = await asyncio.gather(*(c.get(t) for c, t in zip(clients, targets, strict=True)))
        assert [answer.body for answer in answers] == list(map(body_for, targets))
    assert cache.device.stats().cleaning_bytes
    assert cache.counters.refused_writes == cache.counters.corrupt_reads == 0


@pytest.mark.parametrize("target", ["/small/a", "/large/a"])
@pytest.mark.parametrize("fault", ["truncated", "read error"])
async def test_an_image_that_cannot_be_read_gives_a_counted_miss(rig, monkeypatch, fault, target):
    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    _, cache = await rig.pair(script)
    await cache.get(target)
    if fault == "truncated":
        os.truncate(cache.image, 0)
    else:
        monkeypatch.setattr(os, "pread", fail)
        monkeypatch.setattr(os, "preadv", fail)
    answer = await cache.get(target)
    assert (answer.hit, answer.body) == (False, body_for(target))
    assert cache.misses()["corrupt"] == cache.counters.corrupt_reads == 1
    assert cache.device.stats().io_errors == 1
