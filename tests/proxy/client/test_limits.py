import asyncio
import tracemalloc

import pytest

from tests.proxy.rig import CLOSE, FRESH, chunk, head, request, response, until
from tests.support import free_port

CHUNKED = "Transfer-Encoding: chunked"


@pytest.mark.parametrize(
    ("raw", "status"),
    [
        (request("/", CHUNKED, method="POST", body=chunk(b"")), 400),
        (request("/", "Content-Length: 1", method="POST", body=b"ab"), 400),
        (request("/", "Content-Length: +1", method="POST") + b"a", 400),
        (request("/", "Content-Length: 1, 1", method="POST") + b"a", 400),
        (request("/", "Transfer-Encoding: chunked, gzip", method="POST"), 400),
        (request("/", "Transfer-Encoding: gzip, chunked", method="POST"), 400),
        (request("/", "Transfer-Encoding : chunked", method="POST"), 400),
        (request("/", CHUNKED, method="POST", version="1.0") + chunk(b""), 400),
        (request("/", CHUNKED, method="POST") + b"zz\r\n", 400),
        (request("/", "X-A: 1", " folded"), 400),
        (request("/", "X-A: 1\nX-B: 2"), 400),
        (request("/", "Host: second.test"), 400),
        (request("/", host=None), 400),
        (request("/", host="a.test/path"), 400),
        (request("/", host="user@a.test"), 400),
        (request("/\xe9\x00"), 400),
        (request("/\xe9", CHUNKED, method="BREW", body=chunk(b"")), 400),
        (request("/", "Content-Length: 1", method="BREW", body=b"ab"), 400),
        (request("/", method="head"), 400),
        (request("/\xe9 x"), 400),
        (request("ftp://a.test/"), 400),
        (request("a.test:443", method="CONNECT"), 405),
        (request("/", version="2.0"), 505),
        (b"\x16\x03\x01\x02\x00\x01\r\n\r\n", 400),
        (request("/" + "x" * 40_000), 431),
        (request("/", "X-A: " + "x" * 40_000), 431),
        (request("/", *[f"X-{n}: " + "x" * 1000 for n in range(40)]), 431),
        (request("/", *[f"X-{n}: x" for n in range(300)]), 431),
    ],
    ids=lambda value: repr(value)[:60],
)
async def test_a_bad_request_is_refused_and_nothing_behind_it_is_read(rig, raw, status):
    origin, cache = await rig.pair(response(FRESH))
    client = await cache.connect()
    client.send(request("/good") + raw + request("/smuggled"))
    assert (await client.response()).status == 200
    refusal = await client.response()
    assert (refusal.status, refusal["Connection"]) == (status, "close")
    assert await client.rest() == b""
    assert "/smuggled" not in [asked.target for asked in origin.requests]
    assert cache.results() == {"miss": 1, "refused": 1}


async def test_a_body_on_a_get_is_not_taken_for_a_request_nor_stored_under_its_url(rig):
    origin, cache = await rig.pair(lambda asked: response(FRESH, body=asked.body))
    client = await cache.connect()
    assert (await client.get(body=request("/smuggled"))).body == request("/smuggled")
    assert (await client.get()).body == b""
    assert [asked.target for asked in origin.requests] == ["/", "/"]


@pytest.mark.parametrize(
    "raw",
    [
        response(FRESH, CHUNKED, body=chunk(b"")),
        response(FRESH, "Content-Length: 2"),
        head(FRESH, "Content-Length: -1"),
        head(FRESH, "Transfer-Encoding: gzip, chunked"),
        response(FRESH, "X-A: 1\rSet-Cookie: a=b"),
        response(FRESH, "Bad Name: 1"),
        response(FRESH, "Content-Length : 9"),
        response(FRESH, "X-Big: " + "x" * 70_000),
        head(status="101 Switching"),
        b"SSH-2.0-OpenSSH\r\n",
    ],
    ids=lambda value: repr(value)[40:100],
)
async def test_a_malformed_response_is_a_502(rig, raw):
    _, cache = await rig.pair(raw)
    assert (await cache.get()).status == 502


async def test_a_dead_origin_gives_502_and_a_slow_one_504_and_the_cache_goes_on(rig):
    dead = await rig.cache(f"http://127.0.0.1:{free_port()}")
    answer = await dead.get()
    assert (answer.status, answer.cache) == (502, ["fwd=uri-miss", "detail=origin-connect"])
    origin, cache = await rig.pair([asyncio.Event()], timeouts={"upstream": "300ms"})
    assert (await cache.get()).status == 504
    assert (await cache.get(method="POST", body=b"x")).status == 504
    assert cache.counters.origin_errors["timeout"] == 2
    origin.script = response()
    assert 200 in [(await cache.get()).status for _ in range(3)]


async def test_an_origin_that_stalls_within_a_body_is_given_up(rig):
    steps = [head(FRESH, "Content-Length: 9") + b"half", asyncio.Event()]
    _, cache = await rig.pair(steps, timeouts={"upstream": "300ms"})
    answer = await cache.get()
    assert answer.status == 504 or not answer.whole
    assert cache.counters.pending_fetches == 0


async def test_a_kept_connection_that_the_origin_drops_costs_no_request(rig):
    origin, cache = await rig.pair(lambda _: [CLOSE] if len(origin.requests) == 2 else response())
    assert [(await cache.get()).status for _ in range(2)] == [200, 200]


async def test_a_post_is_never_sent_twice(rig):
    origin = await rig.origin(lambda asked: [CLOSE] if asked.method == "POST" else response())
    cache = await rig.cache(origin.url, origin.url + "/spare")
    await cache.get()
    assert (await cache.get(method="POST")).status == 502
    assert len(origin.requests) == 2


async def test_past_the_limit_a_connection_is_refused_at_once(rig):
    _, cache = await rig.pair(response(), limits={"connections": 2})
    held = [await cache.connect() for _ in range(2)]
    assert (await cache.get()).status == 503
    held[0].leave()
    await until(lambda: cache.counters.open_connections == 1)
    assert (await cache.get()).status == 200


async def test_an_idle_connection_is_closed(rig):
    _, cache = await rig.pair(response(), timeouts={"idle": "100ms"})
    assert await (await cache.connect()).rest() == b""


async def test_a_header_that_trickles_is_refused(rig):
    _, cache = await rig.pair(response(), timeouts={"request_header": "100ms"})
    client = await cache.connect()
    client.send(b"GET / HTTP/1.1\r\nX-A: ")
    answer = asyncio.create_task(client.response())
    while not answer.done():
        client.send(b"x")
        await asyncio.sleep(0.01)
    assert answer.result().status == 408


async def test_an_upload_that_stalls_is_refused_and_not_completed_upstream(rig):
    origin, cache = await rig.pair(response(), timeouts={"idle": "300ms"})
    client = await cache.connect()
    client.send(request("/", CHUNKED, method="POST") + chunk(b"half"))
    assert (await client.response()).status == 408
    await until(lambda: origin.requests)
    assert not origin.requests[0].whole


async def test_a_client_that_never_reads_is_dropped(rig):
    steps = [head("Content-Length: 999999999"), *[b"x" * 2**20] * 200]
    origin, cache = await rig.pair(steps, timeouts={"idle": "300ms"})
    (await cache.connect()).send(request())
    await until(lambda: origin.requests)
    await until(lambda: not cache.counters.open_connections and not origin.tasks)
    assert origin.sent_bytes < 100 * 2**20


@pytest.mark.parametrize("sized", [True, False])
async def test_an_object_too_large_to_store_streams_through_in_bounded_memory(rig, sized):
    piece, count = b"x" * 2**18, 256
    if sized:
        steps = [head(FRESH, f"Content-Length: {count * len(piece)}"), *[piece] * count]
    else:
        steps = [head(FRESH, CHUNKED), *[chunk(piece)] * count, chunk(b"")]
    _, cache = await rig.pair(steps, limits={"object_size": "1MiB", "buffer_size": "2MiB"})
    tracemalloc.start()
    try:
        client = await cache.begin("/", version="1.0")
        await client.head()
        received = 0
        while data := await client.reader.read(2**18):
            received += len(data)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert received == count * len(piece)
    assert peak_bytes < 12 * 2**20
    assert cache.device.stats().writes == 0


async def test_past_the_memory_for_fetches_responses_stream_through_until_it_is_free(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair(
        [head(FRESH, "Content-Length: 600000"), gate, b"x" * 600_000],
        limits={"fetch_memory": 340_000},
    )
    holder = await cache.begin("/a")
    held = await holder.head()
    origin.script = response(FRESH, body=b"y" * 100_000)
    assert "stored" in (await cache.get("/small")).cache
    origin.script = response(FRESH, body=b"y" * 600_000)
    assert (await cache.get("/b")).cache[-1] == "detail=fetch-memory"
    gate.set()
    await holder.body(held)
    assert "stored" in (await cache.get("/b")).cache


async def test_draining_finishes_requests_in_flight_and_takes_no_more(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair([gate, response(FRESH)], timeouts={"drain": 60})
    idle, busy = await cache.connect(), await cache.begin()
    draining = asyncio.create_task(cache.server.drain())
    assert await idle.rest() == b""
    assert not draining.done()
    gate.set()
    answer = await busy.response()
    assert (answer.body, answer["Connection"]) == (b"body", "close")
    await draining
    assert cache.device.stats().writes == 1


async def test_draining_gives_up_at_its_timeout_and_leaves_no_task(rig):
    origin = await rig.origin([asyncio.Event()])
    before = asyncio.all_tasks()
    cache = await rig.cache(origin.url, timeouts={"drain": "50ms"})
    busy = await cache.begin()
    await until(lambda: origin.requests)
    await cache.server.drain()
    assert await busy.rest() == b""
    assert asyncio.all_tasks() - origin.tasks == before
