"""Who may join a fetch in flight, and who goes to the origin without waiting."""

import asyncio

import pytest

from tests.proxy.rig import FRESH, head, not_modified, response, until

FIRST_HALF = head(FRESH, "Content-Length: 8") + b"half"


async def assert_nobody_waits(origin, cache):
    """Two requests both reach an origin that answers neither."""
    origin.script, before = [asyncio.Event()], len(origin.requests)
    for _ in range(2):
        await cache.begin()
    await until(lambda: len(origin.requests) == before + 2)


async def test_a_response_that_goes_stale_while_it_arrives_is_not_joined(rig):
    origin, cache = await rig.pair([FIRST_HALF, asyncio.Event()])
    await (await cache.begin()).head()
    origin.script = response(FRESH, body=b"new")
    rig.clock.advance(99)
    assert "collapsed" in (await (await cache.begin()).head()).cache
    rig.clock.advance(1)
    assert (await cache.get()).body == b"new"


async def test_a_no_cache_request_does_not_join_a_fetch_that_began_before_it(rig):
    origin, cache = await rig.pair([FIRST_HALF, asyncio.Event()])
    await (await cache.begin()).head()
    origin.script = response(FRESH, body=b"new")
    assert (await cache.get("/", "Cache-Control: no-cache")).body == b"new"


async def test_authorized_requests_share_a_public_response(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair([gate, response("Cache-Control: public, max-age=100")])
    clients = [await cache.begin("/", f"Authorization: Bearer {user}") for user in "abc"]
    gate.set()
    answers = [await client.response() for client in clients]
    assert ["collapsed" in answer.cache for answer in answers] == [False, True, True]
    assert len(origin.requests) == 1


async def test_a_waiter_for_another_variant_counts_once_and_as_a_miss(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair([gate, response(FRESH, "Vary: X-L")])
    clients = [await cache.begin("/", f"X-L: {language}") for language in ("de", "en", "de")]
    gate.set()
    for client in clients:
        await client.response()
    assert (cache.counters.policy_misses, cache.counters.policy_hits) == (2, 1)


async def test_a_waiter_whose_copy_has_gone_is_not_answered_by_anothers_304(rig):
    origin, cache = await rig.pair(response(FRESH, 'ETag: "a"'), policy={"retention_s": 150})
    await cache.get()
    gate = asyncio.Event()
    origin.script = lambda asked: (
        [gate, not_modified()] if asked["If-None-Match"] else response(FRESH, body=b"anew")
    )
    rig.clock.advance(101)
    with_copy = await cache.begin()
    rig.clock.advance(50)
    without_copy = await cache.begin()
    gate.set()
    assert (await with_copy.response()).body == b"body"
    assert (await without_copy.response()).body == b"anew"


async def test_a_waiter_wins_back_the_place_of_an_object_evicted_on_its_way_in(rig):
    gate, size = asyncio.Event(), 700_000
    slow = [head(FRESH, f"Content-Length: {size}"), gate, b"s" * size]
    _, cache = await rig.pair(
        lambda asked: slow if asked.target == "/slow" else response(FRESH, body=b"f" * size),
        capacity=2**20,
    )
    await (await cache.begin("/slow")).head()
    await cache.get("/fast")
    waiter = await cache.begin("/slow")
    gate.set()
    assert (await waiter.response()).body == b"s" * size
    assert cache.counters.policy_hits == 0
    assert (await cache.get("/slow")).hit


async def test_nobody_waits_for_a_name_that_was_too_large_to_share(rig):
    origin, cache = await rig.pair(response(FRESH, body=b"x" * 2000), limits={"object_size": 1000})
    assert "detail=too-large" in (await cache.get()).cache
    await assert_nobody_waits(origin, cache)


async def test_nobody_waits_for_a_name_that_each_request_must_validate(rig):
    origin, cache = await rig.pair(response("Cache-Control: no-cache", 'ETag: "a"'))
    await cache.get()
    origin.script = not_modified()
    assert "fwd-status=304" in (await cache.get()).cache
    await assert_nobody_waits(origin, cache)


@pytest.mark.parametrize(("later_s", "fetches"), [(119, 2), (120, 1)])
async def test_requests_collapse_again_two_minutes_after_a_private_response(rig, later_s, fetches):
    origin, cache = await rig.pair(response("Cache-Control: private"))
    await cache.get()
    rig.clock.advance(later_s)
    gate = asyncio.Event()
    origin.script = [gate, response(FRESH)]
    clients = [await cache.begin() for _ in range(2)]
    gate.set()
    for client in clients:
        await client.response()
    assert len(origin.requests) == 1 + fetches
