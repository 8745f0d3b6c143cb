"""Origins that ignore Range, or get it wrong."""

import re

import pytest

from tests.proxy.fetching.slices.support import SLICE, File, pair, slices_asked, span
from tests.proxy.rig import CLOSE, FRESH, chunk, head, response, until


async def test_an_origin_that_ignores_range_is_read_once_for_range_after_range(rig):
    origin, cache = await pair(rig, file := File(honours_ranges=False))
    client = await cache.connect()
    for first in [*range(3 * SLICE, file.size, 3000), 0, SLICE]:
        answer = await client.get("/", span(first, first + 3000))
        assert (answer.status, answer.body) == (206, file.body[first : first + 3000])
    assert (await cache.get()).hit
    assert len(origin.requests) == 1


async def test_it_costs_one_fetch_a_request_when_nothing_is_stored(rig, monkeypatch):
    monkeypatch.setattr("proxy.fetching.slices.buffers._MOST_IDLE_BYTES", 0)
    origin, cache = await pair(rig, file := File(honours_ranges=False), policy={"min_uses": 99})
    for lines in ([span(SLICE)], [], [span(SLICE)]):
        assert (await cache.get("/", *lines)).body == file.body[SLICE if lines else 0 :]
    assert len(origin.requests) == 3


def rewritten(extent):
    return lambda answer: re.sub(rb"Content-Range: [^\r]*\r\n", extent, answer)


FALSE = {
    "missing": rewritten(b""),
    "garbled": rewritten(b"Content-Range: bytes a-b/c\r\n"),
    "no-size": lambda answer: re.sub(rb"(bytes \d+-\d+/)\d+", rb"\1*", answer),
    "elsewhere": rewritten(b"Content-Range: bytes 1-4096/82043\r\n"),
    "other-length": lambda answer: re.sub(rb"(bytes \d+-)\d+", rb"\g<1>82042", answer),
    "past-the-end": lambda answer: re.sub(rb"(bytes \d+-\d+/)\d+", rb"\g<1>9", answer),
}


@pytest.mark.parametrize("fault", FALSE)
@pytest.mark.parametrize("from_slice", [2, 5])
async def test_a_part_that_is_misdescribed_is_replaced_by_the_whole(rig, fault, from_slice):
    def tamper(first, answer):
        return FALSE[fault](answer) if from_slice * SLICE <= first < 20 * SLICE else answer

    origin, cache = await pair(rig, file := File(tamper=tamper))
    for _ in range(2):
        answer = await cache.get("/", span(2 * SLICE + 1))
        assert (answer.status, answer.body) == (206, file.body[2 * SLICE + 1 :])
    assert answer.hit
    assert len(origin.requests) <= from_slice + 2


async def test_an_origin_that_sends_less_than_a_slice_is_asked_for_the_rest(rig):
    _, cache = await pair(rig, file := File(6 * SLICE, most_bytes=1500))
    assert [(a.body, a.hit) for a in [await cache.get("/", span(0)) for _ in range(2)]] == [
        (file.body, False),
        (file.body, True),
    ]


async def test_an_origin_that_sends_a_byte_at_a_time_is_given_up(rig):
    origin, cache = await pair(rig, File(most_bytes=1))
    answer = await cache.get("/", span(0))
    assert answer.status == 502 or not answer.whole
    assert len(origin.requests) < 50


async def test_a_slice_that_is_cut_short_is_resumed(rig):
    def tamper(first, answer):
        return [answer[:-100], CLOSE] if first == 3 * SLICE else answer

    _, cache = await pair(rig, file := File(tamper=tamper))
    assert (await cache.get("/", span(0))).body == file.body
    assert (await cache.get()).hit


async def test_a_chunked_part_with_too_many_bytes_is_not_stored(rig):
    def tamper(first, answer):
        extent = f"Content-Range: bytes {first}-{first + SLICE - 1}/{file.size}"
        lines = (FRESH, file.validator, extent, "Transfer-Encoding: chunked")
        return head(*lines, status="206 Part") + chunk(file.body) + chunk(b"")

    _, cache = await pair(rig, file := File(tamper=tamper))
    assert (await cache.get("/", span(SLICE, 2 * SLICE))).status == 502
    assert cache.device.stats().objects == 0


@pytest.mark.parametrize("status", ["403 Forbidden", "503 Busy"])
async def test_a_refusal_of_a_slice_reaches_the_client_and_costs_no_other_slice(rig, status):
    origin, cache = await pair(rig, file := File())
    await cache.get("/", span(0, 2 * SLICE))
    origin.script = response(status=status)
    assert (await cache.get("/", span(5 * SLICE))).status == int(status[:3])
    assert not (await cache.get()).whole
    kept = await cache.get("/", span(0, 2 * SLICE))
    assert (kept.hit, kept.body) == (True, file.body[: 2 * SLICE])


async def test_a_slice_that_comes_marked_private_is_sent_and_not_stored(rig):
    origin, cache = await pair(rig, file := File())
    await cache.get("/", span(0, 1))
    file.lines = ["Cache-Control: private"]
    assert (await cache.get()).body == file.body
    assert cache.device.stats().bytes_written == SLICE
    assert len(origin.requests) <= 6


async def test_an_origin_that_ignored_one_range_is_asked_for_the_next(rig, monkeypatch):
    """A cache upstream may answer a range with the whole while it has no copy."""
    monkeypatch.setattr("proxy.fetching.slices.download._AWAITS_NEXT_RANGE_S", 0)
    origin, cache = await pair(rig, file := File(honours_ranges=False))
    await cache.get("/", span(0, 9))
    await until(lambda: not cache.server._slicer.tasks)
    file.honours_ranges = True
    assert (await cache.get("/", span(18 * SLICE))).body == file.body[18 * SLICE :]
    assert slices_asked(origin) == [0, 18, 19, 20]


@pytest.mark.parametrize("honours_ranges", [True, False])
async def test_an_origin_that_states_no_length_is_cached_all_the_same(rig, honours_ranges):
    def chunked(asked):
        lines, _, body = file(asked).partition(b"\r\n\r\n")
        lines = re.sub(rb"Content-Length: \d+", b"Transfer-Encoding: chunked", lines)
        return lines + b"\r\n\r\n" + chunk(body[:100]) + chunk(body[100:]) + chunk(b"")

    file = File(honours_ranges=honours_ranges)
    _, cache = await pair(rig, chunked)
    first = await cache.get("/", span(SLICE))
    assert first.body == file.body[SLICE if first.status == 206 else 0 :]
    assert (await cache.get()).body == file.body
    again = await cache.get("/", span(7, 3 * SLICE))
    assert (again.hit, again.body, file.sent_bytes) == (True, file.body[7 : 3 * SLICE], file.size)
