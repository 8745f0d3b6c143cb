"""Only what is asked for and lacking is fetched, and it is fetched once."""

import asyncio

import pytest

from tests.proxy.fetching.slices.support import SLICE, File, pair, parts_of, slices_asked, span
from tests.proxy.rig import FRESH, until


async def test_a_range_fetches_only_the_slices_that_it_lacks(rig):
    origin, cache = await pair(rig, file := File())
    first = await cache.get("/", span(5 * SLICE + 7, 7 * SLICE))
    assert (first.status, first.body) == (206, file.body[5 * SLICE + 7 : 7 * SLICE])
    assert first["Content-Range"] == f"bytes {5 * SLICE + 7}-{7 * SLICE - 1}/{file.size}"
    assert first.cache[:2] == ["fwd=uri-miss", "stored"]
    assert (await cache.get("/", span(5 * SLICE, 6 * SLICE + 1))).hit
    wider = await cache.get("/", span(4 * SLICE, 8 * SLICE))
    assert (wider.body, wider.cache[0]) == (file.body[4 * SLICE : 8 * SLICE], "fwd=partial")
    assert slices_asked(origin) == [5, 6, 4, 7]
    assert cache.results() == {"miss": 1, "hit": 1, "partial": 1}
    assert (cache.counters.policy_hits, cache.counters.policy_misses) == (4, 4)
    sent = {r.value: t.body_bytes for r, t in cache.counters.results.items() if t.body_bytes}
    assert sent == {"hit": 3 * SLICE + 1, "miss": 4 * SLICE - 7}


async def test_a_whole_get_is_one_fetch_and_then_a_hit_and_so_is_any_range(rig):
    origin, cache = await pair(rig, file := File())
    assert (await cache.get()).body == file.body
    again = await cache.get()
    assert (again.hit, again.status, again.body) == (True, 200, file.body)
    assert (await cache.get("/", "Range: bytes=-200")).body == file.body[-200:]
    assert (await cache.get(method="HEAD"))["Content-Length"] == str(file.size)
    assert (await cache.get("/", 'If-None-Match: "1"')).status == 304
    assert (await cache.get("/", span(file.size))).status == 416
    assert (await cache.get("/", span(9), 'If-Range: "0"')).body == file.body
    assert slices_asked(origin) == [None]


async def test_a_whole_get_is_put_together_from_stored_and_fetched_slices(rig):
    _, cache = await pair(rig, file := File())
    await cache.get("/", span(3 * SLICE, 9 * SLICE))
    whole = await cache.get()
    assert (whole.status, whole.body, whole["Content-Range"]) == (200, file.body, None)
    assert file.sent_bytes == file.size


async def test_a_suffix_several_ranges_and_one_past_the_end_are_right_on_a_miss(rig):
    _, cache = await pair(rig, file := File())
    assert (await cache.get("/a", "Range: bytes=-5000")).body == file.body[-5000:]
    several = await cache.get("/b", "Range: bytes=50000-50009,10-4200,-3")
    assert parts_of(several) == [
        (f"50000-50009/{file.size}", file.body[50000:50010]),
        (f"10-4200/{file.size}", file.body[10:4201]),
        (f"{file.size - 3}-{file.size - 1}/{file.size}", file.body[-3:]),
    ]
    for first in (file.size, 99 * SLICE):
        beyond = await cache.get(f"/{first}", span(first))
        assert (beyond.status, beyond["Content-Range"]) == (416, f"bytes */{file.size}")


@pytest.mark.parametrize("size", [100, 5 * SLICE, 40 * SLICE])
@pytest.mark.parametrize("policy", [{}, {"min_uses": 100}], ids=["stored", "declined"])
async def test_twenty_players_at_once_cost_one_copy(rig, size, policy):
    file, opened = File(size), asyncio.Event()
    _, cache = await pair(rig, lambda asked: [opened, file(asked)], policy=policy)
    players = [await cache.begin("/", span(0)) for _ in range(20)]
    opened.set()
    answers = await asyncio.gather(*(player.response() for player in players))
    assert {(each.status, each.body) for each in answers} == {(206, file.body)}
    assert file.sent_bytes == size
    assert cache.counters.policy_hits + cache.counters.policy_misses == 20 * -(-size // SLICE)


async def test_an_object_may_be_larger_than_the_capacity(rig):
    file = File(3 * 2**20)
    _, cache = await rig.pair(file, slice_size="64KiB", capacity=2**20)
    assert (await cache.get()).body == file.body
    assert (await cache.get("/", "Range: bytes=-100000")).hit
    assert (await cache.get("/", span(0))).body == file.body


async def test_a_stalled_viewer_is_read_ahead_for_a_little_and_that_is_not_written(rig):
    file = File(2**26)
    origin, cache = await rig.pair(file, slice_size="256KiB", capacity=2**27)
    viewer = await cache.begin("/", span(0))
    await viewer.head()
    await viewer.reader.readexactly(2**20)
    await cache.begin("/", method="HEAD")
    viewer.leave()
    await until(lambda: cache.results().get("miss") and not cache.server._slicer.tasks)
    reached = cache.counters.policy_misses
    assert reached < len(origin.requests) <= reached + 4 < 128
    assert cache.device.stats().bytes_written == reached * 256 * 1024


async def test_with_no_memory_to_spare_the_bytes_stream_through(rig):
    file = File(2**21)
    _, cache = await rig.pair(file, slice_size="512KiB", limits={"fetch_memory": 1000})
    answer = await cache.get("/", span(5))
    assert (answer.body, answer.cache[1]) == (file.body[5:], "detail=fetch-memory")
    assert cache.device.stats().objects == 0


async def test_a_stated_object_size_keeps_larger_objects_out(rig):
    _, cache = await pair(rig, file := File(), limits={"object_size": 10 * SLICE})
    for lines, body in (
        ([], file.body),
        ([span(7, 99)], file.body[7:99]),
        ([span(7)], file.body[7:]),
    ):
        answer = await cache.get("/", *lines)
        assert (answer.body, answer.cache[1]) == (body, "detail=too-large")
    assert cache.device.stats().objects == 0


async def test_a_slice_size_of_zero_sends_ranges_upstream_as_they_are(rig):
    origin, cache = await rig.pair(file := File(), slice_size=0)
    assert (await cache.get("/", span(7, 99))).body == file.body[7:99]
    assert origin.requests[0]["Range"] == "bytes=7-98"


@pytest.mark.parametrize("size", [100, 20 * SLICE])
async def test_a_private_response_has_the_range_that_was_asked_for(rig, size):
    origin, cache = await pair(rig, file := File(size, lines=["Cache-Control: private"]))
    within = await cache.get("/a", span(7, 99))
    assert (within.status, within.body, len(origin.requests)) == (206, file.body[7:99], 1)
    for _ in range(3):
        assert (await cache.get("/b", span(7))).body == file.body[7:]
    assert len(origin.requests) <= 5
    assert cache.device.stats().objects == 0


async def test_without_a_strong_validator_the_object_is_stored_whole(rig):
    class Weak(File):
        validator = 'ETag: W/"1"'

    origin, cache = await pair(rig, file := Weak())
    assert (await cache.get("/", span(SLICE, SLICE + 9))).body == file.body[SLICE : SLICE + 9]
    await until(lambda: not cache.counters.pending_fetches)
    assert (await cache.get()).hit
    assert (slices_asked(origin), cache.device.stats().objects) == ([1, None], 1)


async def test_only_if_cached_takes_only_slices_that_are_stored(rig):
    origin, cache = await pair(rig, File())
    await cache.get("/", span(0, 10))
    only = "Cache-Control: only-if-cached"
    assert [(await cache.get("/", only, s)).status for s in (span(5, 9), span(5))] == [206, 504]
    assert len(origin.requests) == 1


async def test_variants_have_slices_of_their_own(rig):
    files = {name: File(version=n, lines=[FRESH, "Vary: X"]) for n, name in enumerate("ab")}
    _, cache = await pair(rig, lambda asked: files[asked["X"]](asked))
    for is_hit in (False, True):
        for name, file in files.items():
            answer = await cache.get("/", f"X: {name}", span(0))
            assert (answer.body, answer.hit) == (file.body, is_hit)


async def test_with_no_memory_to_spare_many_small_ranges_are_all_sent(rig):
    _, cache = await pair(rig, file := File(40 * SLICE), limits={"fetch_memory": 1000})
    starts = range(0, 30 * SLICE, SLICE)
    answer = await cache.get("/", "Range: bytes=" + ",".join(f"{n}-{n + 9}" for n in starts))
    assert [body for _, body in parts_of(answer)] == [file.body[n : n + 10] for n in starts]
