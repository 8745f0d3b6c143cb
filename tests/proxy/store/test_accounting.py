"""What the store keeps and turns away, as Cache-Status and the counters tell it."""

import logging

from policies.classic.lru import Lru
from policies.settings import PolicySettings
from proxy.store.content import url_key
from tests.proxy.rig import CLOSE, FRESH, head, response

LARGER_THAN_THE_DEVICE = response(FRESH, body=b"x" * 1_500_000)


def targets_whose_keys_end_alike(bits):
    seen, number = {}, 0
    while (ending := url_key(b"http://site.test/%d" % number) % 2**bits) not in seen:
        seen[ending] = number
        number += 1
    return f"/{seen[ending]}", f"/{number}"


async def test_a_new_vary_removes_the_variants_of_the_old_one(rig):
    origin, cache = await rig.pair(response(FRESH, "Vary: X-L", body=b"old"))
    for language in ("de", "en"):
        await cache.get("/", f"X-L: {language}")
    origin.script = response(FRESH, "Vary: Cookie", body=b"new")
    await cache.get("/", "X-L: fr")
    answers = [await cache.get("/", f"X-L: {language}") for language in ("de", "en", "fr")]
    assert [(answer.hit, answer.body) for answer in answers] == [(True, b"new")] * 3


async def test_a_policy_is_held_to_the_size_of_the_device(rig):
    _, cache = await rig.pair(
        LARGER_THAN_THE_DEVICE, capacity=2**20, policy={"capacity_bytes": 2**30}
    )
    assert "detail=too-large" in (await cache.get()).cache
    assert (cache.counters.bypasses, cache.counters.refused_writes) == (1, 0)


async def test_a_write_that_the_device_refuses_is_reported_and_counted(rig):
    class Overreaching(Lru):
        def resize(self, capacity_bytes, now_s):
            return []

    # The head of a short response is sent after its write, so it can say what became of that.
    _, cache = await rig.pair(
        response(FRESH, body=b"x" * 40_000),
        capacity=2**14,
        policy=Overreaching(PolicySettings(name="lru")),
    )
    answer = await cache.get()
    assert (answer.body, answer.cache[-1]) == (b"x" * 40_000, "detail=write-refused")
    assert (cache.counters.refused_writes, cache.device.stats().objects) == (1, 0)


async def test_a_policy_that_raises_is_logged_and_leaves_no_client_waiting(rig, caplog):
    class Faulty(Lru):
        def on_miss(self, *arguments):
            raise RuntimeError("a fault in the policy")

    _, cache = await rig.pair(response(FRESH), policy=Faulty(PolicySettings(name="lru")))
    await cache.get()
    (record,) = [each for each in caplog.records if each.levelno >= logging.ERROR]
    assert str(record.exc_info[1]) == "a fault in the policy"
    caplog.clear()


async def test_every_purged_name_is_remembered_as_purged(rig):
    _, cache = await rig.pair(response(FRESH))
    client = await cache.connect()
    for _ in range(2):
        for number in range(40):
            await client.get(f"/{number}")
        await cache.server.purge("/", prefix=True)
    assert cache.misses() == {"never_seen": 40, "purged": 40}


async def test_a_new_name_does_not_take_the_miss_cause_of_one_with_a_like_key(rig):
    purged, new = targets_whose_keys_end_alike(bits=24)
    _, cache = await rig.pair(response(FRESH))
    await cache.get(purged)
    await cache.server.purge(purged)
    await cache.get(new)
    assert cache.misses() == {"never_seen": 2}


async def test_a_body_cut_short_gives_back_the_room_that_was_made_for_it(rig):
    size = 400_000
    cut_short = [head(FRESH, f"Content-Length: {size}") + b"x", CLOSE]
    _, cache = await rig.pair(
        lambda asked: cut_short if asked.target == "/cut" else response(FRESH, body=b"x" * size),
        capacity=2**20,
    )
    for target in ("/kept", "/cut", "/next"):
        await cache.get(target)
    assert (await cache.get("/kept")).hit


async def test_a_purged_body_that_was_lately_read_does_not_come_back(rig):
    origin, cache = await rig.pair(response(FRESH, body=b"o" * 50_000))
    assert [(await cache.get()).hit for _ in range(2)] == [False, True]
    await cache.server.purge("/")
    origin.script = response(FRESH, body=b"n" * 50_000)
    await cache.get()
    answer = await cache.get()
    assert (answer.hit, answer.body) == (True, b"n" * 50_000)
