"""The server's part in driving the policy and the device."""

import asyncio
import random

import pytest

from flashemu.damage import QUADRATIC
from flashemu.ideal import IdealDevice
from flashemu.parsing.errors import InputError
from policies.base import Bypass
from policies.classic.lru import Lru
from policies.registry import build_policy
from policies.settings import PolicySettings
from proxy.http.storing import Freshness
from proxy.store.entry import Entry, encode_meta
from proxy.store.variants import url_key
from tests.proxy.rig import FRESH, request, response, until

LASTING = ("Cache-Control: max-age=31536000", 'ETag: "a"')


async def test_a_restart_keeps_contents_and_their_age(rig):
    origin, cache = await rig.pair(response(FRESH))
    await cache.get()
    await cache.stop()
    rig.clock.advance(40)
    answer = await (await rig.cache(origin.url, image=cache.image)).get()
    assert (answer.hit, answer["Age"], answer.body) == (True, "40", b"body")


async def test_contents_found_at_start_count_against_the_policys_capacity(rig):
    origin, cache = await rig.pair(response(FRESH, body=b"x" * 1000), capacity=2**20)
    for number in range(3):
        await cache.get(f"/{number}")
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image, capacity=2**20)
    origin.script = response(FRESH, body=b"x" * (2**20 - 1500))
    await cache.get("/big")
    assert cache.counters.evictions == 2


def test_version_1_metadata_is_read_and_written_as_documented():
    meta = bytes.fromhex(
        "01 05 c800 0000004ffc54d941 0000000000005940 07000000 08000000 0a000000 00000000"
    )
    meta += b"http://a/bHTTP/1.1 200 OK\r\nETag: x\r\nContent-Length: 4\r\nCache-Status: "
    entry = Entry(1, meta, None)
    assert entry.freshness == Freshness(1_700_000_060.0, 100.0, 7, 8, True, False, True)
    assert (entry.url, entry.size_bytes, entry.head().fields) == (
        b"http://a/b",
        4,
        [(b"ETag", b"x")],
    )
    assert encode_meta(entry.url, b"", 200, entry.freshness, entry.rendered_head) == meta


async def test_metadata_of_another_version_is_a_miss(rig):
    _, cache = await rig.pair(response(FRESH))
    await cache.get()
    key = url_key(b"http://site.test/")
    meta, _ = cache.device.get(key, rig.clock(), 0)
    cache.device.amend(key, b"\x02" + meta[1:], rig.clock())
    assert [(await cache.get()).hit for _ in range(2)] == [False, True]


async def test_a_clock_set_back_revives_nothing_and_time_goes_on(rig):
    _, cache = await rig.pair(response(FRESH, 'ETag: "a"'))
    await cache.get("/old")
    rig.clock.advance(150)
    await cache.get("/new")
    rig.clock.advance(-3600)
    assert [(await cache.get(target)).hit for target in ("/old", "/new")] == [False, True]
    rig.clock.advance(101)
    assert not (await cache.get("/new")).hit


async def test_a_clock_set_back_across_a_restart_leaves_nothing_fresh(rig):
    origin, cache = await rig.pair(response(FRESH, 'ETag: "a"'))
    await cache.get()
    await cache.stop()
    rig.clock.advance(-3600)
    assert not (await (await rig.cache(origin.url, image=cache.image)).get()).hit


@pytest.mark.parametrize("size", [1000, 900_000])
async def test_a_corrupt_object_is_counted_and_the_client_gets_the_right_bytes(rig, size):
    body = random.Random(1).randbytes(size)
    origin, cache = await rig.pair(response(FRESH, body=body))
    await cache.get()
    with cache.image.open("r+b") as image:
        image.seek(image.read().index(body[-20:]))
        image.write(bytes([body[-20] ^ 1]))
    answer = await cache.get()
    assert (answer.whole, answer.body, len(origin.requests)) == (True, body, 2)
    await until(lambda: cache.counters.corrupt_reads == 1)
    await cache.get()
    assert cache.misses() == {"never_seen": 1, "corrupt": 1}


async def test_a_slow_clients_bytes_are_safe_from_eviction_and_cleaning(rig):
    def body_of(target):
        return random.Random(target).randbytes(600_000 if target == "/kept" else 100_000)

    _, cache = await rig.pair(lambda a: response(FRESH, body=body_of(a.target)), capacity=2**21)
    await cache.get("/kept")
    slow = await cache.connect()
    slow.send(request("/kept") * 30)
    await until(lambda: cache.results().get("hit"))
    for number in range(80):
        await cache.get(f"/{number}")
    assert cache.device.stats().erases
    assert {(await slow.response()).body for _ in range(30)} == {body_of("/kept")}


async def test_a_worn_out_device_leaves_the_cache_serving_and_saying_so(rig, caplog):
    _, cache = await rig.pair(
        response(*LASTING, body=b"x" * 100_000), capacity=2**20, nand={"endurance_cycles": 2}
    )
    for number in range(200):
        answer = await cache.get(f"/{number}")
        assert answer.body == b"x" * 100_000
        if answer.cache[-1] == "detail=device-dead":
            break
    assert answer.cache[-1] == "detail=device-dead"
    assert "worn out" in caplog.text


async def test_misses_are_explained(rig):
    _, cache = await rig.pair(
        response(FRESH, body=b"x" * 600_000), capacity=2**20, policy={"min_uses": 2}
    )
    for target in ("/a", "/a", "/b", "/b", "/a"):
        await cache.get(target)
    await cache.server.purge("/a")
    await cache.get("/b")
    assert cache.misses() == {"never_seen": 2, "bypassed": 2, "evicted": 2}


async def test_expiry_and_deferred_work_go_on_without_requests(rig):
    class Busy(Lru):
        slices = 0

        def on_miss(self, *arguments):
            self.work_due, self.told = True, arguments
            return super().on_miss(*arguments)

        def work(self, now_s):
            self.slices += 1
            self.work_due = self.slices < 5

    policy = Busy(PolicySettings(name="lru"))
    origin = await rig.origin(response(FRESH))
    cache = await rig.cache({"url": origin.url, "cost": 1e9}, policy=policy)
    await cache.get("/a?b")
    _, size_bytes, now_s, name, delay_s, useful_s = policy.told
    assert (size_bytes, now_s, name, useful_s) == (4, rig.clock(), "/a?b", 100 + 60)
    assert delay_s > 1000
    rig.clock.advance(useful_s)
    await until(lambda: policy.slices == 5 and cache.counters.expiries == 1)


@pytest.mark.parametrize(
    "choice",
    [{"name": "lru", "retention_s": 50}, {"name": "s3fifo"}, {"name": "dare-auto"}],
    ids=lambda choice: choice["name"],
)
async def test_the_live_cache_hits_exactly_where_a_simulation_does(rig, choice):
    capacity = 2**20
    sizes = {f"/{number}": 4000 + 400 * number for number in range(120)}
    settings = PolicySettings(capacity_bytes=capacity, **choice)
    _, cache = await rig.pair(
        lambda asked: response(*LASTING, body=b"x" * sizes[asked.target]),
        capacity=capacity,
        policy=build_policy(settings),
    )
    policy, device = build_policy(settings), IdealDevice(QUADRATIC, capacity)
    client, chance, live, simulated = await cache.connect(), random.Random(1), [], []
    for target in chance.choices(list(sizes), [1 / rank for rank in range(1, 121)], k=1000):
        rig.clock.advance(chance.expovariate(2))
        key, now_s = url_key(b"http://site.test" + target.encode()), rig.clock()
        live.append((await client.get(target)).hit)
        await until(lambda: not cache.policy.work_due)
        for lost, _ in device.collect(now_s):
            policy.on_removed(lost, now_s)
        simulated.append(device.holds(key, now_s))
        if simulated[-1]:
            policy.on_hit(key, now_s)
        elif not isinstance(decided := policy.on_miss(key, sizes[target], now_s, target), Bypass):
            for victim in decided[1]:
                device.trim(victim)
            device.write(key, sizes[target], decided[0], now_s)
        while policy.work_due:
            policy.work(now_s)
    assert live == simulated
    assert 100 < sum(live) == cache.counters.policy_hits < 1000
    assert cache.device.stats().host_damage == pytest.approx(device.stats().host_damage)


NAMES = [(host, target) for host in ("a.test", "a.test:81", "b.test") for target in ("/x", "/x/y")]


@pytest.mark.parametrize("after_a_walk", [False, True])
@pytest.mark.parametrize(
    ("arguments", "gone"),
    [
        (("/x",), {0, 2, 4}),
        (("/x", "A.test"), {0, 2}),
        (("/x", "a.test:81"), {2}),
        (("/x/", None, True), {1, 3, 5}),
        (("/", "a.test:80", True), {0, 1}),
        (("/y",), set()),
    ],
)
async def test_a_purge_removes_every_variant_of_what_it_names_for_good(
    rig, arguments, gone, after_a_walk
):
    origin, cache = await rig.pair(response(FRESH, "Vary: X-N"))
    if after_a_walk:
        await cache.server.purge("/", prefix=True)
    for host, target in NAMES:
        for number in (1, 2):
            await cache.get(target, f"X-N: {number}", host=host)
    assert await cache.server.purge(*arguments) == cache.counters.purged == 2 * len(gone)
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    hits = [(await cache.get(target, "X-N: 2", host=host)).hit for host, target in NAMES]
    assert hits == [position not in gone for position in range(len(NAMES))]


async def test_a_long_purge_takes_effect_at_once_and_lets_requests_by(rig, monkeypatch):
    monkeypatch.setattr("proxy.fetching.purge._SLICE_S", 0)
    origin, cache = await rig.pair(response(FRESH))
    client = await cache.connect()
    for target in ["/kept", *(f"/old/{number}" for number in range(300))]:
        await client.get(target)
    origin.script = response(FRESH, body=b"new")
    purge = asyncio.create_task(cache.server.purge("/old/", prefix=True))
    assert (await client.get("/kept")).hit
    assert [(await client.get(f"/old/{number}")).body for number in range(8)] == [b"new"] * 8
    assert not purge.done()
    assert await purge == 300


@pytest.mark.parametrize("options", [{}, {"prefix": True}, {"host": "site.test:80"}])
async def test_a_purge_also_removes_the_copy_asked_for_with_unescaped_bytes(rig, options):
    _, cache = await rig.pair(response(FRESH))
    targets = ["/caf%C3%A9%2F", "/caf\xc3\xa9%2F", "/caf\xc3\xa9/"]
    for target in targets:
        await cache.get(target)
    assert await cache.server.purge(targets[0], **options) == 2
    assert [(await cache.get(target)).hit for target in targets] == [False, False, True]


@pytest.mark.parametrize("arguments", [("x",), ("/x", "a b")])
async def test_a_purge_of_something_that_is_no_url_is_refused(rig, arguments):
    _, cache = await rig.pair(response())
    with pytest.raises(InputError, match="is not a"):
        await cache.server.purge(*arguments)
