"""A real `darecache serve` whose flash is killed under it, or wears out."""

import asyncio
import itertools
import json
import subprocess
from contextlib import asynccontextmanager, suppress

import aiohttp

from loadgen.origin.bodies import body_of
from loadgen.origin.server import Origin
from tests.support import DARECACHE, run_json


class Cache:
    def __init__(self, process, addresses, session):
        self.process, self.session = process, session
        self.url, self.admin_url = addresses["listen"], addresses["admin"]

    async def status_of(self, target, size=20_000):
        headers = {"Host": "site", "Test-Body-Size": str(size)}
        async with self.session.get(self.url + target, headers=headers) as response:
            assert await response.read() == body_of(target, size)
            return response.headers["Cache-Status"]

    async def purge(self, target):
        request = self.session.post(f"{self.admin_url}/purge", json={"url": f"http://site{target}"})
        async with request as response:
            assert await response.json() == {"purged": 1}


@asynccontextmanager
async def serving(origin, image, *flags):
    places = ["--origin", origin.url, "--listen", "0", "--admin", "0", "--flash", str(image)]
    command = [*DARECACHE, "serve", *places, "--policy", "lru", "--json", *flags]
    process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
    try:
        async with aiohttp.ClientSession() as session:
            yield Cache(process, json.loads(await process.stdout.readline()), session)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def test_after_sigkill_the_stored_still_hit_and_the_purged_stay_gone(tmp_path):
    image, kept = tmp_path / "flash", [f"/kept/{number}" for number in range(20)]
    async with Origin() as origin:
        async with serving(origin, image, "--capacity", "2MiB") as cache:
            # Hits keep these at the head of LRU while other objects fill the device many times.
            for number, target in zip(range(400), itertools.cycle([*kept, "/purged"])):
                await cache.status_of(target)
                await cache.status_of(f"/passing/{number}")
            await cache.purge("/purged")
            in_flight = [asyncio.create_task(cache.status_of(f"/late/{n}")) for n in range(20)]
            await asyncio.wait(in_flight, return_when=asyncio.FIRST_COMPLETED)
            cache.process.kill()
            await asyncio.gather(*in_flight, return_exceptions=True)
        found = run_json("inspect", image)
        assert (found["closed_cleanly"], found["integrity"]["sound"]) == (False, True)
        async with serving(origin, image) as cache:
            assert all(["; hit" in await cache.status_of(target) for target in kept])
            assert "; hit" not in await cache.status_of("/purged")
            for number in range(20):
                await cache.status_of(f"/late/{number}")


async def test_a_dead_device_leaves_the_proxy_serving_also_after_a_restart(tmp_path):
    image = tmp_path / "flash"
    async with Origin() as origin:
        async with serving(origin, image, "--capacity", "1MiB", "--endurance", "2") as cache:
            statuses = [await cache.status_of(f"/{number}") for number in range(400)]
            assert "device-dead" not in statuses[0]
            assert "device-dead" in statuses[-1]
            cache.process.terminate()
            assert await cache.process.wait() == 0
        async with serving(origin, image) as cache:
            assert "device-dead" in await cache.status_of("/0")
            async with cache.session.get(f"{cache.admin_url}/metrics") as response:
                assert "darecache_device_dead 1.0" in await response.text()
    assert run_json("inspect", image)["dead"]
