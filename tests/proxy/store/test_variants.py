"""Which variant makes way, and what it costs to find one."""

import pytest

from tests.proxy.rig import FRESH, response
from tests.proxy.store.support import with_memory


def echo(asked):
    return response(FRESH, "Vary: X-N", body=asked["X-N"].encode())


async def hit(client, name):
    answer = await client.get("/", f"X-N: {name}")
    assert answer.body == str(name).encode()
    return answer.hit


@pytest.mark.parametrize("memory_bytes", [0, 2**20])
@pytest.mark.parametrize("earlier", [0, 2])
async def test_one_off_variants_do_not_push_out_a_busy_one(rig, memory_bytes, earlier):
    _, cache = await rig.pair(echo, limits={"variants": 4}, **with_memory(memory_bytes))
    client = await cache.connect()
    for name in [*range(earlier), "busy", "busy", "busy", *range(10, 60)]:
        await hit(client, name)
    assert [await hit(client, name) for name in ("busy", 59, 58, 57, 56)] == [1, 1, 1, 1, 0]


async def test_a_variant_that_is_busy_no_longer_makes_way_in_the_end(rig, monkeypatch):
    monkeypatch.setattr("proxy.store.variants._EVICTIONS_PER_HALVING", 4)
    _, cache = await rig.pair(echo, limits={"variants": 2})
    client = await cache.connect()
    for name in ["past"] * 5 + ["a", "b"] * 10:
        await hit(client, name)
    assert [await hit(client, name) for name in "ab"] == [True, True]


async def test_a_hit_reads_only_its_own_variant_after_a_restart_too(rig, monkeypatch):
    origin, cache = await rig.pair(echo)
    client = await cache.connect()
    for name in range(8):
        await hit(client, name)
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    client, reads, get = await cache.connect(), [], cache.device.get
    assert await hit(client, 0)
    monkeypatch.setattr(cache.device, "get", lambda *a, **k: reads.append(a[0]) or get(*a, **k))
    assert all([await hit(client, name) for name in range(8)])
    assert len(reads) == len(set(reads)) == 8


async def test_a_response_with_another_vary_replaces_all_variants(rig):
    origin, cache = await rig.pair(echo)
    client = await cache.connect()
    for name in range(3):
        await hit(client, name)
    origin.script = response(FRESH, body=b"for all")
    await client.get("/", "X-N: 9")
    assert (await client.get("/", "X-N: 1")).body == b"for all"
    assert cache.device.stats().objects == 1
