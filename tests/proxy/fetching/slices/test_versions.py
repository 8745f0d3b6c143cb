"""Slices of two versions never meet, and what is done to the object is done to them all."""

import asyncio
import random
import shutil

import pytest

from policies.classic.lru import Lru
from policies.settings import PolicySettings
from policies.tiers import TieredPolicy
from proxy.fetching.purge_order import PurgeOrder, Selector
from proxy.http.dates import format_date
from tests.proxy.fetching.slices.support import SLICE, File, pair, slices_asked, span
from tests.proxy.rig import CLOSE, FRESH, until
from tests.proxy.store.support import tiers

PURGES = [
    PurgeOrder(Selector.URL, ("/film",)),
    PurgeOrder(Selector.PREFIX, ("/f",)),
    PurgeOrder(Selector.TAG, ("films",)),
]


async def test_a_change_between_slices_breaks_the_response_off_and_drops_the_old(rig):
    _, cache = await pair(rig, file := File())
    await cache.get("/", span(0, 3 * SLICE))
    file.version = 2
    broken = await cache.get()
    assert (broken.whole, cache.device.stats().objects) == (False, 0)
    assert (await cache.get()).body == file.body


async def test_a_change_that_is_found_before_the_head_is_sent_costs_the_client_nothing(rig):
    _, cache = await pair(rig, file := File())
    await cache.get("/", span(0, 3 * SLICE))
    file.version = 2
    answer = await cache.get("/", span(9 * SLICE))
    assert (answer["ETag"], answer.body) == ('"2"', file.body[9 * SLICE :])
    assert (await cache.get("/", span(0, SLICE))).body == file.body[:SLICE]


async def test_a_date_is_a_strong_validator_once_it_is_older_than_the_response(rig):
    class Dated(File):
        @property
        def validator(self):
            return f"Last-Modified: {format_date(int(rig.clock()) - 3 + self.version).decode()}"

    origin, cache = await pair(rig, file := Dated())
    await cache.get("/", span(0, 2 * SLICE))
    file.version = 2
    assert not (await cache.get()).whole
    await until(lambda: not cache.server._slicer.tasks)
    file.version = 3
    assert (await cache.get("/", span(0, 9))).body == file.body[:9]
    assert slices_asked(origin)[:2] + slices_asked(origin)[-2:] == [0, 1, 0, None]


async def test_an_origin_whose_validator_never_repeats_is_soon_served_unsliced(rig):
    file = File()

    def replicas(asked):
        return file(asked).replace(b'ETag: "1"', b'ETag: "%d"' % len(origin.requests))

    origin, cache = await pair(rig, replicas)
    answers = [await cache.get("/", span(0)) for _ in range(5)]
    assert [each.body for each in answers[3:]] == [file.body] * 2


async def test_one_304_refreshes_every_slice_and_rewrites_none(rig):
    origin, cache = await pair(rig, file := File())
    await cache.get()
    rig.clock.advance(150)
    validated = await cache.get("/", span(SLICE, 2 * SLICE))
    assert (validated.body, validated.cache[1]) == (file.body[SLICE : 2 * SLICE], "fwd-status=304")
    assert (await cache.get()).hit
    assert (len(origin.requests), cache.device.stats().bytes_written) == (2, file.size)
    await cache.stop()
    assert (await (await rig.cache(origin.url, image=cache.image)).get()).hit


async def test_a_large_object_may_be_replaced_by_a_small_one_and_back(rig):
    _, cache = await pair(rig, file := File())
    for file.version, file.size in enumerate([20 * SLICE, 50, 30 * SLICE, 9 * SLICE]):
        rig.clock.advance(150)
        answers = [await cache.get() for _ in range(2)]
        assert [(each.body, each.hit) for each in answers] == [
            (file.body, False),
            (file.body, True),
        ]
        assert cache.device.stats().stored_bytes == file.size


@pytest.mark.parametrize("order", PURGES, ids=lambda order: order.selector.value)
async def test_a_purge_covers_every_slice_and_a_crash_brings_none_back(rig, order):
    origin, before = await pair(rig, file := File(lines=[FRESH, "Surrogate-Key: films"]))
    await before.get("/film")
    await before.get("/other", span(0))
    await before.stop()
    cache = await rig.cache(origin.url, image=before.image, slice_size=SLICE)
    assert (await cache.get("/film")).hit
    covered = 2 if order.selector is Selector.TAG else 1
    assert (await cache.server.carry_out(order)).responses == covered
    assert cache.device.stats().stored_bytes == (2 - covered) * file.size
    crashed = shutil.copy(cache.image, rig.directory / "crashed.flash")
    # The operator purges because the bytes changed although the tag did not.
    file.body_of = lambda _: bytes(file.size)
    for each in (cache, await rig.cache(origin.url, image=crashed, slice_size=SLICE)):
        assert (await each.get("/film", span(0))).body == bytes(file.size)


async def test_slices_that_outlive_their_manifest_are_never_served(rig):
    origin, before = await pair(rig, file := File())
    await before.get()
    (record,) = [held.key for held in before.device.contents() if not held.size_bytes]
    before.device.trim(record)
    await before.stop()
    file.body_of = lambda _: bytes(file.size)
    cache = await rig.cache(origin.url, image=before.image, slice_size=SLICE)
    assert [(await cache.get("/", span(0))).body for _ in range(2)] == [bytes(file.size)] * 2
    assert cache.device.stats().stored_bytes == file.size


async def test_a_purge_during_a_download_lets_it_finish_and_stores_no_more(rig):
    file, resumed = File(), asyncio.Event()
    _, cache = await pair(rig, lambda a: [file(a)[:-9000], resumed, file(a)[-9000:]])
    client = await cache.begin("/film")
    message = await client.head()
    await cache.server.carry_out(PURGES[0])
    resumed.set()
    assert (await client.body(message)).body == file.body
    assert cache.device.stats().objects == 0


async def test_a_soft_purge_costs_one_304(rig):
    origin, cache = await pair(rig, file := File())
    await cache.get("/film")
    await cache.server.carry_out(PurgeOrder(Selector.URL, ("/film",), soft=True))
    answer = await cache.get("/film")
    assert (answer.body, answer.cache[1], len(origin.requests)) == (file.body, "fwd-status=304", 2)


async def test_slices_that_move_from_memory_to_flash_survive_a_restart(rig):
    flash = Lru(PolicySettings(name="lru", capacity_bytes=2**21))
    origin, cache = await pair(rig, File(), policy=TieredPolicy(flash, 2**20))
    assert await tiers(cache, 6, "/", span(0, SLICE)) == ["memory"] * 3 + ["flash"] * 3
    await cache.get("/", span(SLICE, 2 * SLICE))
    await cache.stop()
    cache = await rig.cache(origin.url, image=cache.image)
    assert [(await cache.get("/", span(n, n + 1))).hit for n in (0, SLICE)] == [True, False]


@pytest.mark.parametrize("seed", range(6))
async def test_no_mixture_of_ranges_evictions_and_changes_gives_a_mixed_body(rig, seed):
    rng = random.Random(seed)
    files = {
        f"/{n}": File(rng.randrange(9 * SLICE, 30 * SLICE), version=1000 * n) for n in range(4)
    }
    files["/3"].honours_ranges = False

    def origin(asked):
        file = files[asked.target]
        file.version += rng.random() < 0.02
        answer = file(asked)
        return [answer[: rng.randrange(len(answer))], CLOSE] if rng.random() < 0.03 else answer

    flash = Lru(PolicySettings(name="lru", capacity_bytes=40 * SLICE, retention_s=200))
    policy = TieredPolicy(flash, seed % 2 * 30 * SLICE)
    limits = {"fetch_memory": (3 if seed % 3 else 300) * SLICE}
    _, cache = await pair(rig, origin, policy=policy, limits=limits)
    outcomes = []

    async def viewer():
        for _ in range(25):
            target, file = rng.choice(list(files.items()))
            first, stop = sorted(rng.sample(range(file.size + 1), 2))
            if is_whole := rng.random() < 0.2:
                first, stop = 0, file.size
            client = await cache.begin(target, *[] if is_whole else [span(first, stop)])
            message = await client.head()
            body = await client.reader.read(stop - first) if rng.random() < 0.2 else None
            while body is not None and rng.random() < 0.5 and len(body) < stop - first - SLICE:
                body += await client.reader.read(SLICE)
            body = (await client.body(message)).body if body is None else body
            client.leave()
            if message.status != 502:
                expected = file.body_of(int(message["ETag"].strip('"')))[first:stop]
                assert body == expected[: len(body)]
                outcomes.append(len(body) == stop - first)
            rig.clock.advance(rng.choice([0, 0, 0, 30]))
            if rng.random() < 0.03:
                await cache.server.carry_out(PurgeOrder(Selector.URL, (target,)))

    await asyncio.gather(*(viewer() for _ in range(6)))
    assert sum(outcomes) > 75
    await until(lambda: not cache.counters.open_connections)
    await cache.server.drain()
    assert cache.server._fetcher.parts.memory.free_bytes == limits["fetch_memory"]
    assert not cache.server._store._residency.permits
