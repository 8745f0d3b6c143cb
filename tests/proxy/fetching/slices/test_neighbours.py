"""Slices where they meet credentials, rules, reloads, the cap and a failing origin."""

import asyncio

import pytest

from proxy.settings import ProxySettings
from tests.proxy.fetching.slices.support import SLICE, File, pair, slices_asked, span
from tests.proxy.rig import CLOSE, FRESH, response, until

GUESSABLE = "Last-Modified: Mon, 01 Jan 1990 00:00:00 GMT"
MEMBER = "Cookie: member=1"
FORBIDDEN = response(status="403 Forbidden")


def for_members(file, field="Cookie"):
    return lambda asked: file(asked) if asked[field] else FORBIDDEN


@pytest.mark.parametrize("credentials", [MEMBER, "Authorization: Bearer a"])
async def test_a_stranger_gets_no_slice_that_a_member_has_fetched(rig, credentials):
    file = File(lines=[GUESSABLE])
    _, cache = await pair(rig, for_members(file, credentials.partition(":")[0]))
    for lines in ([], [span(0, 9)], [span(5 * SLICE)]):
        assert (await cache.get("/", credentials, span(0))).body == file.body
        assert (await cache.get("/", *lines)).status == 403


@pytest.mark.parametrize("lines", [[GUESSABLE], ["Cache-Control: no-cache"]])
async def test_a_slice_that_must_be_validated_ends_the_freshness_of_the_whole(rig, lines):
    origin, cache = await pair(rig, file := File(lines=[GUESSABLE]))
    await cache.get("/", span(0, 9))
    origin.script, file.lines = for_members(file), lines
    assert (await cache.get("/", MEMBER)).body == file.body
    assert (await cache.get("/", MEMBER)).body == file.body
    assert file.sent_bytes == file.size
    assert (await cache.get("/", span(5 * SLICE))).status == 403


async def test_a_slice_that_varies_on_more_than_its_object_is_not_shared(rig):
    origin, cache = await pair(rig, file := File())
    await cache.get("/", span(0, 9))
    origin.script, file.lines = for_members(file), [FRESH, "Vary: Cookie"]
    assert (await cache.get("/", MEMBER)).body == file.body
    assert (await cache.get("/", span(5 * SLICE))).status == 403


async def test_rules_hold_for_every_slice(rig):
    rule = {"lifetime": {"200": "1h"}, "strip_cookies": ["*"], "normalize_encoding": ["gzip"]}
    file = File(lines=["Cache-Control: no-cache", "Vary: Accept-Encoding, Cookie"])
    origin, cache = await pair(rig, file, rules=[rule])
    await cache.get("/", span(0), MEMBER, "Accept-Encoding: br, gzip")
    rig.clock.advance(3000)
    again = await cache.get("/", "Cookie: b=2", "Accept-Encoding: gzip, zstd")
    assert (again.hit, again.body) == (True, file.body)
    assert {(each["Cookie"], each["Accept-Encoding"]) for each in origin.requests} == {
        (None, "gzip")
    }


async def test_a_download_keeps_its_route_through_a_reload(rig):
    file, resumed = File(), asyncio.Event()
    origin, cache = await pair(rig, file)
    await cache.get("/", span(0, 9))
    origin.script = lambda asked: [resumed, file(asked)]
    client = await cache.begin()
    message = await client.head()
    elsewhere = {"prefix": "/other/", "upstreams": [origin.url]}
    cache.server.reconfigure(ProxySettings(routes=[elsewhere], timeouts={"drain": 0}))
    resumed.set()
    assert (await client.body(message)).body == file.body


async def test_a_slice_that_finds_no_connection_is_answered_as_any_such_request(rig):
    limits = {"upstream_connections": 1, "upstream_queue": 0}
    origin, cache = await pair(rig, File(), limits=limits)
    await cache.get("/", span(0, 9))
    origin.script = [asyncio.Event()]
    await cache.begin("/slow")
    await until(lambda: len(origin.requests) == 2)
    answer = await cache.get("/", span(SLICE))
    assert (answer.status, answer.cache) == (503, ["fwd=partial", "detail=upstream-queue"])


async def test_a_stalled_download_gives_up_its_connection_and_goes_on_by_ranges(rig, monkeypatch):
    monkeypatch.setattr("proxy.fetching.slices.download._AWAITS_READER_S", 0.01)
    file = File(2**24, lines=[FRESH, "Accept-Ranges: bytes"])
    origin, cache = await rig.pair(file, limits={"upstream_connections": 1})
    stalled = await cache.begin()
    message = await stalled.head()
    assert (await cache.get("/other", span(0, 9))).status == 206
    assert (await stalled.body(message)).body == file.body
    assert [each["Range"] for each in origin.requests].count(None) == 1


async def test_a_download_keeps_a_connection_that_nobody_waits_for(rig, monkeypatch):
    """Its link may have expired by the time that it would ask for a range."""
    monkeypatch.setattr("proxy.fetching.slices.download._AWAITS_READER_S", 0)
    origin, cache = await rig.pair(file := File(2**24, lines=[FRESH, "Accept-Ranges: bytes"]))
    assert ((await cache.get()).body == file.body, len(origin.requests)) == (True, 1)


async def test_stored_slices_stand_in_for_a_failing_origin(rig):
    file = File(lines=["Cache-Control: max-age=100, stale-if-error=100"])
    origin, cache = await pair(rig, file)
    await cache.get("/", span(0, 2 * SLICE))
    rig.clock.advance(150)
    origin.script = [CLOSE]
    assert (await cache.get("/", span(7, 2 * SLICE))).body == file.body[7 : 2 * SLICE]
    lacking = await cache.get("/", span(5 * SLICE))
    assert (lacking.status, lacking.cache[0]) == (502, "fwd=partial")


async def test_a_refresh_in_the_background_fetches_one_slice_of_a_new_version(rig):
    file = File(lines=["Cache-Control: max-age=100, stale-while-revalidate=100"])
    origin, cache = await pair(rig, file)
    await cache.get()
    rig.clock.advance(150)
    file.version = 2
    assert (await cache.get("/", span(0, 9))).body == file.body_of(1)[:9]
    await until(lambda: len(origin.requests) == 2 and not cache.counters.pending_fetches)
    assert slices_asked(origin) == [None, 0]
    assert (await cache.get()).body == file.body


async def test_a_hit_whose_later_slice_is_lost_on_the_way_counts_as_partial(rig):
    _, cache = await rig.pair(file := File(2**24), capacity=2**25)
    await cache.get()
    client = await cache.begin()
    message = await client.head()
    await cache.server.purge("/")
    assert (message.hit, (await client.body(message)).body == file.body) == (True, True)
    await until(lambda: len([each for each in cache.accesses if each.status == 200]) == 3)
    assert "partial" in cache.results()
