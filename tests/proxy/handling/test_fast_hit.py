"""Hits answered in the protocol are the hits that the handler would give."""

import asyncio
import random
import re

import pytest

from policies import PolicySettings, build_policy
from policies.tiers import TieredPolicy
from proxy.handling.fast_hit import FastHitPath
from proxy.handling.lookup import Finder
from tests.proxy.rig import FRESH, not_modified, request, response, until

MODIFIED = "Sun, 06 Nov 1994 08:49:37 GMT"
KINDS = {
    "fresh": [FRESH, 'ETag: W/"a"', "Content-Type: a/%d%", f"Last-Modified: {MODIFIED}"],
    "brief": ["Cache-Control: max-age=3", 'ETag: "a"'],
    "aged": [FRESH, "Age: 90", "Cache-Status: parent; hit"],
    "varied": [FRESH, "Vary: X-L"],
    "private": ["Cache-Control: private"],
    "large": [FRESH, 'ETag: "a"'],
    "medium": [FRESH],
    "empty": [FRESH],
}
SIZES = {"large": 300_000, "medium": 50_000, "empty": 0}
ASKING = [
    *[[]] * 8,
    ["X-L: de"],
    ["X-L: en", "Connection: keep-alive"],
    ["Range: bytes=1-2"],
    ["Range: bytes=-3", 'If-Range: "a"'],
    ["Range: bytes=4-"],
    ["Range: bytes=262000-263000"],
    ["Range: bytes=0-0", 'If-None-Match: "b", "a"'],
    ["Range: lines=1-2"],
    ['If-None-Match: "a"'],
    ['If-None-Match: "b"', f"If-Modified-Since: {MODIFIED}"],
    [f"If-Modified-Since: {MODIFIED}"],
    ["Cache-Control: no-cache"],
    ["Authorization: a"],
    ["Content-Length: 0"],
]


def script(asked):
    kind = asked.target[1:]
    if asked["If-None-Match"] == '"a"' and kind == "brief":
        return not_modified()
    body = str(asked["X-L"]).encode() + random.Random(kind).randbytes(SIZES.get(kind, 9))
    body = body[: SIZES.get(kind, 9)]
    raw = response(*KINDS[kind], body=body, status="200 OK" if body else "204 No Content")
    return raw.removesuffix(body) if asked.method == "HEAD" else raw


async def transcript(rig, seed, memory_bytes):
    rig.clock.now_s = 1_700_000_000.0
    policy = build_policy(PolicySettings(name="lru", capacity_bytes=4 * 2**20))
    _, cache = await rig.pair(script, policy=TieredPolicy(policy, memory_bytes))
    client, chance, answers = await cache.connect(), random.Random(seed), []
    for _ in range(60):
        rig.clock.advance(chance.uniform(0, 3))
        methods = chance.choices(["GET", "HEAD", "POST"], [20, 4, 1], k=chance.randint(1, 6))
        raw = b"".join(
            request("/" + chance.choice(list(KINDS)), *chance.choice(ASKING), method=method)
            for method in methods
        )
        cut = chance.randrange(len(raw))
        client.send(raw[:cut])
        await asyncio.sleep(0)
        client.send(raw[cut:])
        answers += [await client.response(method) for method in methods]
    await cache.server.drain()
    counters = cache.counters
    sent = {result: tally.body_bytes for result, tally in counters.results.items()}
    log = [access._replace(time_s=0, duration_s=0) for access in cache.accesses]
    assert len(log) == len(answers) == sum(cache.results().values())
    return answers, cache.results(), sent, cache.misses(), counters.policy_hits, log


@pytest.mark.parametrize(("seed", "memory_bytes"), [(0, 0), (1, 0), (2, 2**23), (3, 2**23)])
async def test_both_paths_give_the_same_responses_and_the_same_counts(
    rig, monkeypatch, seed, memory_bytes
):
    answer, taken = FastHitPath.answer, []
    monkeypatch.setattr(FastHitPath, "answer", lambda *a: taken.append(answer(*a)) or taken[-1])
    with_short_path = await transcript(rig, seed, memory_bytes)
    assert sum(taken) > 30
    monkeypatch.setattr(FastHitPath, "answer", lambda *_: False)
    assert await transcript(rig, seed, memory_bytes) == with_short_path


@pytest.mark.parametrize("kind", ["medium", "large"])
@pytest.mark.parametrize(
    ("method", "fields", "status"),
    [("HEAD", [], 200), ("GET", ["If-None-Match: *"], 304), ("GET", ["Range: bytes=5-9"], 206)],
)
async def test_a_head_a_304_and_a_range_need_no_task(
    rig, monkeypatch, kind, method, fields, status
):
    _, cache = await rig.pair(script)
    await cache.get(f"/{kind}")
    monkeypatch.delattr(Finder, "look_up")
    answer = await cache.get(f"/{kind}", *fields, method=method)
    assert (answer.status, answer.hit) == (status, True)


async def test_a_hit_pipelined_behind_a_slow_miss_waits_its_turn(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair(
        lambda a: [*[gate] * (a.target == "/slow"), response(FRESH, body=a.target.encode())]
    )
    await cache.get("/hit")
    client = await cache.connect()
    targets = ["/hit", "/slow", *["/hit"] * 100, "/slow"]
    client.send(b"".join(map(request, targets)))
    await until(lambda: cache.counters.pending_fetches)
    gate.set()
    assert [(await client.response()).body.decode() for _ in targets] == targets


async def test_a_client_that_asks_without_reading_is_not_answered_into_memory(rig):
    _, cache = await rig.pair(response(FRESH, body=b"x" * 100_000))
    await cache.get()
    client = await cache.connect()
    client.send(request() * 1000)
    for _ in range(100):
        await cache.get("/", method="HEAD")
    assert cache.counters.results["hit"].body_bytes < 30_000_000
    for _ in range(1000):
        assert re.match(b"HTTP/1.1 200 ", await client.reader.readuntil(b"\r\n\r\n"))
        await client.reader.readexactly(100_000)
