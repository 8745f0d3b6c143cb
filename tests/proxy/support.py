"""Running caches, and ways to ask them things."""

import asyncio
import http.client
import json
import os
import socket
import subprocess
import time
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit

import aiohttp
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from loadgen.origin.server import Origin
from policies.settings import PolicySettings
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings
from tests.support import DARECACHE, FakeClock, running

ROOT = Path(__file__).parents[2]
SMALL_LRU = PolicySettings(name="lru", capacity_bytes=2**22)


def clean_environment(**added):
    kept = {name: text for name, text in os.environ.items() if not name.startswith("DARECACHE_")}
    return kept | {name: str(value) for name, value in added.items()}


def samples_of(text):
    """Each sample's value by its name, written as in the exposition: `name{label="value"}`."""
    values = {}
    for family in text_string_to_metric_families(text):
        for sample in family.samples:
            labels = ",".join(f'{name}="{value}"' for name, value in sorted(sample.labels.items()))
            name = sample.name.removeprefix("darecache_")
            values[f"{name}{{{labels}}}" if labels else name] = sample.value
    return values


class Cache:
    """A service in this process, with a client."""

    def __init__(self, service, session, origin, clock):
        self.service, self.session, self.origin, self.clock = service, session, origin, clock

    async def get(self, target, **headers):
        """Returns whether it was a hit."""
        url = URL(self.service.listen_url + target, encoded=True)
        async with self.session.get(url, headers=headers) as response:
            assert response.status == 200
            await response.read()
            return "; hit" in response.headers["Cache-Status"]

    async def admin(self, path, method="GET", **options):
        async with self.session.request(method, self.service.admin_url + path, **options) as reply:
            return SimpleNamespace(
                status=reply.status, headers=reply.headers, text=await reply.text()
            )

    async def purge(self, headers=None, **order):
        return await self.admin("/purge", "POST", json=order, headers=headers)

    async def metrics(self):
        return samples_of((await self.admin("/metrics")).text)


@asynccontextmanager
async def cache_in(directory, policy=SMALL_LRU, device=None, clock=None, **keys):
    clock = clock or FakeClock()
    async with Origin() as origin:
        keys = {"listen": "0", "admin": "0", "flash": directory / "cache.flash"} | keys
        settings = ServiceSettings(origin=[origin.url], **keys)
        service = Service(settings, policy, device, clock)
        async with service, aiohttp.ClientSession() as session:
            yield Cache(service, session, origin, clock)


@contextmanager
def serving(*flags, **options):
    """`darecache serve` as a child on free ports, with what it announced."""
    command = [*DARECACHE, "serve", "--listen", "0", "--admin", "0", "--json", *flags]
    options = {"env": clean_environment(), "stdout": subprocess.PIPE, "text": True} | options
    with running(command, **options) as process:
        yield SimpleNamespace(process=process, **json.loads(process.stdout.readline()))


def fetch(url, method="GET", body=None, headers=None):
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=120)
    try:
        connection.request(method, url.partition(parts.netloc)[2] or "/", body, headers or {})
        response = connection.getresponse()
        return SimpleNamespace(
            status=response.status, headers=response.headers, body=response.read()
        )
    finally:
        connection.close()


def scrape(admin_url):
    return samples_of(fetch(f"{admin_url}/metrics").body.decode())


def eventually(look, what):
    """The first true thing that `look` returns. Only for what another process or thread does."""
    deadline_s = time.monotonic() + 90
    while not (found := look()):
        assert time.monotonic() < deadline_s, f"gave up waiting until {what}"
        time.sleep(0.1)
    return found


async def soon(look, what):
    return await asyncio.to_thread(eventually, look, what)


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
