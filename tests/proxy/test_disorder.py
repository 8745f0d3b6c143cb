"""Everything at once: whatever goes wrong, no wrong body is served and nothing is left held."""

import asyncio
import random
from collections import Counter
from contextlib import suppress

import pytest

from tests.proxy.rig import CLOSE, chunk, head, not_modified, request, response, until
from tests.proxy.store.support import with_memory

SIZES = [0, 10, 50_000, 300_000, 1_200_000, 2_000_000]
LIMITS = {"object_size": 1_500_000, "fetch_memory": 3_000_000, "variants": 2}


def body_of(target, language, version):
    return f"{target} {language} {version};".encode() * (SIZES[int(target[1:])] // 10 + 1)


class World:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.versions = Counter()
        """Raised before each purge: what is asked for afterwards must be as new."""
        self.purged = Counter()

    def answer(self, asked):
        chance, version = self.chance, self.versions[asked.target]
        body, tag = body_of(asked.target, asked["X-L"], version), f'ETag: "{version}"'
        directives = chance.choice(
            ["max-age=5", "max-age=2, stale-while-revalidate=5, stale-if-error=9"] * 4
            + ["no-store", "no-cache"]
            + ["max-age=100"] * 4
        )
        lines = [f"Cache-Control: {directives}", tag, "Vary: X-L", f"X-Version: {version}"]
        if asked["If-None-Match"] == f'"{version}"':
            return not_modified(*lines)
        if asked["Range"]:
            extent = f"Content-Range: bytes 0-3/{len(body)}"
            return response(*lines, extent, body=body[:4], status="206 Part")
        if chance.random() < 0.5:
            steps = [head(*lines, f"Content-Length: {len(body)}"), body[:3], body[3:]]
        else:
            steps = [head(*lines, "Transfer-Encoding: chunked"), chunk(body), chunk(b"")]
        return [*steps[: chance.randrange(3)], CLOSE] if chance.random() < 0.1 else steps

    async def act(self, cache):
        chance = self.chance
        target, roll = f"/{chance.randrange(len(SIZES))}", chance.random()
        cache.rig.clock.advance(chance.uniform(0, 0.3))
        if roll < 0.05:
            self.versions[target] += 1
            version = self.versions[target]
            await cache.server.purge(target, prefix=chance.random() < 0.5)
            self.purged[target] = max(self.purged[target], version)
            return
        language, least = chance.choice("aaabc"), self.purged[target]
        client = await cache.connect()
        client.send(request(target, f"X-L: {language}", *["Range: bytes=0-3"] * (roll > 0.9)))
        if roll > 0.2:
            answer = await client.response()
            if answer.status != 502 and answer.whole:
                version = int(answer["X-Version"])
                body = body_of(target, language, version)
                assert version >= least
                assert answer.body == (body[:4] if answer.status == 206 else body)
        elif roll > 0.1:
            with suppress(asyncio.IncompleteReadError):
                await client.head()
        client.leave()


@pytest.mark.parametrize(("seed", "memory_bytes"), list(enumerate([0, 0, 0, 400_000, 6 * 2**20])))
async def test_disorder_serves_no_wrong_body_and_leaves_nothing_held(
    rig, monkeypatch, seed, memory_bytes
):
    monkeypatch.setattr("proxy.fetching.slices.download._AWAITS_NEXT_RANGE_S", 0.01)
    world = World(seed)
    _, cache = await rig.pair(world.answer, limits=LIMITS, **with_memory(memory_bytes, 3 * 2**20))

    async def user():
        for _ in range(30):
            await world.act(cache)

    await asyncio.gather(*(user() for _ in range(12)))
    fetcher, store = cache.server._fetcher, cache.server._store
    slicer = cache.server._slicer
    await until(lambda: not (cache.counters.open_connections or fetcher.tasks or slicer.tasks))
    slicer.close()
    assert {"hit", "miss", "pass"} <= cache.results().keys()
    assert sum(cache.results().values()) == len(cache.accesses)
    assert (cache.counters.pending_fetches, store._residency.permits) == (0, {})
    assert fetcher.parts.memory.free_bytes == LIMITS["fetch_memory"]
    assert (cache.counters.buffered_bytes, cache.counters.queued_requests) == (0, 0)
    await until(lambda: rig.clock() < cache.device.next_loss_s)
    await until(lambda: not store._residency._promotions)
    assert cache.counters.memory_bytes <= memory_bytes
    assert set(cache.policy._residents) == set(filter(store._memory.owns, store._in_memory))
    believed = cache.policy.flash.resize(0, rig.clock())
    assert sorted(believed) == sorted(
        held.key for held in cache.device.contents() if held.size_bytes
    )
