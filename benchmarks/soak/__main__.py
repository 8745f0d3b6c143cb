"""Kills, cut bodies, slow clients, purges and reloads, all at once. Exits 1 on any fault.

Two caches get the same kind of traffic. One is killed again and again. The other never is, so that
a leak has time to show. The seed fixes what is done and when, not how the processes interleave.
"""

import argparse
import asyncio
import random
import statistics
import sys
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from time import monotonic

from benchmarks.soak.cache import Cache
from benchmarks.soak.site import OBJECTS, TAGS, Site, target_of
from benchmarks.soak.visitors import Visitors
from flashemu.parsing.units import parse_duration

_KILL_EVERY_S = 30
_PURGE_EVERY_S = 1
_RELOAD_EVERY_S = 15
_MOST_GROWTH = 1.1
_SETTLES_WITHIN_S = 30


class Soak:
    def __init__(self, site: Site, killed: Cache, steady: Cache, seed: int) -> None:
        self._site, self._killed, self._steady, self._seed = site, killed, steady, seed
        self._caches = (killed, steady)
        self._visitors = Visitors()
        self.tally, self.faults = self._visitors.tally, self._visitors.faults
        self.memory_bytes: list[int] = []

    async def run(self, duration_s: float, rate: float) -> None:
        end_s = monotonic() + duration_s
        async with asyncio.TaskGroup() as group:

            async def repeat(
                act: Callable[[random.Random], Awaitable[None]], every_s: float, overlaps: bool
            ) -> None:
                chance = random.Random(f"{self._seed} {act.__name__}")
                while monotonic() + (wait_s := chance.uniform(0, 2 * every_s)) < end_s:
                    await asyncio.sleep(wait_s)
                    task = group.create_task(act(random.Random(chance.random())))
                    if not overlaps:
                        await task

            group.create_task(repeat(self._visit, 1 / rate, overlaps=True))
            group.create_task(repeat(self._purge, _PURGE_EVERY_S, overlaps=False))
            group.create_task(repeat(self._kill, _KILL_EVERY_S, overlaps=False))
            group.create_task(repeat(self._reload, _RELOAD_EVERY_S, overlaps=False))
            group.create_task(repeat(self._weigh, 0.5, overlaps=False))
        for cache in self._caches:
            await self._check_at_rest(cache)

    async def _visit(self, chance: random.Random) -> None:
        await self._visitors.visit(chance.choice(self._caches), chance)

    async def _purge(self, chance: random.Random) -> None:
        number, kind = int(OBJECTS * chance.random() ** 2), chance.choice(("url", "prefix", "tag"))
        group = number % TAGS
        order = {"url": target_of(number), "prefix": f"/{group}/", "tag": f"t{group}"}[kind]
        numbers = [number] if kind == "url" else range(group, OBJECTS, TAGS)
        self._site.versions.update(numbers)
        for cache in self._caches:
            if await cache.admin("/purge", {kind: order}) is not None:
                self.tally[f"purges by {kind}"] += 1
                for each in numbers:
                    cache.purged[each] = self._site.versions[each]
            elif cache is self._steady:
                self.faults.append(f"a purge by {kind} failed")

    async def _kill(self, _: random.Random) -> None:
        self._killed.kill()
        self.tally["kills"] += 1
        await self._killed.start()

    async def _reload(self, chance: random.Random) -> None:
        for cache in self._caches:
            cache.configure(cap=chance.choice((8, 64)), idle_s=chance.choice((5, 10)))
            if await cache.admin("/reload", {}) is not None:
                self.tally["reloads"] += 1
            elif cache is self._steady:
                self.faults.append("a reload failed")

    async def _weigh(self, _: random.Random) -> None:
        self.memory_bytes.append(self._steady.server.memory_bytes())

    async def _check_at_rest(self, cache: Cache) -> None:
        deadline_s = monotonic() + _SETTLES_WITHIN_S
        while any((held := await cache.held()).values()):
            if monotonic() > deadline_s:
                self.faults.append(f"still held with no client left: {held}")
                break
            await asyncio.sleep(0.5)
        if "Traceback" in (log := cache.log.read_text()):
            self.faults.append(f"an exception was logged: {log[log.index('Traceback') :][:2000]}")


async def soak(scratch: Path, options: argparse.Namespace) -> Soak:
    site = Site(options.seed)
    origin = await asyncio.start_server(site.serve, "127.0.0.1", 0)
    origin_port, started = origin.sockets[0].getsockname()[1], []
    try:
        for name in ("killed", "steady"):
            cache = Cache(scratch / name, origin_port)
            await cache.start()
            started.append(cache)
        run = Soak(site, *started, options.seed)
        await run.run(options.duration, options.rate)
    finally:
        origin.close()
        for cache in started:
            cache.kill()
    run.tally["bodies cut by the origin"] = site.cuts
    return run


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--duration", type=parse_duration, default="10m")
    parser.add_argument("--rate", type=float, default=100, help="requests a second")
    parser.add_argument("--seed", type=int, default=1)
    with tempfile.TemporaryDirectory() as scratch:
        run = asyncio.run(soak(Path(scratch), parser.parse_args()))
    for name, count in sorted(run.tally.items()):
        print(f"{name:28}{count:>16,}")
    samples, count = run.memory_bytes, len(run.memory_bytes)
    quarters = [statistics.median(samples[n * count // 4 : (n + 1) * count // 4]) for n in range(4)]
    print("memory by quarter, MiB:", *(f"{each / 2**20:.0f}" for each in quarters))
    if quarters[3] > _MOST_GROWTH * quarters[1]:
        run.faults.append("memory grew by over a tenth from the second quarter to the last")
    if not run.tally["hits"]:
        run.faults.append("nothing was served from the store")
    print(f"{len(run.faults)} faults", *run.faults[:20], sep="\n")
    return bool(run.faults)


if __name__ == "__main__":
    sys.exit(main())
