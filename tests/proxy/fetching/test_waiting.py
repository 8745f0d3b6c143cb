"""Concurrent misses make one fetch, and nobody waits needlessly."""

import asyncio

import pytest

from tests.proxy.rig import CLOSE, FRESH, chunk, head, not_modified, request, response, until


async def test_concurrent_misses_make_one_fetch_that_streams_to_every_waiter(rig):
    start, finish = asyncio.Event(), asyncio.Event()
    origin, cache = await rig.pair([start, head(FRESH, "Content-Length: 4") + b"ab", finish, b"cd"])
    clients = [await cache.begin() for _ in range(5)]
    start.set()
    await until(lambda: origin.sent_bytes)
    clients.append(await cache.begin())
    heads = [await client.head() for client in clients]
    assert [await client.reader.readexactly(2) for client in clients] == [b"ab"] * 6
    finish.set()
    assert [await client.reader.readexactly(2) for client in clients] == [b"cd"] * 6
    assert ["collapsed" in each.cache for each in heads] == [False] + [True] * 5
    assert len(origin.requests) == 1
    assert (cache.counters.policy_misses, cache.counters.policy_hits) == (1, 5)


async def test_waiters_are_demand_that_can_persuade_the_policy(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair([gate, response(FRESH)], policy={"min_uses": 3})
    clients = [await cache.begin() for _ in range(4)]
    gate.set()
    for client in clients:
        await client.response()
    assert (cache.counters.policy_misses, cache.counters.policy_hits) == (3, 1)
    assert (await cache.get()).hit


async def test_waiters_for_other_variants_make_one_fetch_each(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair(
        lambda asked: [gate, response(FRESH, "Vary: X-L", body=asked["X-L"].encode())]
    )
    languages = ["de", "en", "fr"] * 3
    clients = [await cache.begin("/", f"X-L: {language}") for language in languages]
    gate.set()
    assert [(await client.response()).body.decode() for client in clients] == languages
    assert len(origin.requests) == 3


async def test_one_validation_serves_every_waiter(rig):
    origin, cache = await rig.pair(response(FRESH, 'ETag: "a"'))
    await cache.get()
    rig.clock.advance(101)
    gate = asyncio.Event()
    origin.script = [gate, not_modified()]
    clients = [await cache.begin() for _ in range(4)]
    gate.set()
    assert [(await client.response()).body for client in clients] == [b"body"] * 4
    assert len(origin.requests) == 2


async def test_one_failure_answers_every_waiter(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair([gate, CLOSE])
    clients = [await cache.begin() for _ in range(4)]
    gate.set()
    assert [(await client.response()).status for client in clients] == [502] * 4
    assert len(origin.requests) == 1


async def test_waiters_on_an_uncacheable_response_all_go_at_once_and_later_ones_never_wait(rig):
    first, never = asyncio.Event(), asyncio.Event()
    origin, cache = await rig.pair([first, response("Cache-Control: private")])
    for _ in range(10):
        await cache.begin()
    await until(lambda: origin.requests)
    origin.script = [never]
    first.set()
    await until(lambda: len(origin.requests) == 10)
    await cache.begin()
    await until(lambda: len(origin.requests) == 11)


async def test_150_slow_misses_do_not_block_a_fast_one(rig):
    never = asyncio.Event()
    origin, cache = await rig.pair(lambda a: response() if a.target == "/fast" else [never])
    for number in range(150):
        (await cache.connect()).send(request(f"/{number}"))
    await until(lambda: len(origin.requests) == 150)
    assert (await cache.get("/fast")).status == 200


async def test_a_client_that_does_not_read_holds_up_no_other(rig):
    gate, body = asyncio.Event(), bytes(range(251)) * 60_000
    origin, cache = await rig.pair([gate, response(FRESH, body=body)])
    stalled, eager = await cache.begin(), await cache.begin()
    gate.set()
    assert (await eager.response()).body == body
    assert (await stalled.response()).body == body
    assert len(origin.requests) == 1


@pytest.mark.parametrize("changes", [False, True])
async def test_waiters_on_a_body_that_outgrows_the_limit_finish_for_themselves(rig, changes):
    gate = asyncio.Event()

    def script(asked):
        piece = chunk((b"b" if changes and len(origin.requests) > 1 else b"a") * 100_000)
        return [head(FRESH, "Transfer-Encoding: chunked") + piece, gate, *[piece] * 9, chunk(b"")]

    origin, cache = await rig.pair(script, limits={"object_size": 300_000})
    clients = [await cache.begin() for _ in range(2)]
    heads = [await client.head() for client in clients]
    gate.set()
    first, second = [await c.body(h) for c, h in zip(clients, heads, strict=True)]
    assert (first.whole, first.body) == (True, b"a" * 10**6)
    assert (second.whole, second.body == first.body) == (not changes, not changes)
    assert b"b" not in second.body
    assert cache.device.stats().writes == 0


async def test_a_background_refresh_survives_its_request_and_is_made_once(rig):
    origin, cache = await rig.pair(response("Cache-Control: max-age=1, stale-while-revalidate=99"))
    await cache.get()
    rig.clock.advance(5)
    gate = asyncio.Event()
    origin.script = [gate, response(FRESH, body=b"new")]
    assert [(await cache.get()).body for _ in range(3)] == [b"body"] * 3
    await until(lambda: not cache.counters.open_connections)
    gate.set()
    await until(lambda: not cache.counters.pending_fetches)
    assert ((await cache.get()).body, len(origin.requests)) == (b"new", 2)
