"""What the scenarios share: starting servers, measuring them in turn, and reporting."""

import multiprocessing
import time
from collections.abc import Callable
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from urllib.request import ProxyHandler, build_opener

from benchmarks.serving.clients import Load, Throughput, wrk
from benchmarks.serving.processes import Server

# The default policy, told to take every object, so that it does all its work but refuses nothing.
KEEP_ALL = ("--miss-price", "1e30", "--warm-up", "2000000000")
ON_FLASH = (*KEEP_ALL, "--memory", "0")
"""The memory tier would keep from flash whatever is asked for only once."""
DIRECT = build_opener(ProxyHandler({}))


@dataclass(frozen=True)
class Bench:
    scratch: Path
    origin_port: int
    server_core: int
    client_core: int
    seconds: int
    rounds: int
    soak_s: int
    objects: int

    def start(self, kind):
        return kind.running(self.scratch, self.origin_port, self.server_core)

    @contextmanager
    def start_all(self, *kinds):
        with ExitStack() as stack:
            yield {kind.name: stack.enter_context(self.start(kind)) for kind in kinds}

    def run(self, server: Server, load: Load, seconds: int = 0) -> Throughput:
        run = wrk(server, self.client_core, seconds or self.seconds, load)
        if not run.requests:
            raise RuntimeError(f"{server.process.args} answered nothing")
        if run.errors:
            raise RuntimeError(f"{run.errors} requests to {server.url} failed")
        return run

    def take_turns(
        self, servers: dict[str, Server], load_in_round: Callable[[int], Load]
    ) -> dict[str, list[Throughput]]:
        runs = {name: [] for name in servers}
        for number in range(self.rounds):
            for name, server in servers.items():
                runs[name].append(self.run(server, load_in_round(number)))
        return runs


def scrape(server: Server) -> str:
    with DIRECT.open(f"http://127.0.0.1:{server.admin_port}/metrics") as page:
        return page.read().decode()


def metric(server: Server, series: str) -> float:
    return float(scrape(server).partition(f"\ndarecache_{series} ")[2].split()[0])


def _keep_scraping(server: Server, times: int) -> None:
    for _ in range(times):
        scrape(server)
        time.sleep(1)


@contextmanager
def scraped(server: Server, seconds: float):
    scraper = multiprocessing.Process(target=_keep_scraping, args=(server, int(seconds) + 1))
    scraper.start()
    try:
        yield
    finally:
        scraper.terminate()
        scraper.join()


def verdict(met: bool, text: str) -> bool:
    print(f"{'ok    ' if met else 'MISSED'} {text}", flush=True)
    return met


def compare(title: str, runs: dict[str, list[Throughput]], least: float) -> bool:
    """Each server's rate, its ratio to the first's, and its processor time for a request.

    Ratios are taken within a round, where the machine has had least time to change.
    """
    peer, cells, ratio = next(iter(runs.values())), [], 0.0
    for name, own in runs.items():
        ratio = median(ours.per_s / its.per_s for ours, its in zip(own, peer, strict=True))
        per_s = median(run.per_s for run in own)
        cpu_us = median(1e6 * run.cpu_s / run.requests for run in own)
        cells.append(f"{name} {per_s:,.0f}/s ({ratio:.2f}, {cpu_us:.1f} µs)")
    return verdict(ratio >= least, f"{title:<28}{'  '.join(cells)}")


@dataclass(frozen=True)
class Waits:
    p50_ms: float
    p99_ms: float
    longest_ms: float

    @classmethod
    def of(cls, latencies_s: list[float]) -> "Waits":
        ranked = sorted(latencies_s)
        return cls(*(1000 * ranked[int((len(ranked) - 1) * share)] for share in (0.5, 0.99, 1)))

    def __str__(self) -> str:
        return f"p50 {self.p50_ms:.2f}, p99 {self.p99_ms:.2f}, longest {self.longest_ms:.1f} ms"
