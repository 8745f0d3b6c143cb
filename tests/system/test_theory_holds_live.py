"""Seeded traffic through the real proxy over sockets, the clock set to each request's time."""

import asyncio
import contextlib
from dataclasses import replace

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from flashemu.ideal import IdealDevice
from loadgen.origin.bodies import body_of
from loadgen.origin.server import Origin
from loadgen.simulation.preparation import prepare
from loadgen.simulation.simulator import simulate
from loadgen.workloads.base import Trace
from loadgen.workloads.sizes import SizeLaw, draw_sizes
from loadgen.workloads.zipf import ZipfWorkload
from policies.names import request_target
from policies.plan import Catalogue, dump_plan, solve
from policies.settings import PolicySettings, RetentionLaw
from proxy.service.service import Service
from proxy.service.settings import ServiceSettings
from tests.support import FakeClock


class LiveCache:
    def __init__(self, trace, service, clock, reader, writer):
        self.trace, self.service, self.clock = trace, service, clock
        self.reader, self.writer = reader, writer
        self.start_s = clock.now_s

    async def send(self, part):
        """The misses that clients saw in this slice of the trace."""
        misses = 0
        for time_s, key in zip(self.trace.times_s[part], self.trace.keys[part], strict=True):
            self.clock.now_s = self.start_s + float(time_s)
            target, size = request_target(self.trace.names[key]), self.trace.sizes[key]
            self.writer.write(f"GET {target} HTTP/1.1\r\nHost: site\r\n\r\n".encode())
            head = await self.reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200")
            assert await self.reader.readexactly(size) == body_of(target, size)
            misses += b"; hit" not in head
        return misses

    async def metrics(self):
        async with aiohttp.request("GET", f"{self.service.admin_url}/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


@contextlib.asynccontextmanager
async def live_cache(trace, policy, folder):
    clock = FakeClock()
    sizes = dict(zip(map(request_target, trace.names), trace.sizes, strict=True))
    async with Origin(sizes=sizes) as origin:
        settings = ServiceSettings(origin=[origin.url], listen="0", admin="0", flash=folder / "f")
        async with Service(settings, policy, clock=clock) as service:
            reader, writer = await asyncio.open_connection(*service.server.address)
            with contextlib.closing(writer):
                yield LiveCache(trace, service, clock, reader, writer)


@pytest.mark.parametrize(
    ("law", "planned"),
    [(RetentionLaw.EXPONENTIAL, True), (RetentionLaw.FIXED, True), (RetentionLaw.FIXED, False)],
)
async def test_dare_delta_meets_its_target_at_the_planned_damage(law, planned, tmp_path):
    warm_up, measured, target = 12_000 if not planned else 2_000, 12_000, 0.48
    workload = ZipfWorkload(0.65, 200, warm_up + measured, seed=1, size_bytes=1000)
    policy = PolicySettings(
        name="dare-delta", capacity_bytes=2**24, miss_target=target, retention_law=law
    )
    plan = solve(Catalogue.of(workload.rates, workload.sizes), policy)
    if planned:
        policy = replace(policy, plan_text=dump_plan(plan, workload.names))

    async with live_cache(Trace.of(workload), policy, tmp_path) as cache:
        await cache.send(slice(warm_up))
        before, damage_before = await cache.metrics(), cache.service.device.stats().damage
        misses = await cache.send(slice(warm_up, None))
        after, damage = await cache.metrics(), cache.service.device.stats().damage - damage_before

    assert misses / measured == pytest.approx(target, abs=0.02)
    assert damage / measured == pytest.approx(plan.damage_per_request, rel=0.1)
    grew = {name: after[name] - before[name] for name in before}
    assert grew["darecache_requests_total", "miss"] == misses
    assert grew["darecache_requests_total", "hit"] == measured - misses
    assert grew["darecache_damage_total", "host"] == pytest.approx(damage)
    assert after["darecache_miss_target_ratio",] == pytest.approx(target)


@pytest.mark.parametrize(
    "choices",
    [
        {"name": "dare-auto", "miss_target": 0.4, "memory_bytes": 0},
        {"name": "dare-auto", "miss_price": 1e8, "memory_bytes": 2**19},
        {"name": "lru", "retention_s": 200},
        {"name": "s3fifo", "memory_bytes": 2**19},
    ],
    ids=str,
)
async def test_a_simulation_predicts_the_live_cache(choices, tmp_path):
    sizes = draw_sizes(SizeLaw.UNIFORM, 4096, 1500, seed=2)
    trace = Trace.of(ZipfWorkload(0.9, 1500, 6000, seed=2, size_bytes=sizes))
    policy = PolicySettings(capacity_bytes=2**21, **choices)
    device = IdealDevice(policy.curve, policy.capacity_bytes)
    predicted = simulate(*prepare(trace, policy), device)

    async with live_cache(trace, policy, tmp_path) as cache:
        misses = await cache.send(slice(None))
        metrics = await cache.metrics()

    assert misses / predicted.requests == pytest.approx(predicted.miss_ratio, abs=0.01)
    assert metrics["darecache_damage_total", "host"] == pytest.approx(predicted.damage, rel=0.05)
