import asyncio
import contextlib
import pickle

import numpy as np
import pytest

from flashemu.parsing.errors import InputError
from loadgen.origin.bodies import body_of
from loadgen.origin.server import Origin
from loadgen.replay import ReplayOptions, Tally, replay
from loadgen.replay.cache_result import CacheResult, cache_result_of
from loadgen.replay.schedule import Schedule
from loadgen.workloads.base import Trace
from tests.support import free_port


def trace(names, times_s=None, size_bytes=20):
    distinct = list(dict.fromkeys(names))
    return Trace(
        np.array(times_s or [0] * len(names), dtype=float),
        np.array([distinct.index(name) for name in names]),
        distinct,
        [size_bytes] * len(distinct),
    )


@contextlib.asynccontextmanager
async def scripted(answer):
    """A server that calls `answer(request_head, writer)` for each request."""

    async def serve(reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while not writer.is_closing():
                await answer(await reader.readuntil(b"\r\n\r\n"), writer)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"


def response(body, *headers):
    lines = [b"HTTP/1.1 200 OK", b"Content-Length: %d" % len(body), *headers]
    return b"\r\n".join(lines) + b"\r\n\r\n" + body


async def replay_one(reply, **options):
    async def answer(head, writer):
        writer.write(reply)
        writer.close()

    async with scripted(answer) as url:
        return await replay(trace(["/a"]), ReplayOptions(url, **options))


async def test_every_body_of_the_test_origin_is_verified_whatever_its_name():
    names = ["17", "/a b", "/caf\xe9?q=%zz#x", "/\udcff", "a\r\nX: y", "https://example.org/p?q"]
    async with Origin() as origin:
        tally = await replay(trace(names, size_bytes=1_200_000), ReplayOptions(origin.url + "/v1/"))
    assert (tally.verified_bodies, tally.errors, tally.other_sizes) == (6, {}, 0)
    assert tally.bytes_received == 6 * 1_200_000


@pytest.mark.parametrize(
    "body", [body_of("/b", 20), body_of("/a", 19), body_of("/a", 21), body_of("/a", 19) + b"?"]
)
async def test_a_wrong_body_is_caught(body):
    tally = await replay_one(response(body, b"Test-Body-Size: 20"))
    assert (tally.wrong_bodies, tally.verified_bodies, tally.requests) == (1, 0, 1)


@pytest.mark.parametrize(
    ("reply", "errors", "received"),
    [
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n", {}, 2),
        (b"HTTP/1.0 200 OK\r\n\r\nabc", {}, 3),
        (b"HTTP/1.1 103 Early Hints\r\n\r\n" + response(b"abcd"), {}, 4),
        (response(b"abcd")[:-1], {"cut short": 1}, 0),
        (b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n", {"status 502": 1}, 0),
        (b"220 mail.example ESMTP\r\n", {"malformed response": 1}, 0),
        (b"", {"connection closed": 1}, 0),
    ],
)
async def test_each_kind_of_answer_is_counted_once(reply, errors, received):
    tally = await replay_one(reply)
    assert (tally.requests, tally.errors, tally.bytes_received) == (1, errors, received)


async def test_requests_go_out_without_waiting_for_answers():
    everyone = asyncio.Barrier(50)

    async def answer(head, writer):
        await everyone.wait()
        writer.write(response(b"x", b"X-Cache: HIT"))

    async with scripted(answer) as url:
        tally = await replay(trace(["/a"] * 50), ReplayOptions(url))
    assert tally.cache_results == {CacheResult.HIT: 50}


async def test_latency_counts_the_wait_that_service_time_leaves_out():
    async with Origin(delay_s=0.01) as origin:
        tally = await replay(trace(["/a"] * 20), ReplayOptions(origin.url, connections=1))
    assert tally.latency.percentiles_ms()["max"] >= 180
    assert tally.latency.percentiles_ms()["p50"] > tally.service.percentiles_ms()["p50"]
    assert tally.fell_behind
    assert tally.connection_waits == 19


async def test_a_connection_closed_as_it_is_reused_costs_no_error():
    answered = set()

    async def answer(head, writer):
        if writer in answered:
            writer.close()
        else:
            answered.add(writer)
            writer.write(response(b"x"))

    async with scripted(answer) as url:
        tally = await replay(trace(["/a"] * 5), ReplayOptions(url, connections=1))
    assert (tally.misses, tally.errors, len(answered)) == (5, {}, 5)


async def test_a_hung_server_times_out_the_whole_backlog_at_once():
    heads = []

    async def answer(head, writer):
        heads.append(head)

    async with scripted(answer) as url:
        tally = await replay(trace(["/a"] * 900), ReplayOptions(url, connections=2, timeout_s=0.3))
    assert tally.errors == {"timeout": 900}
    assert len(heads) <= 2


async def test_a_traces_host_goes_in_the_header_and_the_flag_overrides_it():
    hosts = []

    async def answer(head, writer):
        hosts.append(head.split(b"\r\n")[1])
        writer.write(response(b""))

    async with scripted(answer) as url:
        requests = trace(["http://a.invalid:81/x", "http://a b/x", "/x"])
        await replay(requests, ReplayOptions(url, connections=1))
        await replay(requests, ReplayOptions(url, connections=1, host="b.invalid"))
    own = b"Host: " + url.removeprefix("http://").encode()
    assert hosts == [b"Host: a.invalid:81", own, own] + [b"Host: b.invalid"] * 3


async def test_nothing_listening_is_an_error_before_any_request():
    with pytest.raises(InputError, match="Connection refused"):
        await replay(trace(["/a"]), ReplayOptions(f"http://127.0.0.1:{free_port()}"))


@pytest.mark.parametrize(
    ("options", "due_s"),
    [
        ({}, [0, 1, 8]),
        ({"speed": 4}, [0, 0.25, 2]),
        ({"steady": True}, [0, 4, 8]),
        ({"duration_s": 8}, [0, 1]),
        ({"loop": True, "duration_s": 21}, [0, 1, 8, 12, 13, 20]),
    ],
)
def test_the_schedule_follows_the_pacing_options(options, due_s):
    schedule = Schedule(trace("abc", [100, 101, 108]), ReplayOptions("http://127.0.0.1", **options))
    assert [request[0] for part in schedule.slices() for request in part] == due_s


@pytest.mark.parametrize(
    ("name", "value", "result"),
    [
        (b"cache-status", b"edge; hit; ttl=-30", CacheResult.HIT),
        (b"cache-status", b"parent; hit, edge; fwd=uri-miss; stored", CacheResult.MISS),
        (b"cache-status", b'"a, b; hit"; fwd=stale; fwd-status=304', CacheResult.MISS),
        (b"cache-status", b"edge; fwd=uri-miss; collapsed", CacheResult.COLLAPSED),
        (b"cache-status", b"edge; fwd=uri-miss; collapsed=?0", CacheResult.MISS),
        (b"cache-status", b";;", CacheResult.UNLABELLED),
        (b"x-cache", b"Hit from cloudfront", CacheResult.HIT),
        (b"x-cache", b"RefreshHit from cloudfront", CacheResult.MISS),
        (b"x-cache", b"MISS from hit.example", CacheResult.MISS),
        (b"x-cache", b"MISS, HIT", CacheResult.HIT),
        (b"x-cache", b"HIT, MISS", CacheResult.MISS),
        (b"x-cache", b"TCP_MEM_HIT", CacheResult.HIT),
        (b"x-cache-status", b"UPDATING", CacheResult.HIT),
        (b"x-cache-status", b"EXPIRED", CacheResult.MISS),
        (b"x-varnish", b"32770 3", CacheResult.HIT),
        (b"x-varnish", b"32770", CacheResult.MISS),
    ],
)
def test_the_nearest_caches_result_is_read(name, value, result):
    assert cache_result_of({name: value}) is result


def test_the_tallies_of_workers_add_up():
    quick, slow = Tally(elapsed_s=2), Tally(elapsed_s=3)
    for tally, result, seconds in [(quick, CacheResult.HIT, 0.001)] * 3 + [
        (slow, CacheResult.MISS, 2)
    ]:
        tally.cache_results[result] += 1
        tally.latency.record(seconds)
    both = pickle.loads(pickle.dumps(quick)) + pickle.loads(pickle.dumps(slow))
    assert (both.requests, both.miss_ratio, both.elapsed_s) == (4, 0.25, 3)
    assert both.latency.percentiles_ms()["p50"] == pytest.approx(1, rel=2e-3)
    assert both.latency.percentiles_ms()["max"] == pytest.approx(2000, rel=2e-3)


@pytest.mark.parametrize("count", [1, 10, 1000, 30_001])
def test_percentiles_are_those_of_the_samples_to_three_digits(count):
    samples_s = np.random.default_rng(count).lognormal(-2, 1.5, count)
    durations = Tally().latency
    for seconds in samples_s:
        durations.record(seconds)
    exact_ms = 1000 * np.sort(samples_s)[[-(-count * n // 1000) - 1 for n in (500, 900, 990, 999)]]
    expected = [*exact_ms, 1000 * samples_s.max()]
    assert list(durations.percentiles_ms().values()) == pytest.approx(expected, rel=1e-3)
