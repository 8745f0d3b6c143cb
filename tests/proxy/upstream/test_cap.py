"""The cap on connections to an upstream, its queue, and how long a connection is kept."""

import asyncio
import errno
import random

import pytest

from proxy.telemetry.counters import Counters
from proxy.upstream.slots import QueueError, Slots
from tests.proxy.rig import CLOSE, FRESH, response, until


async def test_requests_past_the_cap_wait_in_order_and_those_past_the_queue_get_503(rig):
    gate = asyncio.Event()
    limits = {"upstream_connections": 2, "upstream_queue": 3}
    origin, cache = await rig.pair([gate, response()], limits=limits)
    clients = [await cache.begin(f"/{n}") for n in range(5)]
    refusal = await cache.get("/5")
    assert (refusal.status, refusal.cache[-1]) == (503, "detail=upstream-queue")
    assert (cache.counters.queued_requests, cache.counters.turned_away) == (3, 1)
    gate.set()
    assert [(await client.response()).status for client in clients] == [200] * 5
    assert origin.connections == 2
    assert not any(cache.counters.origin_errors.values())


async def test_a_wait_in_the_queue_is_bounded_and_a_stale_copy_stands_in(rig):
    settings = {"limits": {"upstream_connections": 1}, "timeouts": {"upstream_queue": "50ms"}}
    origin, cache = await rig.pair(response(FRESH), **settings)
    await cache.get("/stored")
    rig.clock.advance(110)
    origin.script = [asyncio.Event()]
    await cache.begin("/slow")
    assert [(await cache.get(target)).status for target in ("/new", "/stored")] == [503, 200]


async def test_an_upstream_that_is_full_overflows_to_the_next(rig):
    first, second = await rig.origin([asyncio.Event()]), await rig.origin(response())
    capped = {"url": first.url, "max_connections": 1}
    cache = await rig.cache(capped, second.url, limits={"upstream_queue": 0})
    await cache.begin("/slow")
    assert (await cache.get(method="POST", body=b"x")).status == 200
    assert (first.connections, second.requests[0].body) == (1, b"x")


async def test_every_kind_of_ending_frees_its_connection(rig):
    endings = [[CLOSE], b"junk\r\n\r\n", [response()[:-1], CLOSE], response("Connection: close")]
    origin, cache = await rig.pair(None, limits={"upstream_connections": 1})
    for ending in endings:
        for origin.script in (ending, response()):
            answer = await cache.get()
        assert answer.status == 200
    await origin.stop()
    assert [(await cache.get()).status for _ in range(3)] == [502] * 3


async def test_a_connection_is_not_kept_past_its_greatest_age(rig):
    origin, cache = await rig.pair(response(), timeouts={"upstream_max_age": "50ms"})
    await cache.get()
    await until(lambda: not origin.tasks)
    while origin.connections < 4:
        assert (await cache.get()).status == 200


async def test_running_out_of_files_is_not_blamed_on_the_origin(rig, monkeypatch):
    async def no_files(*_, **__):
        raise OSError(errno.EMFILE, "Too many open files")

    _, cache = await rig.pair(response())
    monkeypatch.setattr("aiohappyeyeballs.start_connection", no_files)
    answer = await cache.get()
    assert (answer.status, answer.cache[-1]) == (503, "detail=out-of-files")
    assert not any(cache.counters.origin_errors.values())


@pytest.mark.parametrize("seed", range(5))
async def test_slots_are_neither_lost_nor_exceeded_whoever_is_cancelled(seed):
    chance, counters, holding, served = random.Random(seed), Counters(), set(), []
    slots, most_held = Slots(counters), []
    slots.resize(3)

    async def use(number):
        waits = slots.taken == 3
        try:
            await slots.take(8, 60)
        except QueueError:
            return
        try:
            holding.add(number)
            served.extend([number] * waits)
            most_held.append(len(holding))
            for _ in range(chance.randrange(9)):
                await asyncio.sleep(0)
        finally:
            holding.remove(number)
            slots.give_back()

    tasks = []
    for number in range(300):
        tasks.append(asyncio.create_task(use(number)))
        await asyncio.sleep(0)
        if chance.random() < 0.3:
            chance.choice(tasks[-12:]).cancel()
    await asyncio.wait(tasks)
    assert (len(served) > 50, max(most_held)) == (True, 3)
    assert served == sorted(served)
    assert (slots.taken, counters.queued_requests) == (0, 0)
