"""Three shards behind the real HAProxy, started as the Compose profile starts them."""

import asyncio
import random
import subprocess
import sys
from collections import Counter

import aiohttp

from loadgen.origin.bodies import body_of
from loadgen.workloads.base import Trace
from loadgen.workloads.zipf import ZipfWorkload
from policies.settings import PolicySettings
from tests.deploy.stack import SHARDS, TOKEN, Stack
from tests.proxy.support import ROOT, cache_in, clean_environment, eventually, scrape

SHARD_BYTES = 2**20
OBJECT_BYTES = 16 * 1024
CLIENTS = 8
HOST = "site.test"
FEW = [f"/few?id={number}" for number in range(90)]


class Client:
    def __init__(self, session, url):
        self.session, self.url = session, url

    async def get(self, target, host=HOST):
        """Checks the body. Returns the cache that answered, and whether it had the object."""
        headers = {"Host": host, "Test-Body-Size": str(OBJECT_BYTES)}
        async with self.session.get(self.url + target, headers=headers) as response:
            assert response.status == 200
            assert await response.read() == body_of(target, OBJECT_BYTES)
            name, _, status = response.headers["Cache-Status"].partition("; ")
        return name, status.startswith("hit")

    async def owners(self):
        return {target: (await self.get(target))[0] for target in FEW}

    async def miss_ratio(self, targets):
        return sum([not (await self.get(target))[1] for target in targets]) / len(targets)


def purge(stack, *order):
    admins = [stack.url(name, 9180) for name in SHARDS]
    command = [sys.executable, ROOT / "deploy/purge.py", *order, *admins]
    environment = clean_environment(DARECACHE_ADMIN_TOKEN=TOKEN)
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def stored_objects(stack):
    return sum(scrape(stack.url(name, 9180))["stored_objects"] for name in SHARDS)


async def each_object_is_stored_once(stack, client):
    owners = await client.owners()
    assert min(Counter(owners.values())[name] for name in SHARDS) >= len(FEW) / 5
    for target, owner in owners.items():
        assert await client.get(target, "Site.TEST:80") == (owner, True)
    assert stored_objects(stack) == len(FEW)
    assert {(await client.get("/", f"site{n}.test"))[0] for n in range(20)} == set(SHARDS)


async def a_client_cannot_choose_its_own_scheme(client):
    headers = {"Host": HOST, "X-Forwarded-Proto": "https"}
    async with client.session.get(client.url + FEW[0], headers=headers) as response:
        # The scheme is part of an object's name, so a forged one would have missed.
        assert "; hit" in response.headers["Cache-Status"]


def a_purge_reaches_every_shard(stack):
    done = purge(stack, "--prefix", f"http://{HOST}/few")
    assert done.returncode == 0, done.stderr
    assert sum(int(line.split()[1]) for line in done.stdout.splitlines()) == len(FEW)
    assert purge(stack, "--url", "/").returncode == 0
    assert stored_objects(stack) == 0


async def they_miss_as_one_cache_of_the_summed_size(stack, client):
    keys = Trace.of(ZipfWorkload(0.85, 1000, 3000, seed=1)).keys
    targets = [f"/o/{key}" for key in keys]
    policy = PolicySettings(name="lru", capacity_bytes=len(SHARDS) * SHARD_BYTES)
    async with cache_in(stack.directory, policy) as whole:
        single = await Client(client.session, whole.service.listen_url).miss_ratio(targets)
        assert (await whole.metrics())["evictions_total"] > 500
    sharded = await client.miss_ratio(targets)
    print(f"miss ratio: {sharded:.4f} on three shards, {single:.4f} on one cache")
    assert abs(sharded - single) <= 0.02


async def under_load(client, owners, disturb):
    """The targets that another shard answered, and the requests that failed."""
    moved, failures = set(), []

    async def load(seed):
        for count, target in enumerate(random.Random(seed).choices(FEW, k=100)):
            if (seed, count) == (0, 20):
                disturb()
            try:
                if (await client.get(target))[0] != owners[target]:
                    moved.add(target)
            except aiohttp.ClientError as error:
                failures.append(error)

    await asyncio.gather(*map(load, range(CLIENTS)))
    return moved, failures


async def a_kill_moves_only_the_dead_shards_keys(stack, client):
    before = await client.owners()
    moved, failures = await under_load(client, before, stack.processes["shard2"].kill)
    # A response that was half sent is cut short, which its client can see.
    assert len(failures) <= CLIENTS
    await asyncio.to_thread(stack.wait_for_output, "haproxy", "shards/shard2 is DOWN")
    after = await client.owners()
    lost = {target for target in FEW if before[target] == "shard2"}
    assert moved <= lost
    assert {target for target in FEW if after[target] != before[target]} == lost
    assert {after[target] for target in lost} == {"shard1", "shard3"}
    return before


def a_purge_owns_up_to_a_shard_that_it_missed(stack):
    done = purge(stack, "--url", "/nothing")
    assert done.returncode == 1
    assert done.stderr.startswith(f"{stack.url('shard2', 9180)}: FAILED")
    assert done.stdout.count("0 purged") == 2


async def a_restarted_shard_takes_its_keys_back(stack, client, before):
    await asyncio.to_thread(stack.up, "shard2")
    await asyncio.to_thread(stack.wait_for_output, "haproxy", "shards/shard2 is UP")
    assert await client.owners() == before


async def a_drain_loses_no_request(stack, client, owners):
    moved, failures = await under_load(client, owners, stack.processes["shard3"].terminate)
    assert failures == []
    assert {owners[target] for target in moved} <= {"shard3"}
    assert await asyncio.to_thread(stack.processes["shard3"].wait, 60) == 0


async def test_three_shards_behind_haproxy(tmp_path):
    # One test, since six processes are slow to start.
    with Stack(tmp_path) as stack:
        for name in SHARDS:
            shard = stack.services[name]
            # A small LRU: its misses depend on the order of requests alone, not on their pace.
            shard["command"] += ["--policy", "lru", "--capacity", str(SHARD_BYTES)]
            shard["environment"] |= {
                "DARECACHE_MISS_TARGET": "",
                "DARECACHE_TRUSTED_FORWARDERS": "127.0.0.0/8",
            }
        stack.services["origin"]["command"] += ["--delay", "0"]
        stack.up("origin", *SHARDS)
        stack.up("haproxy")
        async with aiohttp.ClientSession() as session:
            client = Client(session, stack.url("haproxy", 8081))
            await each_object_is_stored_once(stack, client)
            await a_client_cannot_choose_its_own_scheme(client)
            a_purge_reaches_every_shard(stack)
            await they_miss_as_one_cache_of_the_summed_size(stack, client)
            owners = await a_kill_moves_only_the_dead_shards_keys(stack, client)
            a_purge_owns_up_to_a_shard_that_it_missed(stack)
            await a_restarted_shard_takes_its_keys_back(stack, client, owners)
            await a_drain_loses_no_request(stack, client, owners)
        stack.up("shard-load")
        metrics = stack.url("shard1", 9180)
        served = scrape(metrics)["cacheable_requests_total"]
        eventually(lambda: scrape(metrics)["cacheable_requests_total"] > served, "load arrives")
