"""What each answer from the origin does to the stale copy that it was asked about."""

import asyncio

import pytest

from tests.proxy.rig import CLOSE, FRESH, chunk, head, not_modified, response, until

COVERS_ERRORS = "Cache-Control: max-age=100, stale-if-error=50"
ANY_STORED_COPY = "Cache-Control: max-stale, only-if-cached"
BUSY = response(body=b"busy", status="503 Service Unavailable")


async def stale_pair(rig, *lines, **settings):
    origin, cache = await rig.pair(response(*lines, 'ETag: "a"', body=b"old"), **settings)
    await cache.get()
    rig.clock.advance(101)
    return origin, cache


@pytest.mark.parametrize("status", ["200 OK", "404 Not Found"])
async def test_stale_if_error_does_not_hide_an_answer_that_is_no_failure(rig, status):
    origin, cache = await stale_pair(rig, COVERS_ERRORS)
    origin.script = response(FRESH, body=b"new", status=status)
    assert (await cache.get()).body == b"new"


async def test_past_stale_if_error_the_client_gets_the_origins_own_error(rig):
    origin, cache = await stale_pair(rig, COVERS_ERRORS)
    origin.script = BUSY
    assert (await cache.get()).body == b"old"
    rig.clock.advance(50)
    answer = await cache.get()
    assert (answer.status, answer.body) == (503, b"busy")


async def test_a_stale_copy_outlasts_an_error_and_can_still_be_validated(rig):
    origin, cache = await stale_pair(rig, FRESH)
    origin.script = BUSY
    assert (await cache.get()).status == 503
    origin.script = not_modified()
    answer = await cache.get()
    assert (answer.status, answer.body) == (200, b"old")


async def test_the_connection_of_an_error_that_nobody_will_read_is_closed(rig):
    origin, cache = await stale_pair(rig, COVERS_ERRORS)
    closed = asyncio.Event()

    async def fail_without_end(asked, reader, writer):
        writer.write(head("Content-Length: 1000", status="503 Service Unavailable"))
        try:
            await reader.read()
        finally:
            closed.set()

    origin.script = fail_without_end
    assert (await cache.get()).body == b"old"
    await until(closed.is_set)


@pytest.mark.parametrize(
    "successor",
    [
        pytest.param(response("Cache-Control: private"), id="private"),
        pytest.param(not_modified("Cache-Control: no-store"), id="304-no-store"),
        pytest.param(not_modified("Vary: Cookie"), id="304-with-another-vary"),
        pytest.param(response(FRESH, body=b"x" * 2000), id="too-large"),
    ],
)
async def test_a_stale_copy_goes_even_if_its_successor_cannot_be_stored(rig, successor):
    origin, cache = await stale_pair(rig, FRESH, limits={"object_size": 1000})
    assert (await cache.get("/", ANY_STORED_COPY)).body == b"old"
    origin.script = successor
    await cache.get()
    assert (await cache.get("/", ANY_STORED_COPY)).status == 504


LONG = b"x" * 2000
PART = response(FRESH, "Content-Range: bytes 0-3/9", status="206 Partial Content")
UNSTORED_SUCCESSORS = [
    pytest.param(response(FRESH, body=LONG), id="too-large"),
    pytest.param(head(FRESH, "Transfer-Encoding: chunked") + chunk(LONG) + chunk(b""), id="grows"),
    pytest.param(response("Cache-Control: no-store"), id="no-store"),
]


@pytest.mark.parametrize("successor", UNSTORED_SUCCESSORS)
@pytest.mark.parametrize("is_cut", [False, True])
async def test_an_unstored_successor_removes_the_copy_only_if_it_ends(rig, successor, is_cut):
    origin, cache = await stale_pair(rig, COVERS_ERRORS, limits={"object_size": 1000})
    gate = asyncio.Event()
    origin.script = [successor[:-2], gate, CLOSE if is_cut else successor[-2:]]
    client = await cache.begin()
    answer = await client.head()
    gate.set()
    assert (await client.body(answer)).whole != is_cut
    origin.script = BUSY
    assert (await cache.get()).body == (b"old" if is_cut else b"busy")


@pytest.mark.parametrize("successor", UNSTORED_SUCCESSORS)
async def test_a_background_refresh_that_leaves_its_body_unread_removes_the_copy(rig, successor):
    lines = "Cache-Control: max-age=100, stale-while-revalidate=50"
    origin, cache = await stale_pair(rig, lines, limits={"object_size": 1000})
    origin.script = [successor[:-2], asyncio.Event()]
    await cache.get()
    await until(lambda: len(origin.requests) == 2 and not cache.counters.pending_fetches)
    assert (await cache.get("/", ANY_STORED_COPY)).status == 504


@pytest.mark.parametrize(
    ("method", "lines", "answer"),
    [
        pytest.param("HEAD", [], head(FRESH, 'ETag: "b"'), id="head"),
        pytest.param("GET", ["Range: bytes=0-3", "Cache-Control: no-store"], PART, id="206"),
        pytest.param("GET", [], [PART[:-1], CLOSE], id="cut-206"),
        pytest.param("GET", [], response(status="400 Cookie Too Large"), id="400"),
        pytest.param("GET", [], response(status="408 Request Timeout"), id="408"),
    ],
)
async def test_an_answer_that_brings_no_successor_leaves_the_copy(rig, method, lines, answer):
    origin, cache = await stale_pair(rig, COVERS_ERRORS)
    origin.script = answer
    await cache.get("/", *lines, method=method)
    origin.script = BUSY
    assert (await cache.get()).body == b"old"


async def test_a_background_refresh_is_a_plain_get_whatever_request_began_it(rig):
    origin, cache = await stale_pair(rig, "Cache-Control: max-age=100, stale-while-revalidate=50")
    origin.script = response(FRESH, body=b"new")
    await cache.get("/", "Range: bytes=0-0", 'If-None-Match: "b"', method="HEAD")
    await until(lambda: len(origin.requests) == 2 and not cache.counters.pending_fetches)
    first, refresh = origin.requests
    assert (refresh.method, refresh["Range"], refresh["If-None-Match"]) == ("GET", None, '"a"')
    assert refresh["Via"] == first["Via"]
    assert (await cache.get()).body == b"new"
