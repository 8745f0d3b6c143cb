"""Purge by tag, soft purge, and purges that take a while."""

import asyncio
import gzip
import json
import random
import shutil
from pathlib import Path

import pytest

from flashemu.parsing.errors import InputError
from policies.registry import build_policy
from policies.settings import PolicySettings
from policies.tiers import TieredPolicy
from proxy.fetching import purge as purging
from proxy.fetching.purge_order import PurgeOrder, Selector
from proxy.store.flash_tier import FlashTier
from tests.proxy.rig import CLOSE, FRESH, chunk, head, not_modified, response, until


def by_tag(*tags, host=None, soft=False):
    return PurgeOrder(Selector.TAG, tags, host, soft)


def tagged_by_path(asked):
    """/a/b/7 has the tags a, b and 7."""
    lines = [FRESH, 'ETag: "1"', f"Surrogate-Key: {asked.target.replace('/', ' ')}"]
    return (not_modified if asked["If-None-Match"] else response)(*lines)


@pytest.fixture(params=["flash", "memory"])
def tier(request):
    lru = build_policy(PolicySettings(name="lru", capacity_bytes=2**22))
    return {"policy": TieredPolicy(lru, 2**22 * (request.param == "memory"))}


@pytest.fixture
def stalled(monkeypatch):
    """No sweep gets anywhere until this is set, and no caller waits for one."""
    go, visit = asyncio.Event(), purging.Purger._visit

    async def visit_later(*arguments):
        await go.wait()
        await visit(*arguments)

    monkeypatch.setattr(purging.Purger, "_visit", visit_later)
    monkeypatch.setattr(purging, "_PATIENCE_S", dict.fromkeys(Selector, 0))
    return go


@pytest.mark.parametrize(
    "lines",
    [
        ["Surrogate-Key: x  post-1\ty"],
        ["surrogate-key: post-1", "Surrogate-Key: y"],
        ["Cache-Tag: x, post-1 ,y"],
        ['Cache-Groups: "x,y";a=1, "post-1"'],
        ["Cache-Groups: post-1"],
        ['Cache-Groups: "broken', "Cache-Tag: post-1"],
    ],
)
async def test_a_tag_purges_every_response_that_has_it_and_no_other(rig, tier, lines):
    def script(asked):
        others = ["Cache-Tag: post-10, Post-1", "X-Cache-Tag: post-1"]
        return response(FRESH, "Vary: A", *(others if asked.target == "/other" else lines))

    _, cache = await rig.pair(script, **tier)
    requests = [("/a", "A: 1"), ("/a", "A: 2"), ("/b",), ("/other",)]
    for each in requests:
        await cache.get(*each)
    assert await cache.server.carry_out(by_tag("post-1")) == (3, False)
    assert [(await cache.get(*each)).hit for each in requests] == [False, False, False, True]
    assert (await cache.get("/b")).hit


async def test_a_tag_can_be_purged_on_one_host_and_outside_ascii(rig):
    _, cache = await rig.pair(response(FRESH, "Cache-Tag: café"))
    for host in ("a.test:81", "b.test"):
        await cache.get(host=host)
    assert (await cache.server.carry_out(by_tag("café", host="a.test"))).responses == 1
    assert (await cache.get(host="b.test")).hit


@pytest.mark.parametrize(
    ("tags", "stored"),
    [(range(1024), True), (range(1025), False), (["t" * 1024], True), (["t" * 1025], False)],
)
async def test_a_response_past_the_limits_on_tags_is_not_stored(rig, tags, stored):
    _, cache = await rig.pair(response(FRESH, f"Cache-Tag: {','.join(map(str, tags))}"))
    assert ("detail=too-many-tags" in (await cache.get()).cache) != stored
    assert (await cache.server.carry_out(by_tag(str(tags[-1])))).responses == stored


@pytest.mark.parametrize("selector", [Selector.URL, Selector.PREFIX, Selector.TAG])
async def test_a_soft_purge_costs_a_304_and_no_rewrite(rig, tier, selector):
    _, cache = await rig.pair(tagged_by_path, **tier)
    await cache.get("/a")
    order = PurgeOrder(selector, ("a" if selector is Selector.TAG else "/a",), soft=True)
    for _ in range(2):
        assert (await cache.server.carry_out(order)).responses == 1
        assert "fwd-status=304" in (await cache.get("/a")).cache
        assert (await cache.get("/a")).hit
    assert cache.device.stats().writes == 1


async def test_a_304_that_leaves_a_name_out_of_vary_keeps_the_body_and_the_name(rig):
    origin, cache = await rig.pair(response(FRESH, "ETag: x", "Vary: Cookie, Accept-Encoding"))
    await cache.get("/", "Accept-Encoding: gzip")
    origin.script = not_modified(FRESH, "Vary: Cookie")
    await cache.server.carry_out(PurgeOrder(Selector.URL, ("/",), soft=True))
    await cache.get("/", "Accept-Encoding: gzip")
    renewed = await cache.get("/", "Accept-Encoding: gzip")
    assert (renewed.hit, renewed["Vary"]) == (True, "Cookie, Accept-Encoding")


async def test_a_304_can_change_the_tags(rig):
    origin, cache = await rig.pair(tagged_by_path)
    await cache.get("/old")
    origin.script = not_modified(FRESH, "Surrogate-Key: new")
    await cache.get("/old", "Cache-Control: no-cache")
    assert (await cache.server.carry_out(by_tag("old"))).responses == 0
    assert (await cache.server.carry_out(by_tag("new"))).responses == 1


@pytest.mark.parametrize("tag", ["a", "unrelated"])
async def test_a_purge_covers_a_fetch_whose_tags_are_not_yet_known(rig, tag):
    answer = asyncio.Event()
    origin, cache = await rig.pair([answer, response(FRESH, "Cache-Tag: a", body=b"old")])
    first = await cache.begin()
    await until(lambda: origin.requests)
    await cache.server.carry_out(by_tag(tag))
    origin.script = response(FRESH, "Cache-Tag: a", body=b"new")
    later = [await cache.begin() for _ in range(3)]
    answer.set()
    assert (await first.response()).body == b"old"
    expected = b"new" if tag == "a" else b"old"
    assert [(await client.response()).body for client in later] == [expected] * 3
    assert (await cache.get()).body == expected
    assert len(origin.requests) == 1 + (tag == "a")


async def test_a_purge_covers_a_body_on_its_way(rig):
    finish = asyncio.Event()
    start = head(FRESH, "Cache-Tag: a", "Transfer-Encoding: chunked") + chunk(b"old")
    origin, cache = await rig.pair([start, finish, chunk(b"")])
    client = await cache.begin()
    begun = await client.head()
    await cache.server.carry_out(by_tag("a"))
    origin.script = response("Cache-Control: no-store", body=b"new")
    assert (await cache.get()).body == b"new"
    finish.set()
    assert (await client.body(begun)).body == b"old"
    assert cache.device.stats().objects == 0


@pytest.mark.parametrize(
    "order", [by_tag("a", soft=True), PurgeOrder(Selector.URL, ("/a",), soft=True)]
)
async def test_a_304_from_before_a_soft_purge_renews_nothing(rig, order):
    origin, cache = await rig.pair(tagged_by_path)
    await cache.get("/a")
    rig.clock.advance(200)
    origin.script = [answer := asyncio.Event(), not_modified(FRESH, "Surrogate-Key: other")]
    client = await cache.begin("/a")
    await until(lambda: len(origin.requests) == 2)
    await cache.server.carry_out(order)
    answer.set()
    await client.response()
    assert not (await cache.get("/a")).hit


@pytest.mark.parametrize(
    ("method", "gone"), [("POST", 1), ("DELETE", 1), ("GET", 0), ("OPTIONS", 0)]
)
async def test_an_unsafe_method_invalidates_groups_on_its_own_origin(rig, method, gone):
    origin, cache = await rig.pair(response(FRESH, 'Cache-Groups: "a", "b"'))
    hosts = ["site.test", "site.test:81", "other.test"]
    for host in hosts:
        await cache.get(host=host)
    origin.script = response('Cache-Group-Invalidation: "x", "b"')
    await cache.get("/edit", method=method)
    assert [(await cache.get(host=host)).hit for host in hosts] == [not gone, True, True]
    assert cache.counters.invalidated == gone


@pytest.mark.parametrize("soft", [False, True])
async def test_a_long_purge_holds_at_once_and_spares_what_comes_after(rig, tier, stalled, soft):
    journal = rig.directory / "purges"
    _, cache = await rig.pair(tagged_by_path, purge_journal=journal, **tier)
    for target in ("/a/1", "/a/2", "/b/3"):
        await cache.get(target)
    assert await cache.server.carry_out(by_tag("a", soft=soft)) == (0, True)
    assert [(await cache.get(t)).hit for t in ("/a/1", "/a/1", "/b/3")] == [False, True, True]
    stalled.set()
    await until(lambda: not journal.exists())
    assert cache.counters.purged == 2
    assert [(await cache.get(t)).hit for t in ("/a/1", "/a/2")] == [True, False]


async def test_an_unfinished_purge_holds_across_a_crash(rig, stalled):
    journal, copy = rig.directory / "purges", rig.directory / "copy"
    origin, cache = await rig.pair(tagged_by_path, purge_journal=journal)
    for target in ("/a/1", "/a/2", "/b/3"):
        await cache.get(target)
    await cache.server.carry_out(by_tag("a"))
    image, journal = shutil.copy(cache.image, copy), shutil.copy(journal, copy.with_suffix(".p"))
    again = await rig.cache(origin.url, image=image, purge_journal=journal)
    assert [(await again.get(t)).hit for t in ("/a/1", "/b/3")] == [False, True]
    stalled.set()
    await until(lambda: not journal.exists())
    assert [(await again.get(t)).hit for t in ("/a/1", "/a/2")] == [True, False]


async def test_a_purge_that_cannot_be_recorded_is_not_acknowledged_until_it_is_done(
    rig, stalled, caplog
):
    _, cache = await rig.pair(tagged_by_path, purge_journal=rig.directory / "absent" / "purges")
    await cache.get("/a")
    purge = asyncio.create_task(cache.server.carry_out(by_tag("a")))
    await until(lambda: "cannot record purges" in caplog.text)
    assert not purge.done()
    stalled.set()
    assert await purge == (1, False)


@pytest.mark.parametrize("text", ["", "[]", json.dumps({"version": 2, "purges": []})])
async def test_a_journal_that_cannot_be_read_stops_the_start(rig, text):
    (journal := rig.directory / "purges").write_text(text)
    with pytest.raises(InputError, match="unfinished purges"):
        await rig.pair(response(), purge_journal=journal)
    assert journal.read_text() == text


async def test_once_there_is_an_index_a_purge_reads_only_what_it_removes(rig, monkeypatch):
    origin, cache = await rig.pair(tagged_by_path)
    client = await cache.connect()
    for number in range(100):
        await client.get(f"/{number}")
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    assert (await cache.server.carry_out(by_tag("1"))).responses == 1
    monkeypatch.setattr(cache.device, "contents", None)
    await cache.get("/2/new")
    assert (await cache.server.carry_out(by_tag("2"))).responses == 2


async def test_responses_stored_by_version_1_hit_and_are_purged_by_their_tags(rig):
    fixture = Path(__file__).with_name("fixtures") / "tagged-image-v1.gz"
    (image := rig.directory / "old.flash").write_bytes(gzip.decompress(fixture.read_bytes()))
    _, cache = await rig.pair(response(FRESH), image=image, capacity=2**20)
    targets = ["/key", "/tag", "/group", "/plain"]
    assert [(await cache.get(target)).hit for target in targets] == [True] * 4
    assert await cache.server.carry_out(by_tag("a")) == (3, False)
    assert [(await cache.get(target)).hit for target in targets] == [False, False, False, True]


async def test_no_purged_version_is_ever_served(rig, tier, monkeypatch):
    """With sweeps so slow that they overlap, and an index that is dropped again and again."""
    monkeypatch.setattr(purging, "_SLICE_S", 0)
    monkeypatch.setattr(purging, "_INDEX_CHECKED_EVERY", 8)
    monkeypatch.setattr(purging, "_INDEX_OUTGROWN_AT", 1)
    chance, versions = random.Random(16), dict.fromkeys("abcdefgh", 0)

    def body_of(target):
        return repr([versions[tag] for tag in target[1:]]).encode()

    def script(asked):
        tags, body = f"Cache-Tag: {','.join(asked.target[1:])}", body_of(asked.target)
        lines = FRESH, tags, f'ETag: "{body.hex()}"'
        is_same = asked["If-None-Match"] == f'"{body.hex()}"'
        return not_modified(*lines) if is_same else response(*lines, body=body)

    _, cache = await rig.pair(script, **tier)
    client, purges, hits = await cache.connect(), [], 0
    for _ in range(1200):
        rig.clock.advance(0.01)
        if chance.random() < 0.08:
            tag = chance.choice(list(versions))
            versions[tag] += chance.random() < 0.7
            order = by_tag(tag, soft=chance.random() < 0.5)
            purges.append(asyncio.create_task(cache.server.carry_out(order)))
            await asyncio.sleep(0)
        target = "/" + "".join(chance.sample(list(versions), 2))
        reply = await client.get(target)
        assert reply.body == body_of(target)
        hits += reply.hit
    await asyncio.gather(*purges)
    assert hits > 300


@pytest.mark.parametrize("failure", [CLOSE, response(status="503 Busy")], ids=["close", "503"])
@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize("selector", [Selector.URL, Selector.PREFIX, Selector.TAG])
async def test_a_copy_that_is_purged_while_the_origin_fails_does_not_stand_in(
    rig, tier, selector, soft, failure
):
    origin, cache = await rig.pair(response(FRESH, "Cache-Tag: /"), stale_if_error=60, **tier)
    await cache.get()
    rig.clock.advance(101)
    origin.script = [fails := asyncio.Event(), failure]
    clients = [await cache.begin(), await cache.begin()]
    await cache.server.carry_out(PurgeOrder(selector, ("/",), soft=soft))
    fails.set()
    for client in clients:
        assert (await client.response()).status == (200 if soft else 502)


async def test_a_response_that_is_being_written_while_the_index_is_built_can_be_purged(
    rig, monkeypatch
):
    origin, cache = await rig.pair(tagged_by_path)
    await cache.get("/old")
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    begun, go, write = asyncio.Event(), asyncio.Event(), FlashTier.write

    async def write_slowly(*arguments):
        begun.set()
        await go.wait()
        return await write(*arguments)

    monkeypatch.setattr(FlashTier, "write", write_slowly)
    client = await cache.begin("/new")
    await begun.wait()
    await cache.server.carry_out(by_tag("old"))
    go.set()
    await client.response()
    assert (await cache.server.carry_out(by_tag("new"))).responses == 1


async def test_a_client_that_leaves_while_its_groups_are_purged_frees_the_upstream(rig, stalled):
    unfinished = head('Cache-Group-Invalidation: "a"', "Content-Length: 9")
    origin, cache = await rig.pair(unfinished)
    client = await cache.begin(method="POST", body=b"x")
    await until(lambda: cache.server._purger.pending)
    client.leave()
    await until(lambda: not origin.tasks)
    stalled.set()
