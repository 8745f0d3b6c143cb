"""Upstreams given by name, under a resolver that the test controls."""

import asyncio
import socket
import threading
from collections import Counter

import pytest

from tests.proxy.rig import CLOSE, PATIENCE_S, response, until

ONCE = "Connection: close"


class Resolver:
    def __init__(self):
        self.addresses = {"origin.test": "127.0.0.1"}
        self.silent = set()
        self.asked = Counter()
        self.speak = threading.Event()

    def __call__(self, host, port):
        self.asked[host] += 1
        if host in self.silent:
            self.speak.wait(PATIENCE_S)
        if host not in self.addresses:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return [(socket.AF_INET, socket.SOCK_STREAM, 6, "", (self.addresses[host], port))]


@pytest.fixture
def resolver():
    resolver = Resolver()
    yield resolver
    resolver.speak.set()


def named(origin, name="origin.test"):
    return origin.url.replace("127.0.0.1", name)


async def twin_of(rig, origin):
    """Another origin on the same port of 127.0.0.2."""

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        writer.write(response(ONCE, body=b"moved"))
        writer.close()

    server = await asyncio.start_server(serve, "127.0.0.2", int(origin.url.rpartition(":")[2]))
    rig.stack.callback(server.close)


async def test_a_burst_of_misses_shares_one_look_up_and_later_ones_make_none(rig, resolver):
    resolver.silent = {"origin.test"}
    origin = await rig.origin([response(ONCE), CLOSE])
    cache = await rig.cache(named(origin), look_up=resolver, timeouts={"dns_refresh": "1h"})
    clients = [await cache.begin(f"/{n}") for n in range(20)]
    resolver.speak.set()
    assert [(await client.response()).status for client in clients] == [200] * 20
    assert (await cache.get()).status == 200
    assert (resolver.asked, origin.connections) == ({"origin.test": 1}, 21)


@pytest.mark.parametrize("backup", ["127.0.0.1", "origin.test"])
async def test_silent_names_keep_nobody_from_a_backup(rig, resolver, backup):
    origin = await rig.origin([response(ONCE), CLOSE])
    resolver.silent = {f"silent{n}.test" for n in range(40)}
    routes = [
        {"host": name, "upstreams": [named(origin, name), named(origin, backup)]}
        for name in resolver.silent
    ]
    cache = await rig.cache(routes=routes, look_up=resolver, timeouts={"connect": "1s"})
    answers = await asyncio.gather(*(cache.get(host=name) for name in resolver.silent))
    assert {answer.status for answer in answers} == {200}
    assert "127.0.0.1" not in resolver.asked


@pytest.mark.parametrize("silent", [False, True])
async def test_the_last_good_answer_outlasts_the_resolver(rig, resolver, silent):
    origin = await rig.origin([response(ONCE), CLOSE])
    cache = await rig.cache(named(origin), look_up=resolver, timeouts={"dns_refresh": "1ms"})
    await cache.get()
    resolver.addresses, resolver.silent = {}, {"origin.test"} if silent else set()
    before = resolver.asked.total()
    await until(lambda: resolver.asked.total() > before + (not silent))
    assert (await cache.get()).status == 200


async def test_a_new_address_is_followed_although_the_old_one_keeps_its_connection(rig, resolver):
    origin = await rig.origin(response())
    await twin_of(rig, origin)
    cache = await rig.cache(named(origin), look_up=resolver, timeouts={"dns_refresh": "1ms"})
    assert (await cache.get()).body == b"body"
    resolver.addresses["origin.test"] = "127.0.0.2"
    await until(lambda: not origin.tasks)
    assert (await cache.get()).body == b"moved"


async def test_a_move_costs_no_request_when_the_old_address_refuses(rig, resolver, monkeypatch):
    origin = await rig.origin([response(ONCE), CLOSE])
    await twin_of(rig, origin)
    cache = await rig.cache(named(origin), look_up=resolver, timeouts={"dns_refresh": "1h"})
    await cache.get()
    await origin.stop()
    resolver.addresses["origin.test"] = "127.0.0.2"
    monkeypatch.setattr("proxy.upstream.addresses.monotonic", lambda: 1e12)
    assert (await cache.get(method="POST")).body == b"moved"


async def test_an_unknown_name_is_named_as_the_cause_and_tried_again(rig, resolver, monkeypatch):
    origin = await rig.origin(response())
    cache = await rig.cache(named(origin, "new.test"), look_up=resolver)
    answer = await cache.get()
    assert (answer.status, b"cannot be looked up" in answer.body) == (502, True)
    resolver.addresses["new.test"] = "127.0.0.1"
    monkeypatch.setattr("proxy.upstream.addresses.monotonic", lambda: 1e12)
    assert (await cache.get()).status == 200
