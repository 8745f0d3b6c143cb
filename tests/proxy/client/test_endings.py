"""Connections end promptly, and take no bytes with them."""

import asyncio
import socket
import ssl

import pytest
import trustme

from proxy.client.connection import ClientConnection
from proxy.net.body_pipe import BodyPipe
from proxy.net.buffers import Buffers
from proxy.settings import Limits, ProxySettings, Upstream
from proxy.telemetry.counters import Counters
from proxy.upstream.pool import Pool, PoolParts, client_tls
from tests.proxy.rig import FRESH, PATIENCE_S, head, request, response, until

UPGRADE = ("Connection: Upgrade", "Upgrade: websocket")
NEVER = {"drain": 10 * PATIENCE_S}


def pool_for(upstream):
    settings, counters = ProxySettings(routes=[{"upstreams": [upstream]}]), Counters()
    parts = PoolParts(settings, counters, Buffers(settings.limits, counters))
    return Pool(upstream, client_tls(upstream), parts)


@pytest.mark.parametrize("lines", [["Content-Length: 9"], []], ids=["sized", "unsized"])
async def test_a_tls_origin_that_closes_while_held_back_loses_no_bytes(rig, monkeypatch, lines):
    monkeypatch.setattr("proxy.net.body_pipe.SMALL_PIECE_BYTES", 0)
    monkeypatch.setattr("proxy.net.buffers.LARGE_PIECE_BYTES", 0)
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("localhost").configure_cert(context)
    authority.cert_pem.write_to_path(ca_file := rig.directory / "ca.pem")
    held_back = asyncio.Event()

    async def script(asked, reader, writer):
        writer.write(head(*lines) + b"first")
        await held_back.wait()
        writer.write(b"last")
        await asyncio.sleep(0)
        writer.transport.abort()

    origin = await rig.origin(script, tls=context)
    upstream = Upstream(url=origin.url, ca_file=ca_file)
    pool = pool_for(upstream)
    rig.stack.callback(pool.close)
    body = (await pool.send(request(), "GET", True, None, False, None)).body
    assert body.full
    held_back.set()
    await until(lambda: not origin.tasks)
    # Another exchange gives the loop the turns in which to see the close.
    await (await rig.pair(response()))[1].get()
    assert [await body.read() for _ in range(3)] == [b"first", b"last", b""]


@pytest.mark.parametrize("opens_late", [False, True])
async def test_a_quiet_websocket_does_not_hold_up_a_drain(rig, opens_late):
    gate = asyncio.Event()
    origin, cache = await rig.pair([gate, head(*UPGRADE, status="101 OK")], timeouts=NEVER)
    client = await cache.begin("/", *UPGRADE)
    if not opens_late:
        gate.set()
        await until(lambda: "pass" in cache.results() and cache.results()["pass"] == 2)
    drain = asyncio.create_task(cache.server.drain())
    await until(lambda: cache.server.draining)
    gate.set()
    assert ((await client.response()).status, await client.rest()) == (101, b"")
    client.leave()
    await asyncio.wait_for(drain, PATIENCE_S)
    await until(lambda: not origin.tasks)


async def test_a_tls_client_that_never_says_goodbye_does_not_hold_up_a_drain(rig, monkeypatch):
    monkeypatch.setattr("proxy.client.connection._LINGER_S", 0)
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    certificate = authority.issue_cert("site.test").private_key_and_cert_chain_pem
    certificate.write_to_path(cert_file := rig.directory / "cert.pem")
    _, cache = await rig.pair(response(), tls={"cert_file": cert_file}, timeouts=NEVER)
    client = await cache.connect(ssl=context, server_hostname="site.test")
    await client.get()
    client.writer.transport.pause_reading()
    # Less than the 30 s after which the transport would give up by itself.
    await asyncio.wait_for(cache.server.drain(), 20)
    assert cache.counters.open_connections == 0


@pytest.mark.parametrize("start", [b"\x16\x03\x01", b"GET / HTTP/1.1\nHost: a\n\n"])
async def test_what_can_never_become_a_request_is_refused_without_waiting(rig, start):
    _, cache = await rig.pair(response(), timeouts={"request_header": 10 * PATIENCE_S})
    client = await cache.connect()
    client.send(start)
    assert (await client.response()).status == 400


async def test_a_header_left_unfinished_behind_another_request_times_out(rig):
    _, cache = await rig.pair(response(FRESH), timeouts={"request_header": "100ms"})
    client = await cache.connect()
    client.send(request() + b"GET /")
    assert [(await client.response()).status for _ in range(2)] == [200, 408]


async def test_a_refusal_is_heard_although_the_origin_then_resets_the_upload(rig):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        upstream = Upstream(url=f"http://127.0.0.1:{listener.getsockname()[1]}")
        pool = pool_for(upstream)
        rig.stack.callback(pool.close)
        upload = BodyPipe(lambda held: None, Buffers(Limits(), Counters()))
        raw = request("/", "Content-Length: 99", method="PUT")
        answer = asyncio.create_task(pool.send(raw, "PUT", False, upload, False, None))
        origin, _ = await asyncio.to_thread(listener.accept)
    with origin:
        await asyncio.to_thread(origin.recv, 1)
        origin.sendall(response(status="413 Too Large", body=b"no"))
    # Large enough that it is written at once, before the loop next looks for something to read.
    upload.feed(bytes(2**20), False)
    refusal = await answer
    assert (refusal.head.status, await refusal.body.read()) == (413, b"no")


async def test_a_fault_in_timing_one_connection_leaves_the_time_limits_in_force(
    rig, monkeypatch, caplog
):
    faults, tick = [RuntimeError()], ClientConnection.tick

    def faulty_tick(connection, period_s):
        if faults:
            raise faults.pop()
        tick(connection, period_s)

    monkeypatch.setattr(ClientConnection, "tick", faulty_tick)
    _, cache = await rig.pair(response(), timeouts={"idle": "100ms"})
    assert await (await cache.connect()).rest() == b""
    assert "time limits" in caplog.text
    caplog.clear()
