"""A part is never stored, or passed off, as the whole."""

import asyncio

import pytest

from tests.proxy.rig import CLOSE, FRESH, chunk, head, response, until

HALF = head(FRESH, "Content-Length: 8") + b"half"


def ranged(asked):
    if asked["Range"]:
        return response(FRESH, "Content-Range: bytes 0-1/5", body=b"wh", status="206 Partial")
    return response(FRESH, body=b"whole")


async def test_a_part_of_a_small_object_is_not_stored_in_place_of_the_whole(rig):
    origin, cache = await rig.pair(ranged)
    part = await cache.get("/", "Range: bytes=0-1")
    assert (part.status, part.body) == (206, b"wh")
    whole = await cache.get()
    assert (whole.hit, whole.body, len(origin.requests)) == (True, b"whole", 2)
    assert (cache.counters.policy_misses, cache.counters.policy_hits) == (1, 1)


async def test_a_range_of_a_small_object_is_one_fetch_whatever_the_policy_decides(rig):
    whole = response(FRESH, "Content-Range: bytes 0-4/5", body=b"whole", status="206 Partial")
    origin, cache = await rig.pair(whole, policy={"min_uses": 2})
    answers = [await cache.get("/", "Range: bytes=1-2") for _ in range(3)]
    assert {(each.status, each.body) for each in answers} == {(206, b"ho")}
    assert [each.cache[1] for each in answers] == ["detail=too-few-uses", "stored", "ttl=100"]
    assert ((await cache.get()).body, len(origin.requests)) == (b"whole", 2)


async def test_a_206_that_nobody_asked_for_is_not_stored(rig):
    _, cache = await rig.pair(ranged({"Range": "yes"}))
    await cache.get()
    assert (cache.device.stats().writes, cache.counters.pending_fetches) == (0, 0)


@pytest.mark.parametrize("version", ["1.1", "1.0"])
@pytest.mark.parametrize(
    "start", [HALF, head(FRESH, "Transfer-Encoding: chunked") + chunk(b"half")]
)
async def test_a_body_cut_short_is_not_stored_and_the_client_can_tell(rig, start, version):
    gate = asyncio.Event()
    origin, cache = await rig.pair([start, gate, CLOSE])
    client = await cache.begin(version=version)
    answer = await client.head()
    gate.set()
    assert not (await client.body(answer)).whole
    origin.script = response(FRESH, body=b"complete")
    assert [(await cache.get()).body for _ in range(2)] == [b"complete"] * 2
    assert cache.counters.origin_errors["truncated"] == 1


async def test_a_fetch_outlives_the_client_that_began_it(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair([HALF, gate, b"more"])
    first, second = await cache.begin(), await cache.begin()
    await first.head()
    first.leave()
    gate.set()
    assert (await second.response()).body == b"halfmore"
    assert ((await cache.get()).body, len(origin.requests)) == (b"halfmore", 1)


@pytest.mark.parametrize("steps", [lambda gate: [gate, HALF], lambda gate: [HALF, gate]])
@pytest.mark.parametrize("how", ["url", "prefix", "post"])
async def test_a_fetch_that_a_purge_overtook_is_neither_stored_nor_joined(rig, steps, how):
    gate = asyncio.Event()
    origin, cache = await rig.pair([*steps(gate), b"-old"])
    early = await cache.begin("/a")
    await until(lambda: origin.requests)
    await cache.begin("/a")
    origin.script = response(FRESH, body=b"new")
    if how == "post":
        await cache.get("/a", method="POST", body=b"")
    else:
        await cache.server.purge("/a", prefix=how == "prefix")
    assert (await cache.get("/a")).body == b"new"
    gate.set()
    assert (await early.response()).body == b"half-old"
    assert (await cache.get("/a")).body == b"new"


async def test_an_object_evicted_on_its_way_in_is_not_stored(rig):
    gate, size = asyncio.Event(), 700_000
    slow = [head(FRESH, f"Content-Length: {size}"), gate, b"s" * size]
    _, cache = await rig.pair(
        lambda a: slow if a.target == "/slow" else response(FRESH, body=b"f" * size), capacity=2**20
    )
    client = await cache.begin("/slow")
    answer = await client.head()
    await cache.get("/fast")
    gate.set()
    assert (await client.body(answer)).body == b"s" * size
    assert cache.device.stats().objects == 1
    assert (await cache.get("/fast")).hit


async def test_a_chunked_response_that_is_purged_mid_body_is_not_stored(rig):
    rest = asyncio.Event()
    opening = head(FRESH, "Transfer-Encoding: chunked") + chunk(b"old")
    origin, cache = await rig.pair([opening, rest, chunk(b" news") + chunk(b"")])
    client = await cache.begin()
    message = await client.head()
    await cache.server.purge("/")
    rest.set()
    assert (await client.body(message)).body == b"old news"
    origin.script = response(FRESH, body=b"new")
    assert (await cache.get()).body == b"new"
