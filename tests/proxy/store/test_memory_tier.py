"""What lives in memory, when it moves to flash, and that HTTP cannot tell the two apart."""

import asyncio
import gc
import random
import tracemalloc

import pytest

from flashemu.device import WriteRefusedError
from proxy.store.variants import url_key
from tests.proxy.rig import CLOSE, FRESH, not_modified, response, until
from tests.proxy.store.support import CAPACITY, tier_of, tiers, with_memory

TAGGED = 'ETag: "a"'
REQUESTS_TO_SETTLE = {"memory": 1, "flash": 5}
each_tier = pytest.mark.parametrize("tier", REQUESTS_TO_SETTLE)


def refuse(*_, **__):
    raise WriteRefusedError("no")


async def test_a_new_object_hits_at_once_and_moves_to_flash_once(rig):
    origin, cache = await rig.pair(response(FRESH), **with_memory())
    assert (await cache.get()).cache == ["fwd=uri-miss", "stored", "tier=memory"]
    assert (await cache.get()).cache == ["hit", "ttl=100", "tier=memory"]
    assert cache.device.stats().writes == 0
    assert await tiers(cache, 30) == ["memory"] * 2 + ["flash"] * 28
    counters = cache.counters
    assert (cache.device.stats().writes, len(origin.requests)) == (1, 1)
    assert (counters.promotions, counters.memory_hits, counters.memory_objects) == (1, 3, 0)


async def test_a_restart_loses_memory_and_keeps_what_moved(rig):
    origin, cache = await rig.pair(response(FRESH), **with_memory())
    await tiers(cache, 5, "/busy")
    await tiers(cache, 2, "/new")
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image, **with_memory())
    assert [(await cache.get(target)).hit for target in ("/busy", "/new")] == [True, False]


async def test_a_scan_writes_nothing_and_stays_within_the_bound(rig):
    _, cache = await rig.pair(response(FRESH, body=bytes(20_000)), **with_memory(200_000))
    for number in range(50):
        await cache.get(f"/{number}")
        assert cache.counters.memory_bytes <= 200_000
    assert (cache.device.stats().writes, cache.counters.memory_objects) == (0, 7)


async def test_an_object_that_was_hit_moves_when_memory_is_full(rig):
    _, cache = await rig.pair(response(FRESH, body=bytes(20_000)), **with_memory(200_000))
    await tiers(cache, 2, "/twice")
    for number in range(10):
        await cache.get(f"/{number}")
    assert (await cache.get("/twice")).cache == ["hit", "ttl=100", "tier=flash"]


@pytest.mark.parametrize("size", [10, 1_000_000], ids=["small", "too large for memory"])
@pytest.mark.parametrize(
    "lines",
    [
        ["Cache-Control: max-age=5"],
        ["Cache-Control: max-age=5", TAGGED],
        ["Cache-Control: max-age=5, stale-if-error=86400"],
    ],
    ids=str,
)
async def test_content_that_is_fresh_for_seconds_never_reaches_flash(rig, lines, size):
    def answer(asked):
        unchanged = asked["If-None-Match"]
        return not_modified(*lines) if unchanged else response(*lines, body=bytes(size))

    origin, cache = await rig.pair(answer, **with_memory())
    for _ in range(20):
        assert (await cache.get()).body == bytes(size)
        rig.clock.advance(1)
    assert cache.device.stats().writes == 0
    assert len(origin.requests) == (4 if size == 10 else 20)


async def test_a_large_object_takes_only_free_memory_and_otherwise_goes_straight_to_flash(rig):
    _, cache = await rig.pair(response(FRESH, body=bytes(500_000)), **with_memory())
    assert await tiers(cache, 2, "/first") == ["memory", "memory"]
    assert await tiers(cache, 2, "/second") == ["flash", "flash"]


@each_tier
async def test_a_purge_reaches_each_tier(rig, tier):
    _, cache = await rig.pair(response(FRESH), **with_memory())
    for target in ("/a", "/b/1", "/c"):
        await tiers(cache, REQUESTS_TO_SETTLE[tier], target)
    assert await cache.server.purge("/a", "site.test:80") == 1
    assert await cache.server.purge("/b/", prefix=True) == 1
    assert [(await cache.get(target)).hit for target in ("/a", "/b/1", "/c")] == [0, 0, 1]


async def test_variants_of_one_url_can_live_in_different_tiers(rig):
    _, cache = await rig.pair(
        lambda asked: response(FRESH, "Vary: X-L", body=asked["X-L"].encode()), **with_memory()
    )
    await tiers(cache, 5, "/", "X-L: en")
    await cache.get("/", "X-L: fr")
    answers = [await cache.get("/", f"X-L: {language}") for language in ("en", "fr")]
    assert [(each.body, tier_of(each)) for each in answers] == [(b"en", "flash"), (b"fr", "memory")]
    assert await cache.server.purge("/") == 2


@each_tier
async def test_validation_and_stale_use_work_in_each_tier(rig, tier):
    lines = ("Cache-Control: max-age=100, stale-if-error=50", TAGGED)
    origin, cache = await rig.pair(response(*lines), **with_memory(min_uses=4))
    await tiers(cache, REQUESTS_TO_SETTLE[tier])
    rig.clock.advance(101)
    origin.script = not_modified(*lines, "X-New: 1")
    assert (await cache.get()).cache == ["fwd=stale", "fwd-status=304", f"tier={tier}"]
    answer = await cache.get()
    assert (answer.hit, answer["X-New"], answer.body) == (True, "1", b"body")
    rig.clock.advance(110)
    origin.script = [CLOSE]
    answer = await cache.get()
    assert (answer.body, tier_of(answer)) == (b"body", tier)
    rig.clock.advance(50)
    assert (await cache.get()).status == 502


async def test_a_copy_in_memory_expires_with_its_original(rig):
    _, cache = await rig.pair(response(FRESH, TAGGED), **with_memory(retention_s=70))
    await tiers(cache, 5)
    assert cache.counters.memory_bytes
    rig.clock.advance(71)
    assert (await cache.get()).cache[0] == "fwd=uri-miss"


async def test_a_refused_promotion_leaves_the_object_in_memory_to_move_later(rig, monkeypatch):
    _, cache = await rig.pair(response(FRESH), **with_memory())
    with monkeypatch.context() as patch:
        patch.setattr(cache.device, "put", refuse)
        assert await tiers(cache, 7) == ["memory"] * 7
    assert await tiers(cache, 2) == ["memory", "flash"]
    assert (cache.misses(), cache.counters.refused_writes) == ({"never_seen": 1}, 1)


@pytest.mark.parametrize("purged", [False, True])
async def test_a_large_object_is_served_while_it_moves_and_a_purge_stops_it(
    rig, monkeypatch, purged
):
    monkeypatch.setattr("proxy.store.flash_tier._PIECE_BYTES", 1024)
    body = random.Random(1).randbytes(2_000_000)
    origin, cache = await rig.pair(response(FRESH, body=body), **with_memory(2**23))
    await tiers(cache, 3)
    await cache.get("/", method="HEAD")
    assert (await cache.get("/", "Range: bytes=5-9")).body == body[5:10]
    assert cache.counters.promotions == 0
    if purged:
        assert await cache.server.purge("/") == 1
        for _ in range(2500):
            await asyncio.sleep(0)
    else:
        await until(lambda: cache.counters.promotions)
    await cache.stop()
    answer = await (await rig.cache(origin.url, image=cache.image, capacity=CAPACITY)).get()
    assert (answer.hit, answer.body) == (not purged, body)


async def test_a_changed_body_in_memory_leaves_no_older_one_on_flash(rig):
    origin, cache = await rig.pair(response(FRESH, body=b"old"), **with_memory())
    await tiers(cache, 5)
    origin.script = response(FRESH, body=b"new")
    assert tier_of(await cache.get("/", "Cache-Control: no-cache")) == "memory"
    await cache.stop()
    assert (
        await (await rig.cache(origin.url, image=cache.image, capacity=CAPACITY)).get()
    ).body == b"new"


async def test_the_bound_covers_what_tiny_objects_really_take(rig):
    memory_bytes = 2**19
    _, cache = await rig.pair(response(FRESH, TAGGED, body=b"x"), **with_memory(memory_bytes))
    client = await cache.connect()
    tracemalloc.start()
    try:
        for number in range(500):
            await client.get(f"/{number}")
            await client.get(f"/{number}", 'If-None-Match: "a"')
        cache.accesses.clear()
        gc.collect()
        full_bytes = tracemalloc.get_traced_memory()[0]
        await cache.server.purge("/", prefix=True)
        gc.collect()
        freed_bytes = full_bytes - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert memory_bytes / 3 < freed_bytes < memory_bytes
    assert cache.counters.memory_bytes == 0


async def test_slow_clients_cannot_hold_ever_more_bodies_that_have_left_memory(rig):
    origin, cache = await rig.pair(response(FRESH, body=bytes(3_000_000)), **with_memory(2**23))
    await cache.get("/held")
    reading = cache.server._store.read(url_key(b"http://site.test/held"), rig.clock())
    # As a transport holds the part that it has yet to send.
    view = memoryview(reading.body)[:1]
    del reading
    await cache.server.purge("/held")
    origin.script = response(FRESH, body=bytes(300_000))
    assert await tiers(cache, 1, "/next") == ["flash"]
    view.release()
    await until(lambda: not cache.server._store._memory._lingering)
    assert await tiers(cache, 1, "/last") == ["memory"]


async def test_a_response_that_is_validated_on_each_use_moves_to_flash_once(rig):
    lines = ("Cache-Control: no-cache", TAGGED)
    _, cache = await rig.pair(
        lambda asked: not_modified(*lines) if asked["If-None-Match"] else response(*lines),
        **with_memory(),
    )
    assert await tiers(cache, 8) == ["memory"] * 4 + ["flash"] * 4
    assert cache.device.stats().writes == 1


@pytest.mark.parametrize("window", ["stale-while-revalidate=600", "stale-if-error=600"])
async def test_one_whose_every_validation_renews_a_stale_window_stays_in_memory(rig, window):
    lines = (f"Cache-Control: max-age=0, {window}", TAGGED)
    _, cache = await rig.pair(
        lambda asked: not_modified(*lines) if asked["If-None-Match"] else response(*lines),
        **with_memory(),
    )
    assert await tiers(cache, 8) == ["memory"] * 8
    assert cache.device.stats().writes == 0
