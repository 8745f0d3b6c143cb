"""A stored response stays until its successor is stored, and its body if that is the same."""

import asyncio

import pytest

from flashemu.damage import NAMED_CURVES
from flashemu.nand.transfers import PendingExtents
from policies.base import Bypass
from tests.proxy.rig import CLOSE, FRESH, chunk, head, not_modified, response
from tests.proxy.store.support import tiers, with_memory

LINES = ("Cache-Control: max-age=100, stale-if-error=500", 'ETag: "a"')
SMALL, LARGE = 1000, 1_200_000


async def stale_pair(rig, size, tier):
    memory_bytes = 2**23 if tier == "memory" else 0
    settings = with_memory(memory_bytes, min_uses=100 if memory_bytes else 1)
    origin, cache = await rig.pair(response(*LINES, body=b"o" * size), **settings)
    await cache.get()
    rig.clock.advance(101)
    return origin, cache


async def assert_old_copy_stands_in(origin, cache, size):
    origin.script = response(status="503 Down")
    answer = await cache.get()
    assert (answer.status, answer.body) == (200, b"o" * size)
    counted_on_flash = list(cache.policy.flash.resize(0, cache.rig.clock()))
    assert counted_on_flash == [held.key for held in cache.device.contents()]


@pytest.mark.parametrize("tier", ["memory", "flash"])
@pytest.mark.parametrize(
    "failure",
    [
        [CLOSE],
        [b"HTTP/1.1 200 OK\r\nETag", CLOSE],
        [head(*LINES, f"Content-Length: {SMALL}"), b"n" * 10, CLOSE],
        [head(*LINES, "Content-Length: 20"), b"n" * 10, CLOSE],
        [head(*LINES, "Transfer-Encoding: chunked"), chunk(b"n" * 300_000), CLOSE],
        [head(*LINES, "Vary: X-L", "Content-Length: 20"), b"n" * 10, CLOSE],
    ],
    ids=["silence", "head", "same size", "other size", "chunked", "other Vary"],
)
async def test_a_refresh_that_breaks_off_leaves_the_old_copy(rig, tier, failure):
    origin, cache = await stale_pair(rig, SMALL, tier)
    origin.script = failure
    await cache.get()
    await assert_old_copy_stands_in(origin, cache, SMALL)


async def test_a_304_for_another_response_and_then_a_failure_leave_the_old_copy(rig):
    origin, cache = await stale_pair(rig, SMALL, "flash")
    origin.script = lambda asked: not_modified('ETag: "b"') if asked["If-None-Match"] else [CLOSE]
    await cache.get()
    await assert_old_copy_stands_in(origin, cache, SMALL)


@pytest.mark.parametrize("tier", ["memory", "flash"])
async def test_a_successor_that_the_policy_declines_leaves_the_old_copy(rig, tier):
    origin, cache = await stale_pair(rig, SMALL, tier)
    cache.policy.flash.on_miss = lambda *_: Bypass.NOT_WORTH_WEAR
    origin.script = response(*LINES, body=b"n" * 7_500_000)
    assert (await cache.get()).body == b"n" * 7_500_000
    await assert_old_copy_stands_in(origin, cache, SMALL)


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("change", [b"n", b"o", None], ids=["new body", "same body", "304"])
async def test_a_write_that_the_disk_refuses_leaves_the_old_copy(rig, monkeypatch, size, change):
    def fail(*_):
        raise OSError(28, "No space left on device")

    origin, cache = await stale_pair(rig, size, "flash")
    monkeypatch.setattr(PendingExtents, "append", fail)
    origin.script = response(*LINES, body=change * size) if change else not_modified(*LINES)
    assert (await cache.get()).body == (change or b"o") * size
    await assert_old_copy_stands_in(origin, cache, size)


async def test_a_fresh_copy_whose_successor_is_declined_is_fresh_no_longer(rig):
    origin, cache = await rig.pair(response(*LINES, body=b"o" * SMALL), **with_memory(0))
    await cache.get()
    cache.policy.flash.on_miss = lambda *_: Bypass.NOT_WORTH_WEAR
    origin.script = response(*LINES, body=b"new")
    await cache.get("/", "Cache-Control: no-cache")
    assert (await cache.get()).body == b"new"
    await assert_old_copy_stands_in(origin, cache, SMALL)


@pytest.mark.parametrize("size", [SMALL, LARGE])
async def test_a_refetch_of_the_same_body_writes_only_the_header(rig, size):
    origin, cache = await stale_pair(rig, size, "flash")
    origin.script = response(*LINES, "X-New: 1", body=b"o" * size)
    await cache.get()
    assert (cache.device.stats().bytes_written, cache.counters.unchanged_refetches) == (size, 1)
    assert cache.misses() == {"never_seen": 1, "stale": 1}
    await cache.stop()
    answer = await (await rig.cache(origin.url, image=cache.image, capacity=2**23)).get()
    assert (answer.hit, answer["X-New"], answer.body) == (True, "1", b"o" * size)


@pytest.mark.parametrize("tier", ["memory", "flash"])
@pytest.mark.parametrize("size", [SMALL, LARGE])
async def test_a_body_that_differs_in_its_last_byte_is_stored_anew(rig, size, tier):
    origin, cache = await stale_pair(rig, size, tier)
    body = b"o" * (size - 1) + b"n"
    origin.script = response(*LINES, body=body)
    await cache.get()
    answer = await cache.get()
    assert (answer.hit, answer.body, cache.counters.unchanged_refetches) == (True, body, 0)


@pytest.mark.parametrize(("curve", "writes"), [("flat", 1), ("nand", 1), ("quadratic", 5)])
async def test_a_body_outlasts_its_freshness_only_where_that_does_no_damage(rig, curve, writes):
    _, cache = await rig.pair(response(FRESH), nand={"curve": NAMED_CURVES[curve]})
    for _ in range(5):
        assert [(await cache.get()).hit for _ in range(2)] == [False, True]
        rig.clock.advance(300)
    assert cache.device.stats().writes == writes


async def test_a_successor_is_stored_although_the_old_copy_expired_meanwhile(rig):
    origin, cache = await rig.pair(response(*LINES), **with_memory(0, retention_s=200))
    await cache.get()
    rig.clock.advance(150)
    rest = asyncio.Event()
    origin.script = [head(*LINES, "Content-Length: 4"), b"ne", rest, b"xt"]
    client = await cache.begin()
    started = await client.head()
    assert started.cache == ["fwd=stale", "detail=replacing"]
    rig.clock.advance(60)
    await cache.get("/probe", "Cache-Control: only-if-cached")
    rest.set()
    await client.body(started)
    answer = await cache.get()
    assert (answer.hit, answer.body) == (True, b"next")


async def test_a_page_that_changes_with_each_fetch_and_is_seldom_hit_stays_off_flash(rig):
    origin, cache = await rig.pair(b"", **with_memory())
    for version in range(6):
        origin.script = response(*LINES, body=b"%d" % version)
        await tiers(cache, 2)
        rig.clock.advance(101)
    assert cache.device.stats().writes == 0
