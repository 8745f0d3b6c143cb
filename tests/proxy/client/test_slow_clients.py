"""Slow, stalled and vanished clients cost the origin nothing, and this cache a bounded amount."""

import asyncio
import random
import resource
import socket
import ssl
import time

import pytest
import trustme

from proxy.net.buffers import Buffers, KeptBody
from proxy.settings import Limits
from proxy.telemetry.counters import Counters
from tests.proxy.rig import FRESH, Client, chunk, head, read_body, request, response, until

MIB = 2**20
BODY = random.Random(0).randbytes(3 * MIB)
UNCACHEABLE = "Cache-Control: no-store"


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr("proxy.server._LONGEST_TICK_S", 0.02)
    monkeypatch.setattr("proxy.client.connection._GRACE_S", 0.04)
    monkeypatch.setattr("proxy.client.connection._SILENCE_AFTER_EOF_S", 0.3)


async def narrow(cache, raw, **options):
    """A client that has sent a request, and takes in little more than it is asked to read."""
    plain = socket.socket()
    plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8192)
    plain.connect(cache.server.address)
    client = Client(*await asyncio.open_connection(sock=plain, limit=4096, **options))
    cache.rig.stack.callback(client.leave)
    client.send(raw)
    return client


def tls_for(rig):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    certificate = authority.issue_cert("site.test").private_key_and_cert_chain_pem
    certificate.write_to_path(cert_file := rig.directory / "cert.pem")
    return {"cert_file": cert_file}, context


@pytest.mark.parametrize("secure", [False, True])
async def test_a_steady_reader_is_not_idle_and_gets_the_end_of_its_body(rig, secure):
    tls, context = tls_for(rig) if secure else (None, None)
    body = BODY[:600_000]
    _, cache = await rig.pair(response(UNCACHEABLE, body=body), tls=tls, timeouts={"idle": "700ms"})

    def read_slowly():
        plain = socket.socket()
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        plain.connect(cache.server.address)
        received = b""
        with context.wrap_socket(plain, server_hostname="site.test") if secure else plain as client:
            client.sendall(request("/", "Connection: close"))
            while data := client.recv(2048):
                received += data
                # One piece of the body then takes longer than the timeout.
                time.sleep(0.02 if len(received) < 150_000 else 0)
        return received

    assert (await asyncio.to_thread(read_slowly)).endswith(body)


async def test_a_slow_download_frees_the_origins_connection(rig):
    limits = {"upstream_connections": 1}
    origin, cache = await rig.pair(response(UNCACHEABLE, body=BODY * 4), limits=limits)
    slow = await narrow(cache, request())
    answer = await slow.head()
    origin.script = response()
    assert (await cache.get("/next")).status == 200
    assert (await slow.body(answer)).body == BODY * 4
    assert cache.counters.buffered_bytes == 0


CHUNKED = "Transfer-Encoding: chunked"


@pytest.mark.parametrize(
    ("lines", "mode"),
    [
        ([f"Content-Length: {len(BODY)}"], "auto"),
        ([f"Content-Length: {len(BODY)}", "Expect: 100-Continue"], "auto"),
        ([CHUNKED, "Content-Type: multipart/form-data; boundary=a"], "auto"),
        ([CHUNKED, "Content-Type: Application/JSON", "Expect: 100-continue"], "auto"),
        ([CHUNKED, "Content-Type: application/soap+xml;charset=utf-8"], "auto"),
        ([CHUNKED], "always"),
    ],
)
async def test_a_slow_upload_reaches_the_origin_only_once_it_is_whole(rig, lines, mode):
    origin, cache = await rig.pair(lambda a: response(body=a.body), buffer_uploads=mode)
    sent = chunk(BODY) + chunk(b"") if CHUNKED in lines else BODY
    client = await cache.begin("/", *lines, method="POST")
    if lines[-1].startswith("Expect"):
        assert (await client.response()).status == 100
    client.send(sent[:-9])
    await until(lambda: cache.counters.buffered_bytes > len(BODY) - 10)
    assert cache.counters.origin_requests == 0
    client.send(sent[-9:])
    assert (await client.response()).body == BODY
    assert (origin.connections, cache.counters.buffered_bytes) == (1, 0)
    assert origin.requests[0]["Expect"] is None


@pytest.mark.parametrize(
    ("lines", "mode"),
    [
        ([CHUNKED, "Content-Type: application/x-ndjson"], "auto"),
        ([CHUNKED, "Content-Type: application/json-seq"], "auto"),
        ([CHUNKED, "Content-Type: application/grpc-web+json"], "auto"),
        ([CHUNKED, "Content-Type: video/mp2t", "Expect: 100-continue"], "auto"),
        (["Content-Length: 99999999", "Expect: 100-continue"], "auto"),
        (["Content-Length: 5", "Expect: a-miracle"], "always"),
        (["Content-Length: 5", "Expect: 100-continue"], "never"),
    ],
)
async def test_the_origin_answers_any_other_upload_before_its_body(rig, lines, mode):
    async def script(asked, reader, writer):
        writer.write(response(status="403 Forbidden"))
        await reader.read()

    _, cache = await rig.pair(script, buffer_uploads=mode)
    assert (await cache.get("/", *lines, method="POST")).status == 403


async def test_an_upload_with_no_room_streams_instead(rig):
    _, cache = await rig.pair(lambda a: response(body=a.body), limits={"buffer_memory": "2MiB"})
    assert (await cache.get(method="PUT", body=BODY)).body == BODY


STREAM = head(UNCACHEABLE, "Content-Type: text/event-stream") + b"data: 1\n\n"


@pytest.mark.parametrize("ending", ["close", "abort"])
@pytest.mark.parametrize(
    ("raw", "begun"),
    [
        (request(), STREAM),
        (request(method="POST", body=b"x"), b""),
        (request(method="POST", body=b"x") + request("/pipelined"), b""),
    ],
    ids=["stream", "post", "pipelined"],
)
async def test_a_client_that_leaves_frees_the_origin(rig, raw, begun, ending):
    async def script(asked, reader, writer):
        await read_body(reader, asked, until_close=False)
        writer.write(begun)
        await reader.read()

    origin, cache = await rig.pair(script, timeouts={"upstream": "1h"})
    client = await cache.connect()
    client.send(raw)
    await (client.reader.readuntil(b"data: 1") if begun else until(lambda: origin.requests))
    getattr(client.writer.transport, ending)()
    await until(lambda: not origin.tasks and not cache.counters.open_connections)


async def test_a_client_that_has_only_stopped_sending_outwaits_a_slow_origin(rig):
    gate = asyncio.Event()
    _, cache = await rig.pair([gate, head(status="103 Early Hints") + response()])
    client = await cache.begin(method="POST", body=b"x")
    client.writer.write_eof()
    first_byte = await client.reader.readexactly(1)
    await asyncio.sleep(0.4)
    gate.set()
    received = first_byte + await client.rest()
    assert received.startswith(b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.1 200 OK\r\n")
    assert received.endswith(b"body")


@pytest.mark.parametrize("version", ["1.0", "1.1"])
async def test_a_client_that_has_only_stopped_sending_outwaits_a_pause_in_the_body(rig, version):
    begin, go_on = asyncio.Event(), asyncio.Event()
    hints, whole = head(status="103 Early Hints"), response(UNCACHEABLE)
    _, cache = await rig.pair([begin, hints + whole[:-2], go_on, whole[-2:]])
    client = await cache.begin(version=version)
    client.writer.write_eof()
    received = await client.reader.readexactly(1)
    begin.set()
    received += await client.reader.readuntil(b"\r\n\r\nbo")
    await asyncio.sleep(0.5)
    go_on.set()
    assert received.startswith((hints if version == "1.1" else b"") + b"HTTP/1.1 200 OK")
    assert await client.rest() == b"dy"


@pytest.mark.parametrize("line", [FRESH, UNCACHEABLE])
async def test_stalled_clients_stay_within_the_budget_and_others_are_served(rig, line):
    budget = MIB
    limits = {"buffer_memory": budget}
    _, cache = await rig.pair(response(line, body=BODY), limits=limits, capacity=16 * MIB)
    await cache.get()
    stalled = []
    for _ in range(24):
        stalled.append(await narrow(cache, request()))
        await stalled[-1].head()
        assert cache.counters.buffered_bytes <= budget + MIB // 4
    assert (await cache.get()).body == BODY
    for client in stalled:
        client.leave()
    await until(lambda: not cache.counters.open_connections)
    assert cache.counters.buffered_bytes == 0
    # A stored body goes out in small pieces. One from the origin arrives in large ones.
    assert (cache.counters.shed_clients > 0) == (line is UNCACHEABLE)


@pytest.mark.parametrize("secure", [False, True])
async def test_the_limit_on_connections_fits_the_limit_on_files(rig, monkeypatch, caplog, secure):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100, 100))
    tls, _ = tls_for(rig) if secure else (None, None)
    _, cache = await rig.pair(response(), tls=tls, timeouts={"request_header": "1h"})
    assert "allows 15 connections" in caplog.text
    clients = [await cache.connect() for _ in range(40)]
    last_words = await clients[-1].rest()
    assert last_words.startswith(b"HTTP/1.1 503") != secure
    if not secure:
        assert (await clients[0].get()).status == 200


LARGE = {"limits": {"fetch_memory": "7MiB", "object_size": "4MiB"}, "capacity": 32 * MIB}


async def test_slow_clients_of_stored_bodies_go_on_from_flash_when_their_room_is_wanted(rig):
    _, cache = await rig.pair(lambda a: response(FRESH, body=a.target.encode() + BODY), **LARGE)
    slow = {}
    for target in ("/a", "/b", "/c", "/d"):
        client = await narrow(cache, request(target))
        slow[target] = client, await client.head()
        assert "stored" in slow[target][1].cache
        await until(lambda: not cache.counters.pending_fetches)
    await cache.server.purge("/a")
    for target, (client, answer) in slow.items():
        assert (await client.body(answer)).body == target.encode() + BODY


async def test_slow_clients_of_declined_bodies_leave_room_for_one_that_is_wanted(rig):
    _, cache = await rig.pair(response(FRESH, body=BODY), policy={"min_uses": 2}, **LARGE)
    slow = []
    for target in ("/a", "/b", "/c", "/d"):
        client = await narrow(cache, request(target))
        slow.append((client, await client.head()))
    assert ["stored" in (await cache.get("/wanted")).cache for _ in range(2)] == [False, True]
    for client, answer in slow:
        assert (await client.body(answer)).body == BODY


@pytest.mark.parametrize(
    ("asking", "begun"),
    [
        (["Cache-Control: no-store"], b""),
        ([], head('ETag: "a"', "Content-Type: text/event-stream") + b"data: 1\n\n"),
    ],
    ids=["unshared", "storable stream"],
)
async def test_a_fetch_that_could_serve_nobody_else_ends_with_its_client(rig, asking, begun):
    async def script(asked, reader, writer):
        writer.write(begun)
        await reader.read()

    origin, cache = await rig.pair(script, timeouts={"upstream": "1h"})
    client = await cache.begin("/", *asking)
    await until(lambda: origin.requests)
    client.leave()
    await until(lambda: not origin.tasks and not cache.counters.pending_fetches)


async def test_a_fetch_that_could_be_stored_outlasts_its_client(rig):
    gate = asyncio.Event()
    origin, cache = await rig.pair([gate, response(FRESH)])
    (await cache.begin()).leave()
    await until(lambda: not cache.counters.open_connections)
    gate.set()
    await until(lambda: not cache.counters.pending_fetches)
    assert ((await cache.get()).hit, len(origin.requests)) == (True, 1)


async def test_a_post_whose_client_left_still_invalidates(rig):
    _, cache = await rig.pair(lambda a: [asyncio.Event()] if a.body else response(FRESH))
    await cache.get()
    (await cache.begin(method="POST", body=b"edit")).leave()
    await until(lambda: cache.counters.invalidated)
    assert not (await cache.get()).hit


def test_a_body_in_memory_is_charged_once_and_only_beyond_the_memory_tier():
    counters = Counters(memory_capacity_bytes=3 * MIB)
    buffers, charges = Buffers(Limits(), counters), []
    first, second = KeptBody(1, 2 * MIB), KeptBody(2, 2 * MIB)
    for step in (buffers.pin, buffers.unpin):
        for body in (first, first, second):
            step(body)
            charges.append(counters.buffered_bytes // MIB)
    assert charges == [0, 0, 1, 1, 0, 0]
